package main

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/cmd/waitq/internal/cli"
	"github.com/waitq/waitq/cmd/waitq/internal/job"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/store"
)

// peer is what the commands that use a primitive have in common: their flags, their segment and their signals.
type peer struct {
	mode    modeFlag
	timeout timeoutFlag
	options []waitq.Option

	// open gets the command's handles. It runs again if the peer has left the segment to wait, and has come back.
	open func() error

	job     *job.Job
	seg     *waitq.Segment // nil while it has none
	segment string
	name    string    // the object's
	crowded bool      // see line.go
	began   time.Time // when the wait that --timeout limits did, or zero
}

// newPeer gives cmd the flags of a command that joins a segment, and waits only if that has no room for it.
func newPeer(cmd *cli.Command) *peer {
	return newPeerWith(cmd, "exit 124 after waiting this long for a segment that has no room for a peer")
}

// newWaitingPeer is newPeer for a command that can block.
func newWaitingPeer(cmd *cli.Command) *peer {
	return newPeerWith(cmd, "exit 124 after waiting this long: 5, 0.5, 500ms or 1d; 0 tries once")
}

func newPeerWith(cmd *cli.Command, timeoutUsage string) *peer {
	p := &peer{mode: 0o600, open: func() error { return nil }}
	cmd.Var(&p.mode, "mode", "permissions of the segment, if it is new; 0660 lets you join another user's")
	cmd.Var(&p.timeout, "timeout", timeoutUsage)
	return p
}

// join runs work as a peer of the segment that args name. It closes the segment even
// after a signal, because a death would make every waiter there test its condition again.
func (p *peer) join(args []string, work func() error) (err error) {
	p.segment, p.name = args[0], args[1]
	if p.job, err = job.Start(); err != nil {
		return err
	}
	if err = p.enter(p.openByName); err == nil {
		p.crowded = p.crowded || p.attended(p.name) // or it would overtake those outside
		err = work()
	}
	return cmp.Or(err, p.leave())
}

// action is for a command that has nothing to do before it joins. work gets the arguments after NAME.
func (p *peer) action(work func(rest []string) error) func(args []string) error {
	return func(args []string) error { return p.join(args, func() error { return work(args[2:]) }) }
}

func (p *peer) openByName() (*waitq.Segment, error) {
	seg, err := waitq.Open(p.segment, append(p.options, waitq.WithMode(fs.FileMode(p.mode)))...)
	if errors.Is(err, fs.ErrPermission) && p.mode&0o077 == 0 {
		err = fmt.Errorf("%w (users who share a segment all need --mode)", err)
	}
	return seg, err
}

func (p *peer) enter(openSegment func() (*waitq.Segment, error)) error {
	err := p.takeSeat(func() (err error) {
		p.seg, err = openSegment()
		return err
	})
	if err != nil {
		return err
	}
	if err := p.outlast(p.open); err != nil {
		return err
	}
	p.crowded = p.inCrowd()
	return nil
}

func (p *peer) leave() error {
	seg := p.seg
	if p.seg = nil; seg == nil {
		return nil
	}
	return cmp.Or(seg.Err(), seg.Close())
}

// runningHelp is for the commands that run one.
const runningHelp = `CMD runs without a shell, and receives the signals sent to waitq. If either is
killed, all the processes that CMD started end before waitq lets go of what it holds.`

// run runs a command, for which the peer holds something.
func (p *peer) run(command *job.Command) (job.Outcome, error) {
	command.Hold = store.Of(p.seg).File().Locks
	return p.job.Run(command)
}

// runPatiently is run, but waits while the system can start no process.
func (p *peer) runPatiently(command *job.Command) (outcome job.Outcome, err error) {
	err = p.outlast(func() (err error) {
		outcome, err = p.run(command)
		return err
	})
	return outcome, err
}

// closeFlag gives a command that runs CMD flock's -o.
func closeFlag(cmd *cli.Command) *bool {
	return cmd.Bool("close o", "give CMD no descriptor that leads to the segment")
}

// lookUp returns the shared part of the object, for what its handle does not tell.
func lookUp[T any](p *peer, kind shape.Kind) (*T, error) {
	mem, err := p.seg.Lookup(string(kind), p.name)
	if err != nil {
		return nil, err
	}
	return shape.View[T](mem)
}
