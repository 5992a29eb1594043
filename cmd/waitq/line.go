package main

import (
	"context"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/cmd/waitq/internal/door"
	"github.com/waitq/waitq/cmd/waitq/internal/job"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/store"
)

// A line of jobs can be longer than a segment has seats. Long before that, each peer makes the others dearer, and
// those that wait would leave no seat for the one that they wait for. So only the front of a line waits in the segment.
//
// The rest leave it, and wait for the object's door. Whoever gets that comes back, and
// keeps it until it has what it wants or finds the line short.

const (
	// crowd is how many peers may have one object open before those that would wait for it use its door.
	crowd = 64
	// reserve is the first slot whose peer uses the door in any case, so that many short lines do not fill the segment.
	reserve = layout.MaxPeers * 3 / 4
)

// inCrowd is for a peer that has just joined. It got the lowest free slot, so it has seen that many others.
func (p *peer) inCrowd() bool {
	slot := p.seg.Self().Slot()
	return slot >= reserve || slot >= crowd && store.Of(p.seg).Users(p.name) > crowd
}

// wait gets what the peer wants, within --timeout. The peer must hold nothing.
func (p *peer) wait(w wanted) error {
	if p.timeout.triesOnce() {
		return p.despiteEnding(context.DeadlineExceeded, func() error { return p.once(w) })
	}
	if !p.crowded {
		return p.sleep(w.what, w.block)
	}
	if err := p.once(w); !expired(err) {
		return err
	}
	file, _ := p.seg.File() // a door can do without
	d := door.Of(file, p.name, w.line)
	defer d.Close()
	if !d.Try() {
		d.Attend()
		if err := p.leave(); err != nil {
			return err
		}
		if err := p.awaitDoor(d); err != nil {
			return err
		}
		// The name may have been removed meanwhile, which must make no difference to one that had the segment open.
		if err := p.enter(func() (*waitq.Segment, error) { return waitq.FromFile(d.File) }); err != nil {
			return err
		}
		if !p.crowded {
			d.Close()
		}
	}
	return p.sleep(w.what, w.block)
}

// waitAgain is wait for a command that waits many times, with --timeout for each.
func (p *peer) waitAgain(w wanted) error {
	defer p.restartTimeout()
	return p.wait(w)
}

func (p *peer) restartTimeout() { p.began = time.Time{} }

// takeSeat calls open until the segment has room. Of all the jobs that find none, only one at a time keeps trying.
func (p *peer) takeSeat(open func() error) error {
	cause := open()
	if !shortage(cause) {
		return cause
	}
	path, _ := shm.Resolve(p.segment) // it has been checked
	file, _ := os.OpenFile(path, os.O_RDWR|unix.O_NONBLOCK|unix.O_NOCTTY, 0)
	d := door.Of(file, door.Seats, "")
	defer d.Close()
	if !d.Try() {
		if err := p.awaitDoor(d); err != nil {
			return err
		}
	}
	return p.outlast(open)
}

func (p *peer) attended(name string) bool { return door.Attended(store.Of(p.seg).File(), name) }

// refuseAttended is for an object that is about to be deleted, of which the library knows only the users inside.
func (p *peer) refuseAttended(name string) error {
	if p.attended(name) {
		return fault.InUsef("jobs wait for it outside the segment (see 'waitq inspect')")
	}
	return nil
}

// awaitDoor returns at --timeout as if it had the door. That may only be slow, so the job takes one more look.
func (p *peer) awaitDoor(d *door.Door) error {
	err := p.sleep("", func(ctx context.Context) error { return job.Await(ctx, func() error { d.Take(); return nil }) })
	if expired(err) {
		return nil
	}
	return err
}
