package shmnet

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"sync/atomic"
	"syscall"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/directory"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/store"
	"github.com/waitq/waitq/internal/txn"
)

// serials numbers this process's connections.
var serials atomic.Uint64

// Dial connects to the listener with a name. It gives [syscall.ECONNREFUSED] if nobody listens, and [waitq.ErrNoSpace] if the
// segment is full. It returns without waiting for Accept, unless 4,096 connections already do. Once it has, ctx no longer matters.
func Dial(ctx context.Context, s *waitq.Segment, name string) (*Conn, error) {
	b := listenerNamed(s, name)
	c, err := dial(ctx, &b)
	switch {
	case err == nil:
		return c, nil
	case errors.Is(err, fs.ErrNotExist):
		err = refusal("connect", syscall.ECONNREFUSED, nil)
	case errors.Is(err, waitq.ErrMismatch):
		err = refusal("connect", syscall.ECONNREFUSED, err)
	}
	return nil, nameError("dial", b.Object, err)
}

func dial(ctx context.Context, b *backlog) (*Conn, error) {
	if err := cmp.Or(ctx.Err(), b.checkName()); err != nil {
		return nil, err
	}
	if err := b.find(); err != nil {
		return nil, err
	}
	defer b.Drop()
	var o *store.Opening
	err := b.report(b.store.Expect(waitsOfAnEnd))
	if err == nil {
		o, err = connect(ctx, b)
	}
	if err != nil {
		_ = b.store.Expect(-waitsOfAnEnd) // only a rise can fail
		return nil, err
	}
	killpoint.At("dial/connected")
	// A wake would take the queue's lock, and a dialer that was stopped with that would hold up every other.
	b.store.Nudge(b.at + layout.Offset(shape.ListenerAcceptorsAt))
	return newConn(b.Object, o, shape.Dialer)
}

// connect puts a new connection in the backlog, and waits while that is full. Each Accept wakes one dialer.
func connect(ctx context.Context, b *backlog) (*store.Opening, error) {
	o, result := tryConnect(ctx, b)
	if o != nil || result != nil {
		return o, result
	}
	dialers, err := b.Bind(&b.shared.Dialers)
	if err != nil {
		return nil, err
	}
	done := func() bool { o, result = tryConnect(ctx, b); return o != nil || result != nil }
	if err = awaitAlways(ctx, dialers, done, waitq.Exclusive(), waitq.WatchExits()); err == nil && result != nil {
		if _, length, _ := b.survey(); length < shape.MaxBacklog { // it may have used up the wake-up for that place
			dialers.Wake()
		}
	}
	return o, cmp.Or(err, result)
}

// tryConnect returns nothing if the backlog is full.
func tryConnect(ctx context.Context, b *backlog) (*store.Opening, error) {
	for ctx.Err() == nil {
		owner, length, err := b.survey()
		if owner == 0 {
			return nil, cmp.Or(err, fs.ErrNotExist)
		}
		if length == shape.MaxBacklog {
			return nil, nil
		}
		if o, err := offer(b, owner, length); !errors.Is(err, fs.ErrNotExist) { // or else the listener has changed since
			return o, err
		}
	}
	return nil, ctx.Err()
}

// offer makes a connection for the backlog of owner, behind so many others.
func offer(b *backlog, owner waitq.PeerID, ahead int) (*store.Opening, error) {
	self, serial := b.Self(), serials.Add(1)
	o, err := b.store.Give(&store.Gift{
		Spec:  directory.Spec{Kind: string(shape.KindConnection), Name: shape.ConnectionName(self, serial), Size: int(shm.SizeOf[shape.Connection]())},
		To:    layout.PeerID(owner),
		Spare: layout.Offset(ahead) * (waitsOfAnEnd + 1) * layout.Line, // for the entries that Accept will want
		Init: func(mem []byte) {
			c := shm.As[shape.Connection](mem)
			c.Peers, c.Serial, c.NameLength = [2]waitq.PeerID{self, owner}, serial, uint32(copy(c.Listener[:], b.Name))
			for i := range c.Flows {
				c.Flows[i].Tip.Put(shape.Tip(0).Inline())
			}
		},
		Announce: func(t *txn.Tx, o *store.Opening) { handOver.Release(); b.push(t, owner, o) },
	})
	return o, b.report(err)
}
