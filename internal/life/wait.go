package life

import (
	"context"
	"errors"
	"sync"

	"github.com/waitq/waitq/internal/sleep"
)

// Wait calls wait with a context that ends with ctx, and when the state is no longer Open. Unlike a wake, that reaches a
// call behind a stopped peer. It returns wait's error, and beside one the state. wait must not keep or share its context.
func (l *Term) Wait(ctx context.Context, wait func(context.Context) error) (State, error) {
	for {
		err := within(ctx, l.span.Load().ctx, wait)
		if err == nil {
			return Open, nil
		}
		if state := l.State(); state != Open || ctx.Err() != nil || !errors.Is(err, context.Canceled) {
			return state, err
		}
		// A deadline passed, and was moved before the call had noticed.
	}
}

func within(ctx, span context.Context, wait func(context.Context) error) error {
	if ctx == context.Background() {
		return wait(span)
	}
	e := eithers.Get().(*either)
	e.Context, e.span = ctx, span
	defer e.recycle()
	return wait(e)
}

var eithers = sync.Pool{New: func() any { return new(either) }}

// either is a context that ends with either of two. It is a [sleep.Pair], so a wait seldom asks for Done, which has to join them.
type either struct {
	context.Context // the caller's
	span            context.Context

	joined context.Context
	cancel context.CancelFunc
	unhook func() bool
}

var _ sleep.Pair = (*either)(nil)

func (e *either) Err() error {
	if err := e.Context.Err(); err != nil {
		return err
	}
	return e.span.Err()
}

func (e *either) Parts() sleep.Parts { return sleep.Parts{e.Context, e.span} }

func (e *either) Done() <-chan struct{} { return e.join().Done() }

// Value lets context.AfterFunc find the context that Done belongs to, which saves it a goroutine.
func (e *either) Value(key any) any { return e.join().Value(key) }

func (e *either) join() context.Context {
	switch {
	case e.joined != nil:
	case e.Context.Done() == nil:
		e.joined = e.span
	default:
		e.joined, e.cancel = context.WithCancel(e.Context)
		e.unhook = context.AfterFunc(e.span, e.cancel)
	}
	return e.joined
}

func (e *either) recycle() {
	if e.cancel != nil {
		e.unhook()
		e.cancel()
	}
	*e = either{}
	eithers.Put(e)
}
