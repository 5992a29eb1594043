package main

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/shmsync"
)

// Each key of a LockTable guards an update of two plain words. Half the steps fight over
// a few keys. The others hold several of many, so that the table keeps growing and shrinking.
var _ = register(scenario{name: "keys", drains: true, audit: auditKeys, open: func(w *worker) (step, error) {
	l, err := openLibrary(w.Segment)
	return func(a *actor) error {
		numbers := []int{a.IntN(fewKeys)}
		if a.chance(2) {
			for range a.IntN(mostKeysHeld >> a.IntN(6)) {
				numbers = append(numbers, a.IntN(manyKeys))
			}
			numbers[0] = a.IntN(manyKeys)
			slices.Sort(numbers) // one order for all, so no deadlock
		}
		return l.hold(a, l.desks[:w.procs*crowd], w.index*crowd+a.index, slices.Compact(numbers))
	}, err
}})

const (
	fewKeys      = 3
	manyKeys     = 1 << 13
	mostKeysHeld = 64
)

// keyText is empty for key 0. Some keys are as long as can be, and differ only at the end.
func keyText(number int) string {
	if number == 0 {
		return ""
	}
	digits := strconv.Itoa(number)
	return strings.Repeat("/", (4096-len(digits))>>(number%16)) + digits
}

// folio is what one key guards.
type folio struct {
	writer       atomic.Uint64
	begun, ended uint64
	suitors      atomic.Int64 // who want or hold the write lock, or were killed while they did
}

// desk is what one goroutine is reading.
type desk struct {
	peer    atomic.Uint64
	reading atomic.Int64 // one more than the key's number
}

type shelves struct {
	folios [manyKeys]folio
	desks  [maxProcs * crowd]desk
}

type library struct {
	*shelves
	*waitq.Segment
	keys *shmsync.LockTable
}

func openLibrary(s *waitq.Segment) (library, error) {
	keys, keysErr := shmsync.OpenLockTable(s, "keys")
	shared, err := waitq.Var[shelves](s, "shelves")
	return library{shared, s, keys}, cmp.Or(keysErr, err)
}

// hold takes the keys in turn, and works on each on its way back.
func (l library) hold(a *actor, desks []desk, own int, numbers []int) error {
	if len(numbers) == 0 {
		return nil
	}
	number, key := numbers[0], keyText(numbers[0])
	try, lock, unlock := l.keys.TryRLock, l.keys.RLock, l.keys.RUnlock
	work := func() error { return l.read(a, &desks[own], number, key) }
	if a.chance(3) {
		try, lock, unlock = l.keys.TryLock, l.keys.Lock, l.keys.Unlock
		work = func() error { return l.write(a, desks, number, key) }
		l.folios[number].suitors.Add(1)
		defer l.folios[number].suitors.Add(-1)
	}
	if a.chance(2) || !try(key) {
		if err := lock(a.ctx, key); err != nil {
			return err
		}
	}
	defer unlock(key)
	if err := l.hold(a, desks, own, numbers[1:]); err != nil {
		return err
	}
	return work()
}

// judge needs the key. An update is half done only if OwnerDied says so, and that takes another writer.
func (l library) judge(number int, key string, ownSuit int64) error {
	f := &l.folios[number]
	switch died := l.keys.OwnerDied(key); {
	case !died && f.begun != f.ended:
		return fmt.Errorf("key %d: %d updates have begun and %d have ended, and OwnerDied is false", number, f.begun, f.ended)
	case died && f.suitors.Load() == ownSuit:
		return fmt.Errorf("key %d: OwnerDied is true, and no writer of it has died", number)
	}
	return nil
}

func (l library) write(a *actor, desks []desk, number int, key string) (err error) {
	f := &l.folios[number]
	intrusion := exclusively(l.Segment, &f.writer, func() {
		// Some leave the repair to a later holder, so OwnerDied must outlast a time with none.
		if err = cmp.Or(l.judge(number, key, 1), l.unread(desks, number)); err != nil || a.chance(4) {
			return
		}
		f.begun++
		a.dawdle()
		f.ended = f.begun
		if l.keys.MarkConsistent(key); l.keys.OwnerDied(key) {
			err = fmt.Errorf("key %d: OwnerDied is true after MarkConsistent", number)
		}
	})
	return cmp.Or(intrusion, err)
}

// unread reads each desk twice, since a killed worker's may get a live peer in between.
func (l library) unread(desks []desk, number int) error {
	for i := range desks {
		if d, mark := &desks[i], int64(number+1); d.reading.Load() == mark {
			if reader := waitq.PeerID(d.peer.Load()); l.Alive(reader) && d.reading.Load() == mark {
				return fmt.Errorf("exclusion: peer %d is writing key %d while peer %d reads it", l.Self(), number, reader)
			}
		}
	}
	return nil
}

func (l library) read(a *actor, own *desk, number int, key string) error {
	own.reading.Store(0) // a killed worker's
	own.peer.Store(uint64(l.Self()))
	own.reading.Store(int64(number + 1))
	defer own.reading.Store(0)
	a.dawdle()
	if writer := waitq.PeerID(l.folios[number].writer.Load()); l.Alive(writer) {
		return fmt.Errorf("exclusion: peer %d is reading key %d while peer %d writes it", l.Self(), number, writer)
	}
	return l.judge(number, key, 0)
}

func auditKeys(s *waitq.Segment) error {
	l, err := openLibrary(s)
	if err != nil {
		return err
	}
	for number := range manyKeys {
		key := keyText(number)
		if !l.keys.TryLock(key) {
			return fmt.Errorf("key %d did not come back", number)
		}
		if err := l.judge(number, key, 0); err != nil {
			return err
		}
		l.keys.Unlock(key)
	}
	return s.Check()
}
