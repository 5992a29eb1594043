package shmsync

import (
	"context"
	"runtime"
	"sync"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/race"
	"github.com/waitq/waitq/internal/shape"
)

// RWMutex is a lock for one writer or any number of readers, and neither side starves. A dead
// reader's holds are dropped. A dead writer's lock passes on, and [RWMutex.OwnerDied] says so.
//
// A waiting writer holds up new readers, so a reader must not wait for a second read lock.
type RWMutex struct {
	_      [0]sync.Mutex // go vet reports a copy
	race   race.Sync
	shared *shape.RWMutex
	own    account
	self   waitq.PeerID
	gate   gate
	object shape.Object
}

// A reader counts itself in its own peer's account, so readers share no cache line:
//
//	reader                  writer, holding the gate
//	R1  add to its account  W1  set Toll
//	R2  load Toll           W2  load every account
//
// R1 and W1 are fences, so the reader sees the toll and backs out, or the writer sees the reader.
// The next few readers go through the gate, which spares a frequent writer both of its steps.

// OpenRWMutex returns the lock with a name, and creates it unlocked if need be.
func OpenRWMutex(s *waitq.Segment, name string) (*RWMutex, error) {
	o := shape.Object{Segment: s, Kind: shape.KindRWMutex, Name: name}
	shared, err := shape.Open[shape.RWMutex](o, nil)
	if err != nil {
		return nil, err
	}
	m := &RWMutex{race: race.For(name), shared: shared, self: s.Self(), object: o}
	m.own.open(m.self, &shared.Readers, &shared.Gate)
	if m.gate, err = bindGate(s, &shared.Gate, &shared.Drain, &shared.Readers); err != nil {
		return nil, o.Undo(err)
	}
	return m, nil
}

// RLock waits until no writer holds the lock or is ahead in line, and takes it for reading.
func (m *RWMutex) RLock(ctx context.Context) error {
	if m.shared.Toll.Load() == shape.Free {
		if err := ctx.Err(); err != nil {
			return err
		}
		if !m.own.burst.Queued() || m.own.burst.Overtake() {
			if m.own.takeOne(); m.confirm() { // R1, R2
				return nil
			}
			m.RUnlock()
		}
	}
	if err := m.gate.lock.Lock(ctx); err != nil {
		return err
	}
	m.payToll()
	return nil
}

// TryRLock takes the lock for reading, unless a writer holds it or is waiting for readers
// to leave. Like [Mutex.TryLock], it does not overtake a waiter without limit.
func (m *RWMutex) TryRLock() bool {
	if m.shared.Toll.Load() == shape.Free && (!m.own.burst.Queued() || m.own.burst.Overtake()) {
		if m.own.takeOne(); m.confirm() { // R1, R2
			return true
		}
		m.RUnlock()
	}
	if !m.gate.tryEnter(func() bool { return m.Holder() != 0 || m.object.Err() != nil }) {
		return false
	}
	m.payToll()
	return true
}

// confirm is R2.
func (m *RWMutex) confirm() bool {
	killpoint.At("rwmutex/counted")
	free := m.shared.Toll.Load() == shape.Free
	m.race.Acquire()
	return free && m.object.Err() == nil
}

// payToll makes a reader of the gate's holder.
func (m *RWMutex) payToll() {
	m.buryWriter()
	if toll := m.shared.Toll.Load(); toll != shape.Free {
		m.shared.Toll.Put(min(toll, shape.Drained) - 1)
		killpoint.At("rwmutex/paid")
	}
	m.own.takeOne()
	killpoint.At("rwmutex/admitted")
	m.own.burst.Begin()
	m.race.Acquire()
	m.gate.lock.Unlock()
}

// RUnlock gives up one of this peer's read locks. It panics if there is none.
func (m *RWMutex) RUnlock() {
	m.race.Release()
	if !m.own.burst.Timing() && m.own.onlyFirst() { // give, spelled out to save a call
		m.own.giveFirst()
	} else if !m.own.give(1) {
		m.object.Misuse("RUnlock by a peer that does not hold a read lock")
	}
	killpoint.At("rwmutex/uncounted")
	if m.gate.drain.Active() {
		m.gate.drain.Wake()
	}
}

// Lock waits for every reader and writer to leave, and takes the lock for writing.
func (m *RWMutex) Lock(ctx context.Context) error {
	if err := m.gate.lock.Lock(ctx); err != nil {
		return err
	}
	if m.shared.Toll.Load() != shape.Drained {
		if m.barReaders(); !m.drained() || m.object.Err() != nil {
			if err := m.gate.await(ctx, m.drained, waitq.WaitOption{}); err != nil {
				m.gate.lock.Unlock()
				return err
			}
		}
	}
	m.becomeWriter()
	return nil
}

// TryLock takes the lock for writing, unless a live peer holds it or is
// taking it. Like [Mutex.TryLock], it does not overtake a waiter without limit.
func (m *RWMutex) TryLock() bool {
	if !m.gate.lock.TryLock() {
		return false
	}
	if m.shared.Toll.Load() != shape.Drained {
		if m.barReaders(); !m.drained() || m.object.Err() != nil {
			m.gate.lock.Unlock()
			return false
		}
	}
	m.becomeWriter()
	return true
}

func (m *RWMutex) barReaders() {
	if m.shared.Toll.Load() == shape.Free {
		m.shared.Toll.Store(shape.Barred) // W1
		killpoint.At("rwmutex/barred")
	}
}

// drained is W2.
func (m *RWMutex) drained() bool {
	for owner, a := range m.shared.Readers.All() {
		if a.Total() > 0 && !m.object.Gone(owner) {
			return false
		}
	}
	m.shared.Toll.Put(shape.Drained)
	killpoint.At("rwmutex/drained")
	return true
}

func (m *RWMutex) becomeWriter() {
	m.buryWriter()
	m.shared.Writer.Put(m.self)
	killpoint.At("rwmutex/writing")
	m.race.Acquire()
}

// buryWriter is for the gate's new holder, who finds a Writer only if that has gone. The
// gate's own OwnerDied will not do: it also counts peers that died there before they could write.
func (m *RWMutex) buryWriter() {
	if m.shared.Writer.Load() != 0 {
		m.shared.Died.Store(true)
		killpoint.At("rwmutex/flagged")
		m.shared.Writer.Store(0)
		killpoint.At("rwmutex/buried")
	}
}

// Unlock gives up the write lock. It panics unless this peer holds it.
func (m *RWMutex) Unlock() {
	if m.shared.Writer.Load() != m.self {
		m.object.Misuse("Unlock by a peer that does not hold the write lock")
		return
	}
	m.race.Release()
	m.shared.Writer.Put(0)
	killpoint.At("rwmutex/written")
	m.gate.lock.Unlock()
}

// Holder returns the peer that has the write lock, or zero. One that has gone is still named until another locks.
func (m *RWMutex) Holder() waitq.PeerID {
	defer runtime.KeepAlive(m)
	return m.shared.Writer.Load()
}

// OwnerDied says whether a peer has died or closed while it held the write lock, so that the data
// may be half updated. Readers should ask too. It stays true until [RWMutex.MarkConsistent].
func (m *RWMutex) OwnerDied() bool {
	writer := m.shared.Writer.Load()
	unburied := writer != 0 && !m.object.Alive(writer) && m.shared.Writer.Load() == writer
	return (unburied || m.shared.Died.Load()) && m.object.Err() == nil
}

// MarkConsistent clears [RWMutex.OwnerDied]. Call it with the write lock held, once the data is repaired.
func (m *RWMutex) MarkConsistent() {
	m.shared.Died.Store(false)
	runtime.KeepAlive(m)
}
