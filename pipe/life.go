package pipe

import (
	"fmt"
	"io"
	"io/fs"
	"os"
	"time"

	"github.com/waitq/waitq/internal/life"
)

// This file is why a handle's calls end early: its Close, or its deadline.

// errClosedEnd is both of the errors that Go uses for a call after Close.
var errClosedEnd = fmt.Errorf("%w: %w", io.ErrClosedPipe, fs.ErrClosed)

// timeout is a [net.Error]. Neither [os.IsTimeout] nor most code for connections would look inside a wrapper.
type timeout struct{ error }

func (timeout) Timeout() bool   { return true }
func (timeout) Temporary() bool { return true }
func (t timeout) Unwrap() error { return t.error }

// usable returns why this handle cannot be used now, or nil.
func (h *handle) usable() error {
	if state := h.life.State(); state != life.Open {
		return h.failure(state)
	}
	return h.obj.Err()
}

// failure returns the error of a call that finds the handle in a state, or nil.
func (h *handle) failure(state life.State) error {
	if state == life.Closed {
		return h.explain(errClosedEnd)
	}
	if err := h.obj.Err(); err != nil || state == life.Open {
		return err
	}
	return timeout{h.explain(os.ErrDeadlineExceeded)}
}

func (h *handle) closed() bool { return h.life.State() == life.Closed }

func (h *handle) setDeadline(t time.Time) error {
	if !h.life.SetDeadline(t) {
		return h.failure(life.Closed)
	}
	return h.obj.Err()
}
