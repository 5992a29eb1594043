package shmnet

import (
	"cmp"
	"context"
	"errors"
	"net"
	"sync"
	"syscall"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/life"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/shm"
)

// Listener is a [net.Listener] in a segment. It is safe for concurrent use.
type Listener struct {
	backlog            backlog
	opening            shape.Opening
	acceptors, dialers *waitq.Queue

	term      life.Term
	accepting sync.Mutex // held for a whole Accept, so that a dialer has one waiter to nudge
	closing   sync.Mutex
}

// Listen takes a name, which is any text of 1 to 255 bytes. It gives [syscall.EADDRINUSE] while a live listener has
// that, or an object of another kind. The name is free again as soon as the listener is closed or its peer has gone.
//
// A listener is a temporary object of kind "listener": see [waitq.Temporary].
func Listen(s *waitq.Segment, name string) (*Listener, error) {
	l := &Listener{backlog: listenerNamed(s, name)}
	if err := l.listen(); err != nil {
		return nil, nameError("listen", l.backlog.Object, err)
	}
	return l, nil
}

func (l *Listener) listen() (err error) {
	b := &l.backlog
	if err := b.checkName(); err != nil {
		return err
	}
	l.opening.Object = b.Object
	if l.opening.Mem, err = b.make(); errors.Is(err, waitq.ErrMismatch) {
		return refusal("bind", syscall.EADDRINUSE, err)
	} else if err != nil {
		return err
	}
	if err := l.claim(); err != nil {
		return b.Undo(err)
	}
	killpoint.At("listener/claimed")
	_ = b.store.Expect(1) // Accept can do without
	l.term.Start(b.Segment)
	return nil
}

func (l *Listener) claim() (err error) {
	b := &l.backlog
	if l.acceptors, err = b.Bind(&b.shared.Acceptors); err != nil {
		return err
	}
	if l.dialers, err = b.Bind(&b.shared.Dialers); err != nil {
		return err
	}
	for passed := false; !passed; {
		owner, _, err := b.survey()
		if owner != 0 {
			return refusal("bind", syscall.EADDRINUSE, nil)
		}
		if err == nil {
			passed, _, err = b.pass(0, b.Self())
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Addr returns the listener's name, on the network "waitq".
func (l *Listener) Addr() net.Addr { return listenerAddr(l.backlog.Name) }

// Accept waits for the next connection, which is a [*Conn]. Its dialer may have closed or died since.
// After Close, or that of the segment, the error matches [net.ErrClosed].
func (l *Listener) Accept() (net.Conn, error) {
	c, err := l.accept()
	if err != nil {
		return nil, nameError("accept", l.backlog.Object, err)
	}
	return c, nil
}

func (l *Listener) accept() (*Conn, error) {
	l.accepting.Lock()
	defer l.accepting.Unlock()
	if l.term.State() == life.Closed {
		return nil, net.ErrClosed
	}
	b := &l.backlog
	var ref layout.Ref
	var damage error
	popped := func() bool { ref, damage = b.pop(); return ref != 0 || damage != nil }
	// It watches exits because a dialer's segment may close before the nudge.
	state, err := l.term.Wait(context.Background(), func(ctx context.Context) error { return awaitAlways(ctx, l.acceptors, popped, waitq.WatchExits()) })
	if err != nil || damage != nil {
		return nil, cmp.Or(causeOf(b.Segment, state), err, damage)
	}
	killpoint.At("listener/popped")
	if l.dialers.Active() {
		l.dialers.Wake()
	}
	o, err := b.receive(ref)
	if err != nil {
		return nil, err
	}
	shm.As[shape.Connection](o.Mem).Accepted.Put(layout.Yes)
	killpoint.At("listener/accepted")
	handOver.Acquire()
	_ = b.store.Expect(waitsOfAnEnd) // to refuse it would end most servers
	return newConn(b.Object, o, shape.Acceptor)
}

// Close frees the name, ends every Accept, and resets the connections that were never accepted. The others go on.
// As with a socket, a second Close gives [net.ErrClosed].
func (l *Listener) Close() error {
	if l == nil {
		return syscall.EINVAL
	}
	l.closing.Lock()
	defer l.closing.Unlock()
	if l.term.State() == life.Closed {
		return nameError("close", l.backlog.Object, net.ErrClosed)
	}
	l.term.End()
	l.accepting.Lock() // or an Accept could take from the next owner's backlog
	defer l.accepting.Unlock()
	l.opening.Use(l.leave)
	_ = l.backlog.store.Expect(-1) // only a rise can fail
	return nil
}

func (l *Listener) leave() {
	b := &l.backlog
	defer b.Drop()
	_, left, err := b.pass(b.Self(), 0)
	if err != nil {
		return
	}
	killpoint.At("listener/left")
	var wakes sync.WaitGroup // each stopped dialer can delay one, so they overlap
	defer wakes.Wait()
	wakes.Go(func() { l.dialers.WakeAll() })
	for ref := left.first; left.length > 0; left.length-- {
		o, err := b.receive(ref)
		if err != nil {
			return
		}
		ref = layout.Ref(shm.As[shape.Connection](o.Mem).Next.Load())
		wakes.Go(func() { reset(b.Object, o) })
	}
}
