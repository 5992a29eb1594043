package shmsync

import (
	"context"
	"sync"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/shape"
)

// Mutex is a lock between processes. A running peer may overtake sleepers, but nobody starves.
// If the holder dies or closes, the lock passes on and [Mutex.OwnerDied] says so.
//
// It is not reentrant. Any goroutine of the peer that locked it may unlock it.
type Mutex struct {
	_     [0]sync.Mutex // go vet reports a copy
	queue *waitq.Queue  // a queue's own lock already keeps every promise of a mutex
}

// OpenMutex returns the mutex with a name, and creates it unlocked if need be.
func OpenMutex(s *waitq.Segment, name string) (*Mutex, error) {
	o := shape.Object{Segment: s, Kind: shape.KindMutex, Name: name}
	shared, err := shape.Open[shape.Mutex](o, nil)
	if err != nil {
		return nil, err
	}
	queue, err := s.Bind(&shared.Head)
	if err != nil {
		return nil, o.Undo(err)
	}
	return &Mutex{queue: queue}, nil
}

// Lock waits for the mutex and takes it.
func (m *Mutex) Lock(ctx context.Context) error { return m.queue.Lock(ctx) }

// TryLock takes the mutex if it is free or its holder has gone. So that nobody starves, a free mutex may be
// kept for a waiter that has been overtaken: TryLock then waits up to 50 ms to see whether that one takes it.
func (m *Mutex) TryLock() bool { return m.queue.TryLock() }

// Unlock releases the mutex. It panics unless this peer holds it.
func (m *Mutex) Unlock() { m.queue.Unlock() }

// Holder returns the peer that has the mutex, or zero if it is
// free. A peer that has gone is still named until another takes over.
func (m *Mutex) Holder() waitq.PeerID { return m.queue.Holder() }

// OwnerDied says whether a peer has died or closed while it held the mutex, so that the data
// under it may be half updated. Ask after each Lock. It stays true until [Mutex.MarkConsistent].
func (m *Mutex) OwnerDied() bool { return m.queue.OwnerDied() }

// MarkConsistent clears [Mutex.OwnerDied]. Call it with the mutex held, once the data is repaired.
func (m *Mutex) MarkConsistent() { m.queue.MarkConsistent() }
