package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/liveness"
	"github.com/waitq/waitq/internal/store"
)

const (
	// Nothing announces the end of a shortage, so the pause between tries grows from one of these to the other.
	firstPause, longestPause = 2 * time.Millisecond, 500 * time.Millisecond
	// endingPatience is how long a refusal waits for the processes of a killed job to end.
	endingPatience = 500 * time.Millisecond
)

// wanted is something that a peer can wait for.
type wanted struct {
	what  string // in words, with its name
	line  string // tells apart the lines at one object, since one may be waiting for another
	try   func() bool
	block func(context.Context) error // with no try, it must look once before it asks for Done
}

// sleep blocks until a signal, or until --timeout has passed since p.began.
func (p *peer) sleep(what string, block func(context.Context) error) error {
	if !p.timeout.set {
		return p.explain(what, block(p.job.Context()))
	}
	if p.began.IsZero() {
		p.began = time.Now()
	}
	ctx := limit(p.job.Context(), p.timeout.limit-time.Since(p.began))
	defer ctx.cancel()
	return p.explain(what, block(ctx))
}

// once is sleep for no time.
func (p *peer) once(w wanted) error {
	ctx := limit(p.job.Context(), 0)
	defer ctx.cancel()
	if w.try == nil || ctx.Err() != nil {
		return p.explain(w.what, w.block(ctx))
	}
	if w.try() {
		return nil
	}
	return cmp.Or(p.seg.Err(), p.timedOut(w.what))
}

func (p *peer) explain(what string, err error) error {
	switch {
	case errors.Is(err, context.Canceled):
		return context.Cause(p.job.Context())
	case expired(err):
		return p.timedOut(what)
	}
	return err
}

func expired(err error) bool { return errors.Is(err, context.DeadlineExceeded) }

func (p *peer) timedOut(what string) error {
	return expiry(fmt.Sprintf("timed out after %v waiting for %s", p.timeout.limit, what))
}

// expiry is a [context.DeadlineExceeded] in a user's words.
type expiry string

func (e expiry) Error() string { return string(e) }
func (expiry) Unwrap() error   { return context.DeadlineExceeded }

// shortage says whether err is a lack of something that other processes have, and will give back.
func shortage(err error) bool {
	kinds := []error{fault.ErrPassing, unix.EAGAIN, unix.ENOMEM, unix.ENFILE, unix.ENOBUFS, unix.ENOLCK}
	return err != nil && slices.ContainsFunc(kinds, func(kind error) bool { return errors.Is(err, kind) })
}

// outlast repeats a call while it fails for a shortage, within --timeout.
func (p *peer) outlast(call func() error) error {
	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		cause := call()
		if !shortage(cause) {
			return cause
		}
		err := p.sleep("a shortage to pass: "+brief(cause), func(ctx context.Context) error {
			select {
			case <-ctx.Done():
			case <-time.After(pause/2 + rand.N(pause/2)):
			}
			return ctx.Err()
		})
		if expired(err) {
			return lack{err}
		} else if err != nil {
			return err
		}
	}
}

// lack is the expiry of a wait for a shortage to pass.
type lack struct{ error }

func (l lack) Unwrap() error { return l.error }

// despiteEnding repeats a call that a peer has made fail, once those whose processes have been killed are gone.
// Their keepers need a moment, and a script may do its next step as soon as it has waited for the killed waitq.
func (p *peer) despiteEnding(refusal error, call func() error) error {
	if err := call(); !errors.Is(err, refusal) {
		return err
	}
	ctx, cancel := context.WithTimeout(p.job.Context(), endingPatience)
	defer cancel()
	h := store.Of(p.seg).Mem().Header
	for slot := range layout.MaxPeers {
		if id := h.Seats[slot].Load().Peer(); h.Alive(id) && liveness.Read(&h.Lives[slot], 0) == liveness.Failing {
			_ = p.seg.WaitExit(ctx, waitq.PeerID(id)) // if it stays, the call fails again
		}
	}
	return call()
}

// patience is a context that becomes another when Done is first called, which a primitive does only to sleep.
type patience struct {
	context.Context
	start   func() context.Context
	started atomic.Bool
	cancel  context.CancelFunc // only from limit
}

func beforeSleep(until context.Context, start func() context.Context) *patience {
	p := &patience{Context: until}
	p.start = sync.OnceValue(func() context.Context {
		defer p.started.Store(true)
		return start()
	})
	return p
}

// limit returns a timeout that starts with the sleep. With an ordinary one, a short timeout on a busy machine
// could expire before the primitive had looked at all, and then it would refuse even what was there for the taking.
func limit(parent context.Context, d time.Duration) *patience {
	ctx, cancel := context.WithCancel(parent)
	p := beforeSleep(ctx, func() context.Context {
		timed, stop := context.WithTimeout(ctx, d)
		context.AfterFunc(timed, stop)
		return timed
	})
	p.cancel = cancel
	return p
}

func (p *patience) Done() <-chan struct{} { return p.start().Done() }

func (p *patience) Err() error {
	if p.started.Load() {
		return p.start().Err()
	}
	return p.Context.Err()
}
