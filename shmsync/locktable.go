package shmsync

import (
	"context"
	"fmt"
	"sync"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/keyring"
	"github.com/waitq/waitq/internal/keys"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/race"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/store"
)

// LockTable is an [RWMutex] for every key, with nothing to declare or free. A key is any text of up to 4,096 bytes, and two
// different keys never exclude each other. A key that nobody holds or waits for takes no memory, unless [LockTable.OwnerDied] is set for it.
//
// Locks belong to the peer, and are not reentrant. A waiting writer holds up new readers of its key.
type LockTable struct {
	_      [0]sync.Mutex // go vet reports a copy
	object shape.Object
	lines  *keyLines
}

// OpenLockTable returns the table with a name, and creates it if need be. It gives
// [waitq.ErrInUse] while a process that was built with an earlier release has the segment open.
func OpenLockTable(s *waitq.Segment, name string) (*LockTable, error) {
	o, st := shape.Object{Segment: s, Kind: shape.KindLockTable, Name: name}, store.Of(s)
	if err := st.SealFor(layout.KindLockTable, name); err != nil {
		return nil, st.Explain(fmt.Errorf("%s %.255q: %w", o.Kind, name, err))
	}
	shared, err := shape.Open(o, keys.Init)
	if err != nil {
		return nil, err
	}
	lines, _ := st.Attach(name, func(opening *store.Opening) store.Attachment {
		return &keyLines{segment: s, Ring: keyring.New(st, opening, shared, s.Self()), lines: map[string]*keyLine{}}
	}).(*keyLines)
	if lines == nil {
		o.Misuse("it was released while it was being opened")
		return nil, s.Err()
	}
	if !lines.Opening.Recorded() { // it could have no claim, and would keep others from making room
		s.Release(name)
		return nil, o.Errorf("%w", fault.NoSpacef("there is no room to record its opening"))
	}
	lines.ReapAll()
	return &LockTable{object: o, lines: lines}, nil
}

// Lock waits for every reader and writer of a key to leave, and takes it for writing.
func (t *LockTable) Lock(ctx context.Context, key string) error {
	return t.lock(ctx, key, layout.Writing)
}

// RLock waits until no writer holds a key or is ahead in its line, and takes it for reading.
func (t *LockTable) RLock(ctx context.Context, key string) error {
	return t.lock(ctx, key, layout.Reading)
}

// TryLock takes a key for writing, unless a live peer holds it or is taking it, or the key is too
// long or the segment full. Like [Mutex.TryLock], it does not overtake a waiter without limit.
func (t *LockTable) TryLock(key string) bool { return t.try(key, layout.Writing) }

// TryRLock is [LockTable.TryLock] for reading.
func (t *LockTable) TryRLock(key string) bool { return t.try(key, layout.Reading) }

// Unlock gives up the write lock on a key. It panics unless this peer holds it.
func (t *LockTable) Unlock(key string) { t.unlock(key, layout.Writing, "Unlock", "write") }

// RUnlock gives up one of this peer's read locks on a key. It panics if there is none.
func (t *LockTable) RUnlock(key string) { t.unlock(key, layout.Reading, "RUnlock", "read") }

// OwnerDied says whether a peer has died or closed while it held a key's write lock, so that the
// data may be half updated. Readers should ask too. It stays true until [LockTable.MarkConsistent].
func (t *LockTable) OwnerDied(key string) bool {
	return len(key) <= layout.MaxKey && t.lines.Died(t.lines.Key(key))
}

// MarkConsistent clears [LockTable.OwnerDied]. Call it with the key's write lock held, once the data is repaired.
func (t *LockTable) MarkConsistent(key string) {
	if len(key) <= layout.MaxKey {
		t.lines.Bury(t.lines.Key(key))
	}
}

func (t *LockTable) lock(ctx context.Context, key string, want layout.Stake) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if len(key) > layout.MaxKey {
		return t.object.Errorf("%w", fault.Invalidf("a key has %d bytes, and the limit is %d", len(key), layout.MaxKey))
	}
	k := t.lines.Key(key)
	obstacle, err := t.lines.Take(k, want, true)
	if err == nil && obstacle.Peer != 0 {
		if err = t.lines.await(ctx, k, want); err != nil && err == ctx.Err() { //nolint:errorlint // only the context's own is returned as it is
			return err
		}
	}
	if err != nil {
		return t.explain(key, err)
	}
	race.For(k.Hash).Acquire()
	return nil
}

func (t *LockTable) explain(key string, err error) error {
	if ended := t.object.Err(); ended != nil {
		return ended
	}
	return t.lines.Store.Explain(fmt.Errorf("%s %.255q: key %.255q: %w", t.object.Kind, t.object.Name, key, err))
}

func (t *LockTable) try(key string, want layout.Stake) bool {
	if len(key) > layout.MaxKey {
		return false
	}
	k := t.lines.Key(key)
	obstacle, err := t.lines.takeFromLive(k, want, true)
	taken := err == nil && (obstacle.Peer == 0 || !keys.Excludes(obstacle.Stake, want) && t.lines.tryInLine(k, want))
	if t.lines.Store.Report(err); taken {
		race.For(k.Hash).Acquire()
	}
	return taken
}

func (t *LockTable) unlock(key string, held layout.Stake, call, kind string) {
	k := t.lines.Key(key)
	race.For(k.Hash).Release()
	if len(key) > layout.MaxKey || !t.lines.release(k, held) {
		t.object.Misuse(fmt.Sprintf("%s of key %.255q by a peer that does not hold its %s lock", call, key, kind))
	}
}
