package main

import (
	"context"
	"errors"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/shmsync"
)

// pid is a process's number in the tree. It is also the channel on which that process sleeps.
type pid uint64

// initPID is the first process, which adopts orphans.
const initPID pid = 1

// killed is the status of a process that died without calling exit.
const killed = -1

type state uint32

const (
	unused state = iota
	running
	zombie // it has exited, and its parent has not collected its status
)

// proc is a row of the process table. Its state is written last, so a death leaves no row half changed.
type proc struct {
	state  state
	parent pid
	status int
	peer   waitq.PeerID
}

var (
	errNoChildren = errors.New("no children")
	errTableFull  = errors.New("the process table is full")
)

// process is one process's view of the tree.
type process struct {
	pid      pid
	segment  *waitq.Segment
	table    *[64]proc // by pid; row 0 is not used
	lock     *shmsync.Mutex
	sleepers *shmsync.SleepTable
}

// join gives this process a row.
func join(ctx context.Context, s *waitq.Segment, parent pid) (*process, error) {
	p := &process{segment: s}
	var errs [3]error
	p.table, errs[0] = waitq.Var[[64]proc](s, "table")
	p.lock, errs[1] = shmsync.OpenMutex(s, "lock")
	p.sleepers, errs[2] = shmsync.OpenSleepTable(s, "sleepers")
	if err := errors.Join(errs[:]...); err != nil {
		return nil, err
	}
	return p, p.until(ctx, func() (bool, error) {
		if parent != 0 && p.table[parent].state != running {
			parent = initPID
		}
		for p.pid = initPID; int(p.pid) < len(p.table); p.pid++ {
			if row := &p.table[p.pid]; row.state == unused {
				row.parent, row.peer = parent, s.Self()
				row.state = running
				return true, nil
			}
		}
		return false, errTableFull
	})
}

// until calls try under the table's lock, and sleeps between calls, until it is done or fails.
func (p *process) until(ctx context.Context, try func() (done bool, err error)) error {
	if err := p.lock.Lock(ctx); err != nil {
		return err
	}
	defer p.lock.Unlock()
	for {
		p.bury()
		if done, err := try(); done || err != nil {
			return err
		}
		if err := p.sleepers.Sleep(ctx, uint64(p.pid), sleepLock{p}); err != nil {
			return err
		}
	}
}

// bury exits for the processes that were killed. Any death ends a Sleep, so whoever waits for one comes here.
func (p *process) bury() {
	for id, row := range p.table {
		if row.state == running && !p.segment.Alive(row.peer) {
			p.end(pid(id), killed)
		}
	}
}

// sleepLock is the table's lock as Sleep uses it. The lock does not hold off a death, and one that comes
// before Sleep has queued its caller does not end it. Sleep unlocks after that, so Unlock looks once more.
type sleepLock struct{ p *process }

func (l sleepLock) Lock(ctx context.Context) error { return l.p.lock.Lock(ctx) }

func (l sleepLock) Unlock() {
	l.p.bury()
	l.p.lock.Unlock()
}

// exit makes this process a zombie, until its parent waits for it.
func (p *process) exit(ctx context.Context, status int) error {
	return p.until(ctx, func() (bool, error) {
		p.end(p.pid, status)
		return true, nil
	})
}

// end needs the lock. It can be repeated, if its caller dies in it.
func (p *process) end(id pid, status int) {
	for child := range p.table {
		if row := &p.table[child]; row.state != unused && row.parent == id {
			row.parent = initPID
			p.sleepers.Wakeup(uint64(child))
			p.sleepers.Wakeup(uint64(initPID)) // the orphan may be a zombie already
		}
	}
	row := &p.table[id]
	row.status = status
	row.state = zombie
	p.sleepers.Wakeup(uint64(row.parent))
}

// wait sleeps until a child has exited, and collects its status. Without children it fails at once.
func (p *process) wait(ctx context.Context) (child pid, status int, err error) {
	err = p.until(ctx, func() (bool, error) {
		outlook := errNoChildren
		for id := range p.table {
			switch row := &p.table[id]; {
			case row.state == unused || row.parent != p.pid:
			case row.state == zombie:
				child, status, row.state = pid(id), row.status, unused
				return true, nil
			default:
				outlook = nil
			}
		}
		return false, outlook
	})
	return child, status, err
}
