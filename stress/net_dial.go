package main

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/directory"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/store"
	"github.com/waitq/waitq/shmnet"
)

// caller is one goroutine's connections. It seldom uses the later ones, so those fall quiet and their rings go back.
type caller struct {
	calls [callsEach]*call
	buf   []byte
}

// call is a dialer's end. A step that is cancelled leaves its streams where they are, for the next.
type call struct {
	*shmnet.Conn
	*exchange
	greeting
	listener int
	tenure   uint32            // the listener's, from before the Dial
	shared   *shape.Connection // only to see which paths it takes, and why it ended

	sent, received int
	grown          bool // it had a ring at the end of its last step
}

func (c *caller) step(x *exchange, a *actor) (err error) {
	if c.buf == nil {
		c.buf = make([]byte, 128<<10)
	}
	line := 0
	for line < callsEach-1 && a.chance(3) {
		line++
	}
	dial := func(listener int) (err error) {
		if c.calls[line] == nil {
			c.calls[line], err = x.dial(a, listener, (x.index*netGoroutines+a.index)*callsEach+line)
		}
		return err
	}
	if a.chance(16) {
		err = x.listenAnew(a, func() error { return dial(x.index) })
	} else {
		err = dial(a.IntN(netProcs))
	}
	if err != nil || c.calls[line] == nil {
		return err
	}
	over, err := c.calls[line].talk(a, c.buf[:len(c.buf)>>a.IntN(8)])
	if over || a.chance(8) {
		err = cmp.Or(c.calls[line].Close(), err)
		c.calls[line] = nil
	}
	return err
}

// dial returns neither a call nor an error if it was rightly refused.
func (x *exchange) dial(a *actor, listener, line int) (*call, error) {
	c := &call{exchange: x, greeting: greeting{x.board.serials.Add(1), uint32(line)}, listener: listener}
	x.dialling.Lock()
	defer x.dialling.Unlock()
	c.tenure = x.board.listeners[c.listener].tenure.Load()
	var err error
	if c.Conn, err = shmnet.Dial(a.ctx, x.Segment, listenerName(c.listener)); errors.Is(err, syscall.ECONNREFUSED) && c.listenerLeft() {
		x.reach(refused)
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	if c.shared, err = x.newest(); err != nil {
		return nil, err
	}
	if err := binary.Write(c.Conn, binary.LittleEndian, c.greeting); err != nil && !errors.Is(err, syscall.EPIPE) { // Read will say why
		return nil, err
	}
	return c, nil
}

// newest finds the connection that this process has just made. A Dial that starts again uses up a serial.
func (x *exchange) newest() (*shape.Connection, error) {
	st := store.Of(x.Segment)
	for range 1000 {
		x.dialled++
		if o, err := st.Lookup(shape.ConnectionName(x.Self(), x.dialled), true, func(*directory.Info) error { return nil }); err == nil {
			defer st.Release(o) // the Conn has it open too
			return shm.As[shape.Connection](o.Mem), nil
		}
	}
	return nil, errors.New("a new connection has no object")
}

// listenerLeft says whether the listener may have been away at any time since just before the Dial.
func (c *call) listenerLeft() bool {
	l := &c.board.listeners[c.listener]
	return c.tenure == 0 || c.Gone(waitq.PeerID(l.peer.Load())) || l.tenure.Load() != c.tenure
}

func (c *call) ring() shape.Level { return c.shared.Flows[shape.Dialer].Tip.Load().Levels().Top() }

// talk writes some bytes while it reads their echo. At times they are the last.
func (c *call) talk(a *actor, buf []byte) (over bool, err error) {
	size, last := 1+a.IntN(1<<a.IntN(16)), a.chance(16) || c.sent > 1<<30
	switch {
	case a.chance(16):
		size = 1 + a.IntN(longestWrite>>a.IntN(4))
	case a.chance(8) && (!c.reached(largestRing) || !c.reached(writeCutShort)): // so that a short heat need not go on for long
		size = longestWrite - a.IntN(longestWrite/2)
	}
	shrunk := c.grown && c.ring() == 0
	defer c.bound(a.ctx)()

	var written int
	var ring shape.Level
	wrote, goal := make(chan error, 1), c.sent+size
	go func() {
		var err error
		if written, err = c.Write(c.text(c.greeting, c.sent, size)); err == nil && last {
			err = c.CloseWrite()
		}
		ring = c.ring()
		wrote <- err
	}()
	a.dawdle() // only once: in a busy process, each yield costs several time slices
	var readErr error
	for readErr == nil && (last || c.received < goal) {
		var n int
		shut := c.shared.Flows[shape.Dialer].Tip.Load()&shape.Shut != 0
		n, readErr = c.Read(buf)
		if err := c.check(c.greeting, c.received, buf[:n]); err != nil {
			return false, err
		}
		if c.received += n; shut && n > 0 {
			c.reach(halfClosed)
		}
	}
	writeErr := <-wrote
	c.sent, c.grown = c.sent+written, ring > 0

	expired := func(err error) bool { return errors.Is(err, os.ErrDeadlineExceeded) && ended(a.ctx) }
	switch {
	case c.received > c.sent, (writeErr == nil) != (written == size), writeErr != nil && !expired(writeErr) && !errors.Is(writeErr, syscall.EPIPE):
	case errors.Is(readErr, syscall.ECONNRESET):
		return true, c.judgeReset()
	case errors.Is(writeErr, syscall.EPIPE) && c.Alive(c.Peer()) && !c.deserted():
	case expired(readErr):
		if expired(writeErr) && written > 0 {
			c.reach(writeCutShort)
		}
		<-a.ctx.Done()
		return last && writeErr == nil, a.ctx.Err()
	case c.received == goal && (readErr == nil || last && errors.Is(readErr, io.EOF)):
		if shrunk {
			c.reach(ringGivenBack)
		}
		if size > 1<<20 && ring == shape.TopLevel {
			c.reach(largestRing)
		}
		return last, nil
	}
	return false, fmt.Errorf("call %d wrote %d of %d bytes (%v), and has read %d of %d (%v)",
		c.Serial, written, size, writeErr, c.received, c.sent, readErr) //nolint:errorlint // not a cancellation
}

// bound sets the deadline from a context, and moves it when that is cancelled.
func (c *call) bound(ctx context.Context) (release func()) {
	deadline, timed := ctx.Deadline()
	if exitOn(c.SetDeadline(deadline)); timed {
		return func() {}
	}
	moved := make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		defer close(moved)
		exitOn(c.SetDeadline(longAgo))
	})
	return func() {
		if !stop() {
			<-moved
		}
	}
}

// ended does not wait for a context's timer.
func ended(ctx context.Context) bool {
	deadline, timed := ctx.Deadline()
	return ctx.Err() != nil || timed && time.Until(deadline) <= 0
}

// deserted says whether the listener left without accepting the call.
func (c *call) deserted() bool { return c.shared.Accepted.Load() == layout.No && c.listenerLeft() }

func (c *call) judgeReset() error {
	echoed := c.board.echoed[c.Line].Load()
	switch alive := c.Alive(c.Peer()); {
	case uint32(echoed>>32) == c.Serial && int(uint32(echoed)) > c.received:
		return fmt.Errorf("call %d was reset after %d bytes, and Write had reported %d", c.Serial, c.received, uint32(echoed))
	case alive && !c.deserted():
		return fmt.Errorf("call %d was reset, and peer %d is alive", c.Serial, c.Peer())
	case alive:
		c.reach(neverAccepted)
	case c.received > 0:
		c.reach(resetByDeath)
	}
	return nil
}
