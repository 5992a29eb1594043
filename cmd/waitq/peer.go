package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"sync/atomic"
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/cmd/waitq/internal/cli"
	"github.com/waitq/waitq/cmd/waitq/internal/job"
	"github.com/waitq/waitq/internal/shape"
)

// peer is what the commands that use a primitive have in common: their flags, their segment and their signals.
type peer struct {
	mode    modeFlag
	timeout timeoutFlag

	job  *job.Job
	seg  *waitq.Segment
	name string // the object's
}

// newPeer gives cmd the flags of a command that joins a segment.
func newPeer(cmd *cli.Command) *peer {
	p := &peer{mode: 0o600}
	cmd.Var(&p.mode, "mode", "permissions of a new segment; 0660 also lets you join another user's")
	return p
}

// newWaitingPeer is newPeer for a command that can block.
func newWaitingPeer(cmd *cli.Command) *peer {
	p := newPeer(cmd)
	cmd.Var(&p.timeout, "timeout", "exit 124 after waiting this long: 5, 0.5 or 500ms; 0 tries once")
	return p
}

// join runs work as a peer of the segment that args name. It closes the segment even
// after a signal, because a death would make every waiter there test its condition again.
func (p *peer) join(args []string, work func() error) (err error) {
	p.job, p.name = job.Start(), args[1]
	p.seg, err = waitq.Open(args[0], waitq.WithMode(fs.FileMode(p.mode)))
	if errors.Is(err, fs.ErrPermission) && p.mode&0o077 == 0 {
		return fmt.Errorf("%w (users who share a segment all need --mode)", err)
	} else if err != nil {
		return err
	}
	err = work()
	return cmp.Or(err, p.seg.Err(), p.seg.Close())
}

// action is for a command that has nothing to do before it joins. work gets the arguments after NAME.
func (p *peer) action(work func(rest []string) error) func(args []string) error {
	return func(args []string) error { return p.join(args, func() error { return work(args[2:]) }) }
}

// lookUp returns the shared part of the object, for what its handle does not tell.
func lookUp[T any](p *peer, kind shape.Kind) (*T, error) {
	mem, err := p.seg.Lookup(string(kind), p.name)
	if err != nil {
		return nil, err
	}
	return shape.View[T](mem)
}

// wait blocks until a signal or --timeout. For a timeout of zero it calls try, if there is one.
func (p *peer) wait(what string, try func() bool, block func(context.Context) error) error {
	ctx := p.job.Context()
	if try != nil && p.timeout.triesOnce() && ctx.Err() == nil {
		if try() {
			return nil
		}
		return cmp.Or(p.seg.Err(), p.timedOut(what))
	}
	if p.timeout.set {
		limited := limit(ctx, p.timeout.limit)
		defer limited.cancel()
		ctx = limited
	}
	switch err := block(ctx); {
	case errors.Is(err, context.Canceled):
		return context.Cause(p.job.Context())
	case errors.Is(err, context.DeadlineExceeded):
		return p.timedOut(what)
	default:
		return err
	}
}

func (p *peer) timedOut(what string) error {
	return expiry(fmt.Sprintf("timed out after %v waiting for %s %q", p.timeout.limit, what, p.name))
}

// expiry is a [context.DeadlineExceeded] in a user's words.
type expiry string

func (e expiry) Error() string { return string(e) }
func (expiry) Unwrap() error   { return context.DeadlineExceeded }

// patience is a timeout that starts when Done is first called, which a primitive does only
// to sleep. With an ordinary one, a short timeout on a busy machine could expire before the
// primitive had looked at all, and then it would refuse even what was there for the taking.
type patience struct {
	context.Context
	start   func() context.Context
	started atomic.Bool
	cancel  context.CancelFunc
}

func limit(parent context.Context, d time.Duration) *patience {
	p := new(patience)
	p.Context, p.cancel = context.WithCancel(parent)
	p.start = sync.OnceValue(func() context.Context {
		timed, stop := context.WithTimeout(p.Context, d)
		context.AfterFunc(timed, stop)
		p.started.Store(true)
		return timed
	})
	return p
}

func (p *patience) Done() <-chan struct{} { return p.start().Done() }

func (p *patience) Err() error {
	if p.started.Load() {
		return p.start().Err()
	}
	return p.Context.Err()
}
