package report

import (
	"cmp"
	"fmt"
	"slices"
	"unsafe"

	"github.com/waitq/waitq/internal/directory"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/shm"
)

// This file is the listeners and connections of package shmnet. A connection is a hidden object, which only has the name
// of its listener. Its waits are no part of a deadlock, since any goroutine at the other end may still read or write.

// isListener and isConnection leave out a user's own kinds of the same names.
func isListener(o directory.Info) bool {
	return shape.Kind(o.Kind) == shape.KindListener && o.Class == layout.Temporary && o.Size == int(shm.SizeOf[shape.Listener]())
}

func isConnection(o directory.Info) bool {
	return shape.Kind(o.Kind) == shape.KindConnection && hidden(o)
}

func (d *decoded) listener(mem []byte) error {
	s := shm.As[shape.Listener](mem).State()
	d.queues = []queue{
		waitingFor(WantConnection, layout.Offset(shape.ListenerAcceptorsAt)),
		waitingFor(WantRoom, layout.Offset(shape.ListenerDialersAt)),
	}
	d.hold(layout.PeerID(s.Owner), RoleOwner, 1)
	d.state = func(holders []Holder) fmt.Stringer {
		state := listenerState{Capacity: shape.MaxBacklog}
		if live, _ := tally(holders, RoleOwner); live > 0 { // or else the backlog is left over
			state.Listening, state.Backlog = true, s.Backlog
		}
		return state
	}
	if s.Backlog < 0 || s.Backlog > shape.MaxBacklog {
		return fault.Corruptf("its backlog counts %d connections", uint32(s.Backlog))
	}
	return nil
}

// stream is what a connection's own memory says.
type stream struct {
	shape.ConnectionState
	shared *shape.Connection
	damage error // which spoils no report, since it harms only this connection
}

// connection lists the queues of the dialer's Read and Write, and then the acceptor's.
func (d *decoded) connection(c *shape.Connection) {
	flow := func(writer shape.Side) layout.Offset {
		return layout.Offset(unsafe.Offsetof(c.Flows)) + layout.Offset(writer)*shm.SizeOf[shape.Flow]()
	}
	d.stream = &stream{shared: c}
	d.stream.ConnectionState, d.stream.damage = c.State()
	d.stream.Accepted = c.Accepted.Load() != layout.No // last, or one that was accepted and closed meanwhile would pass for reset
	for i, end := range d.stream.Ends {
		side := shape.Side(i)
		d.queues = append(d.queues,
			queue{at: flow(side.Other()) + layout.Offset(unsafe.Offsetof(c.Flows[0].Readers)), wakeUp: WantData, side: side},
			queue{at: flow(side) + layout.Offset(unsafe.Offsetof(c.Flows[0].Writers)), wakeUp: WantRoom, side: side})
		if !end.Closed { // as a holder, it is read again if it is dead, since it may have closed first
			d.hold(layout.PeerID(end.Peer), RoleHolder, 1)
		}
	}
}

// check also follows the links to the buffers. It is right only if no memory is freed meanwhile.
func (s *stream) check(m *shm.Mapping, o directory.Info) error {
	err := s.damage
	if s.shared.Name() != o.Name {
		err = fault.Corruptf("its dialer is not the one in its name")
	}
	for i := range s.shared.Flows {
		err = cmp.Or(err, checkRings(m, o, &s.shared.Flows[i]))
	}
	if err != nil {
		return fmt.Errorf("%s %q to %q: %w", o.Kind, o.Name, s.Listener, err)
	}
	return nil
}

func checkRings(m *shm.Mapping, o directory.Info, f *shape.Flow) error {
	inUse := f.Tip.Load().Levels()
	for level := shape.Level(1); level <= shape.TopLevel; level++ {
		if inUse&level.Only() == 0 {
			continue
		}
		ref := f.Rings[level-1].Load()
		if a, err := shm.At[layout.Annex](m, ref); err != nil || a.Parent != o.Ref || layout.Offset(a.Lines)*layout.Line != level.AnnexSize() {
			return fault.Corruptf("the memory at offset %d is not its buffer", ref.Offset())
		}
	}
	return nil
}

// describeConnections returns the connections among sites, by listener and dialer, and then oldest first.
func describeConnections(c *census, sites []*site) (all []Connection) {
	for _, s := range sites {
		if s.stream != nil {
			all = append(all, s.describeConnection(c))
		}
	}
	slices.SortFunc(all, func(a, b Connection) int {
		return cmp.Or(cmp.Compare(a.Listener, b.Listener), cmp.Compare(a.Dialer.ID, b.Dialer.ID), cmp.Compare(len(a.ID), len(b.ID)), cmp.Compare(a.ID, b.ID))
	})
	return all
}

func (s *site) describeConnection(c *census) Connection {
	conn := Connection{ID: s.object.Name, Listener: s.stream.Listener, Accepted: s.stream.Accepted}
	ends := conn.ends()
	for side, e := range s.stream.Ends {
		*ends[side] = End{
			Who: c.who(layout.PeerID(e.Peer)), Unread: e.Unread, Buffer: e.Buffer,
			WriteClosed: e.Shut || e.Closed, Closed: e.Closed, Waiters: []Waiter{},
		}
	}
	for _, w := range s.waits {
		q := s.queueAt(w.head())
		waiter, end := w.describe(c, q.wakeUp), ends[q.side]
		if waiter.ID != end.ID { // the other end, which needs the queue's lock to wake this one
			waiter.For, end = WantLock, ends[q.side.Other()]
		}
		end.Waiters = append(end.Waiters, waiter)
	}
	conn.State = s.stream.phase(conn.Dialer, conn.Acceptor)
	return conn
}

func (s *stream) phase(dialer, acceptor End) Phase {
	switch {
	case s.damage != nil:
		return PhaseDamaged
	case s.Reset || !s.Accepted && (acceptor.State == Dead || acceptor.Closed):
		return PhaseReset
	case !s.Accepted:
		return PhaseUnaccepted
	case dialer.gone() || acceptor.gone():
		return PhasePeerGone
	case dialer.Closed || acceptor.Closed:
		return PhaseClosed
	case dialer.WriteClosed || acceptor.WriteClosed:
		return PhaseHalfClosed
	}
	return PhaseOpen
}

// ends returns them by [shape.Side].
func (c *Connection) ends() [2]*End { return [2]*End{&c.Dialer, &c.Acceptor} }

func (e End) gone() bool { return e.State == Dead && !e.Closed }

// dialled returns the name that a connection was made to, or "" if it cannot be read.
func dialled(m *shm.Mapping, o directory.Info) (name string) {
	_ = guarded(func() error {
		d, err := decode(m, o)
		if d.stream != nil && d.stream.shared.Name() == o.Name { // or else it has been freed
			name = d.stream.Listener
		}
		return err
	})
	return name
}
