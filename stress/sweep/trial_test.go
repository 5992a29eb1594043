//go:build killpoints

package sweep

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/pprof"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/stress/internal/inspect"
)

// A fate is what happens to a child at its trap.
type fate string

const (
	spared       fate = "" // it has no trap
	killed       fate = "killed"
	stopped      fate = "stopped"
	stoppedToDie fate = "stopped and then killed"
)

type doom struct {
	fate fate
	at   visit
}

func (d doom) String() string {
	if d.fate == spared {
		return "spared"
	}
	return fmt.Sprintf("%s at %v", d.fate, d.at)
}

// trial is one run of a scenario.
type trial struct {
	scenario
	victimDoom   doom
	repairerDoom *doom // nil for no repairer
}

func (t trial) String() string {
	if t.repairerDoom == nil {
		return fmt.Sprintf("victim %v", t.victimDoom)
	}
	return fmt.Sprintf("victim %v, repairer %v", t.victimDoom, *t.repairerDoom)
}

// outcome is what a trial that passed has shown.
type outcome struct {
	met   bool    // each child met its fate; a schedule can take it another way
	trace []visit // of the repairer if there was one, or else of the victim
}

// curtain holds the survivors back while a repairer works, at points where they hold nothing. Stopping
// their process instead would restart their futex calls, and so make up for a wake that was never made.
var curtain sync.RWMutex

func waitAtCurtain(point killpoint.Name) {
	if point == "watch/hinted" || point == "wait/awake" {
		curtain.RLock()
		curtain.RUnlock() //nolint:staticcheck // only passes through
	}
	if point == "wait/asleep" {
		if come := latecomer.Swap(nil); come != nil {
			<-*come
		}
	}
	if h := straggler.Load(); h != nil && h.point == point && straggler.CompareAndSwap(h, nil) {
		<-h.over
	}
}

// straggler, if set, holds up the next survivor that reaches a point.
var straggler atomic.Pointer[delay]

type delay struct {
	point killpoint.Name
	over  chan struct{}
}

// stall starts f, and returns once that is held up at a point. finish lets it go on, and waits for it.
func (s *stage) stall(point killpoint.Name, f func()) (finish func()) {
	h, c := &delay{point, make(chan struct{})}, &call{stage: s}
	straggler.Store(h)
	s.spawn(func() {
		f()
		c.returned.Store(true)
	})
	s.until(func() bool { return straggler.Load() == nil })
	return func() {
		close(h.over)
		s.succeed(c)
	}
}

// director runs a trial.
type director struct {
	trial
	*stage
	dooms      sync.RWMutex // read-locked while a fate is dealt
	over       bool         // under dooms: it is too late for one
	met        atomic.Int32
	victimDied atomic.Bool
	canaries   []canary // under dooms, of which one at most is a stop
}

func (t trial) run(interrupt context.Context, n *nursery) (outcome, error) {
	dir, err := os.MkdirTemp("/dev/shm", "waitq-sweep-")
	if err != nil {
		return outcome{}, err
	}
	defer os.RemoveAll(dir)
	ctx, cancel := context.WithCancelCause(context.Background())
	defer cancel(nil)
	failure := make(chan error, 1)
	d := &director{trial: t, stage: &stage{ctx: ctx, path: filepath.Join(dir, "segment"), reporter: reporter{func(err error) {
		select {
		case failure <- err:
		default:
		}
	}}}}

	d.undisturbed = t.victimDoom.fate == spared
	if t.sealed {
		if err := os.WriteFile(d.path, sealedSegment(), 0o600); err != nil {
			return outcome{}, err
		}
	}
	role := casting{Scenario: t.name, Path: d.path, Trap: t.victimDoom.at}
	if d.victim, err = n.cast(role); err == nil && t.repairerDoom != nil {
		role.Repairer, role.Trap = true, t.repairerDoom.at
		d.repairer, err = n.cast(role)
	}
	if err == nil {
		d.spawn(func() {
			d.direct()
			d.report(nil)
		})
		select {
		case err = <-failure:
		case <-interrupt.Done():
			err = context.Cause(interrupt)
		case <-time.After(*patience):
			err = fmt.Errorf("stall: the trial has not ended after %v", *patience)
		}
	}
	if err != nil {
		return outcome{}, d.abort(err, cancel)
	}
	cancel(nil)
	d.strike()
	if d.repairer != nil {
		return outcome{met: d.met.Load() == 2 || t.repairerDoom.fate == spared && d.died(), trace: d.repairer.trace}, nil
	}
	return outcome{met: d.met.Load() == 1, trace: d.victim.trace}, nil
}

func (d *director) children() (children []*child) {
	for _, c := range []*child{d.victim, d.repairer} {
		if c != nil {
			children = append(children, c)
		}
	}
	return children
}

func (d *director) direct() {
	d.spawn(func() { d.watch(d.victim, d.victimDoom, d.killVictim) })
	if d.repairer != nil {
		d.spawn(func() { d.watch(d.repairer, *d.repairerDoom, func() { d.repairer.end(syscall.SIGKILL) }) })
		d.until(func() bool { return d.repairer.now().paused })
	}
	d.arrive()
	d.play(d.stage)
	d.finish()
	if d.repairer != nil && d.died() {
		d.until(func() bool { now := d.repairer.now(); return now.ended || now.killed })
	}
	d.dooms.Lock()
	d.over = true
	d.dooms.Unlock()
	d.audit()
	if d.verdict != nil {
		d.verdict(d.stage)
	}
	if d.inspect().Sealed() {
		d.auditBooks()
	}
}

// watch deals a child its fate when it reaches its trap.
func (d *director) watch(c *child, doom doom, kill func()) {
	select {
	case <-d.ctx.Done():
		return
	case <-c.exited:
	case <-c.trapped:
		d.deal(c, doom, kill)
	}
	select {
	case <-d.ctx.Done():
	case <-c.exited:
		if !c.now().killed {
			d.Errorf("a child failed (%v): %s", c.cmd.ProcessState, &c.stderr)
		}
	}
}

func (d *director) deal(c *child, doom doom, kill func()) {
	d.dooms.RLock()
	defer d.dooms.RUnlock()
	// A repairer can be trapped before there is anything to repair, if play has a peer of its own die.
	if d.over || c == d.repairer && !d.victimDied.Load() {
		c.send(release)
		return
	}
	d.met.Add(1)
	if doom.fate != killed {
		d.whileStopped(c, doom.at.Point)
	}
	if doom.fate == stopped {
		c.signal(syscall.SIGCONT)
		c.send(release)
	} else {
		kill()
	}
}

func (d *director) whileStopped(c *child, at killpoint.Name) {
	c.signal(syscall.SIGSTOP)
	d.until(c.stopped)
	c.mu.Lock()
	c.status.frozen = true
	c.mu.Unlock()
	changed.announce()

	p := d.join()
	before := peersOf(p, c)
	if c == d.repairer {
		d.until(d.inspect().Settled) // the survivors do not wait for it
	}
	if d.probe != nil {
		ctx, cancel := context.WithTimeout(d.ctx, 3*time.Millisecond)
		defer cancel()
		p.stoppedAt = at
		d.probe(ctx, p.peer)
	}
	if d.inspect().Sealed() {
		d.plantCanaries(p.peer, at)
	}
	require.Equal(d, before, peersOf(p, c), "a stopped peer stays alive")
}

// peersOf returns how many live peers a child has.
func peersOf(p *survivor, c *child) (n int) {
	for _, other := range p.Peers() {
		if other.PID == c.cmd.Process.Pid {
			n++
		}
	}
	return n
}

func (d *director) killVictim() {
	defer changed.announce()
	defer d.dead.Store(true)
	d.victimDied.Store(true)
	if d.repairer == nil {
		d.victim.end(syscall.SIGKILL)
		return
	}
	curtain.Lock()
	defer curtain.Unlock()
	d.victim.end(syscall.SIGKILL)
	halted := func() bool { now := d.repairer.now(); return now.killed || now.frozen }
	if !d.cold {
		d.until(func() bool { return halted() || d.inspect().Settled() })
	}
	d.repairer.resume()
	d.until(func() bool { now := d.repairer.now(); return halted() || now.slept || now.ended })
}

// audit runs when the script is over, and no call is running.
func (d *director) audit() {
	if slices.ContainsFunc(d.joined(), func(p *survivor) bool { return p.Err() == nil }) {
		d.until(d.inspect().Settled) // before a newcomer's Open can do it for them
		d.until(d.quiet)
	}
	p := d.join()
	d.until(d.quiet)
	require.NoError(d, p.Check())
	for _, other := range d.survivors {
		require.Zero(d, other.calls.Load(), "play must wait for the calls that it starts")
	}
	require.NoError(d, d.inspect().Leak())
	for _, c := range d.children() {
		if c.now().killed {
			require.Zero(d, peersOf(p, c), "a dead peer is still alive")
		}
	}
	files := must(os.ReadDir(filepath.Dir(d.path)))
	require.Len(d, files, 1, "a stray file")
}

// strike ends the children and the survivors, after the trial's context.
func (d *director) strike() {
	for _, c := range d.children() {
		c.end(syscall.SIGKILL)
	}
	d.running.Wait()
	for _, p := range d.survivors {
		_ = p.Close() // it was checked while open
	}
	if d.view != nil {
		d.view.Close()
	}
}

// abort adds every peer's state to a failure. The survivors may be stuck for good, so it does not wait for them.
func (d *director) abort(err error, cancel func(error)) error {
	var dump strings.Builder
	if view, err := inspect.Open(d.path); err == nil {
		view.Dump(&dump)
		fmt.Fprintln(&dump, "unfinished:", view.Unfinished())
		view.Close()
	}
	_ = pprof.Lookup("goroutine").WriteTo(&dump, 1) // a Builder does not fail
	cancel(err)
	for _, c := range d.children() {
		c.end(syscall.SIGQUIT)
		fmt.Fprintf(&dump, "\nchild %d, after %v:\n%s", c.cmd.Process.Pid, c.trace, inspect.Goroutines(c.stderr.Bytes()))
	}
	return errors.Join(err, errors.New(dump.String()))
}
