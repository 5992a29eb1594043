package shmnet

import (
	"errors"
	"io/fs"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/directory"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/store"
	"github.com/waitq/waitq/internal/txn"
)

// backlog is one opening of a listener's object. Every change to that is a transaction, so none is left half made, and a stopped
// peer holds up nobody. The one that adds a connection also opens it for the listener's peer, which keeps it until that peer goes.
type backlog struct {
	shape.Object
	store  *store.Store
	shared *shape.Listener
	at     layout.Offset
}

func listenerNamed(s *waitq.Segment, name string) backlog {
	return backlog{Object: shape.Object{Segment: s, Kind: shape.KindListener, Name: name}, store: store.Of(s)}
}

// expect returns what accepts a T of a kind.
func expect[T any](kind shape.Kind) store.Accept {
	return func(o *directory.Info) error {
		if o.Kind != string(kind) || o.Size != int(shm.SizeOf[T]()) {
			return fault.Mismatchf("it is a %q of %d bytes", o.Kind, o.Size)
		}
		return nil
	}
}

var (
	isListener   = expect[shape.Listener](shape.KindListener)
	isConnection = expect[shape.Connection](shape.KindConnection)
)

func (b *backlog) checkName() error {
	if b.Name == "" || len(b.Name) > layout.MaxName {
		return fault.Invalidf("the name has %d bytes, and must have 1 to %d", len(b.Name), layout.MaxName)
	}
	return b.Err()
}

// find opens the object, or gives [fs.ErrNotExist].
func (b *backlog) find() error {
	o, err := b.store.Lookup(b.Name, false, isListener)
	if err == nil {
		b.shared, b.at = shm.As[shape.Listener](o.Mem), o.At
	}
	return b.report(err)
}

// make opens the object, and creates it if need be.
func (b *backlog) make() ([]byte, error) {
	spec := directory.Spec{Kind: string(b.Kind), Name: b.Name, Size: int(shm.SizeOf[shape.Listener]())}
	o, err := b.store.Open(store.Want{Spec: spec, Temporary: true}, func(mem []byte) {
		l, t := shm.As[shape.Listener](mem), new(txn.Tx)
		for _, cell := range []*layout.Cell{&l.Owner[0], &l.Owner[1], &l.First, &l.Last, &l.Length} {
			t.Prepare(cell, 0)
		}
	}, isListener)
	if err != nil {
		return nil, b.report(err)
	}
	b.shared, b.at = shm.As[shape.Listener](o.Mem), o.At
	return o.Mem, nil
}

// report has the peer remember damage to the heap.
func (b *backlog) report(err error) error {
	b.store.Report(err)
	return err
}

func (b *backlog) update(body func(*txn.Tx)) error {
	w := b.store.Writer()
	w.Lock()
	defer w.Unlock()
	return w.Run(&b.store.Mem().Header.Books.Revision, body)
}

// owner returns the peer that listens, or zero if that no longer keeps the backlog's connections.
func (b *backlog) owner(t *txn.Tx) waitq.PeerID {
	if id := layout.PeerID(t.GetWide(&b.shared.Owner)); directory.Keeps(t, id) {
		return waitq.PeerID(id)
	}
	return 0
}

// survey returns the live peer that listens, or zero, and how many connections wait for it.
func (b *backlog) survey() (owner waitq.PeerID, length int, err error) {
	err = b.update(func(t *txn.Tx) {
		if owner, length = b.owner(t), int(t.Get(&b.shared.Length)); length > shape.MaxBacklog {
			t.Fail(fault.Corruptf("its backlog counts %d connections", length))
		}
	})
	if err != nil || owner == 0 || b.Gone(owner) {
		return 0, 0, err
	}
	return owner, length, nil
}

// chain is connections that have left the backlog.
type chain struct {
	first  layout.Ref
	length int
}

// pass gives the name from one owner to another, either of which may be zero, and empties the backlog.
func (b *backlog) pass(last, next waitq.PeerID) (passed bool, left chain, err error) {
	l := b.shared
	err = b.update(func(t *txn.Tx) {
		if passed, left = b.owner(t) == last, (chain{}); !passed {
			return
		}
		left = chain{t.Ref(&l.First), min(int(t.Get(&l.Length)), shape.MaxBacklog)}
		t.SetWide(&l.Owner, uint64(next))
		t.Set(&l.First, 0)
		t.Set(&l.Last, 0)
		t.Set(&l.Length, 0)
	})
	return passed, left, err
}

// push adds a connection that nobody else knows of yet. It gives [fs.ErrNotExist] unless owner still has a place for it.
func (b *backlog) push(t *txn.Tx, owner waitq.PeerID, o *store.Opening) {
	l, ref := b.shared, o.At.Ref()
	length := t.Get(&l.Length)
	switch last := t.Ref(&l.Last); {
	case b.owner(t) != owner || length >= shape.MaxBacklog:
		t.Fail(fs.ErrNotExist)
	case length == 0:
		t.Set(&l.First, uint32(ref))
	default:
		t.Set(&b.member(t, last).Next, uint32(ref))
	}
	t.Prepare(&shm.As[shape.Connection](o.Mem).Next, 0)
	t.Set(&l.Last, uint32(ref))
	t.Set(&l.Length, length+1)
}

// member follows a link of the backlog.
func (b *backlog) member(t *txn.Tx, ref layout.Ref) *shape.Connection {
	c := txn.At[shape.Connection](t, ref)
	if t.OK() && (c.Peers[shape.Acceptor] != b.owner(t) || c.Accepted.Load() != layout.No) {
		t.Fail(fault.Corruptf("its backlog leads to offset %d, where no connection waits for it", ref.Offset()))
	}
	return c
}

// pop takes the oldest connection out, if there is one. Only the owner may.
func (b *backlog) pop() (ref layout.Ref, err error) {
	l := b.shared
	err = b.update(func(t *txn.Tx) {
		length := t.Get(&l.Length)
		if ref = 0; b.owner(t) != b.Self() || length > shape.MaxBacklog {
			t.Fail(fault.Corruptf("it names peer %d as its owner, and counts %d connections", b.owner(t), length))
		} else if length != 0 {
			ref = t.Ref(&l.First)
			t.Set(&l.First, t.Get(&b.member(t, ref).Next))
			t.Set(&l.Length, length-1)
		}
	})
	return ref, err
}

// receive returns the opening that was made for this peer, of a connection that has left its backlog.
// If it cannot, the peer ends, or else the dialer would wait for ever.
func (b *backlog) receive(ref layout.Ref) (o *store.Opening, err error) {
	var name string
	if err = b.update(func(t *txn.Tx) { name = txn.At[shape.Connection](t, ref).Name() }); err == nil {
		o, err = b.store.Receive(name, isConnection)
	}
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, waitq.ErrMismatch) || err == nil && o.At.Ref() != ref {
		err = fault.Corruptf("the connection at offset %d has lost its name", ref.Offset())
	}
	if err != nil {
		b.store.Fail(err)
		return nil, err
	}
	return o, nil
}
