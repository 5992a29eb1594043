package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"runtime"
	"strings"
	"sync/atomic"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/shmsync"
)

// Everything that can come and go does so, under ever new names, in one segment for the whole run. Two workers are never killed.
// It is for finding what grows: see endure.go. This file is the names and the objects, and town_trades.go is what moves data.
var _ = register(scenario{
	name: "town", drains: true, procs: townProcs, goroutines: townGoroutines, survivors: maxSurvivors, climate: quiet, open: openTown,
})

const (
	townProcs, townGoroutines = 6, 2
	townTrades                = 7

	// usesOfAName is how many steps share a name. So no pipe, mailbox or topic is ever full.
	usesOfAName = 8

	namedPrefix = "named "
)

// A trade uses an object through a peer, and leaves nothing open.
type trade func(t *town, a *actor, s *waitq.Segment, name string) error

var trades = [townTrades]trade{(*town).useParcel, (*town).useLock, (*town).useKey, (*town).usePipe, (*town).useMailbox, (*town).useTopic, (*town).useNet}

// townHall is the one variable that lasts.
type townHall struct {
	uses      [townTrades]atomic.Uint64
	keys      [townProcs][townGoroutines]atomic.Uint64 // the number of the key that each goroutine is writing, or zero
	serials   atomic.Uint64
	listeners [townProcs]atomic.Uint64 // the serial in each one's name
}

// town is a worker's part in the scenario.
type town struct {
	*worker
	hall    *townHall
	passing *waitq.Segment // what it creates is temporary
	table   *shmsync.LockTable
	shop    shop
}

func openTown(w *worker) (step, error) {
	hall, hallErr := waitq.Var[townHall](w.Segment, "hall")
	table, tableErr := shmsync.OpenLockTable(w.Segment, "keys")
	passing, err := w.join(waitq.Temporary()) // it ends with the process
	if err := cmp.Or(hallErr, tableErr, err); err != nil {
		return nil, err
	}
	if w.index < maxSurvivors {
		runtime.GOMAXPROCS(2) // so that the threads and the heap level off alike on any machine
	}
	t := &town{worker: w, hall: hall, passing: passing, table: table}
	w.atRest, w.atEnd = t.clearUp, func() { exitOn(t.shop.close()) }
	if w.index == 0 {
		err = t.stakeOut()
	}
	return t.step, cmp.Or(err, t.listenAnew())
}

// stakeOut makes the file as long as the steps can need. Its length is a high-water
// mark, which would otherwise creep up with ever rarer coincidences, and so hide real growth.
func (t *town) stakeOut() error {
	const name, largestObject = "plot", 256 << 10
	if _, err := t.Object(parcelKind, name, 3*townProcs*townGoroutines*largestObject, nil); err != nil {
		return err
	}
	t.Release(name)
	return t.Delete(name)
}

func (t *town) step(a *actor) error {
	if a.chance(64) {
		return t.deleteNamed()
	}
	i := a.IntN(len(trades))
	serial := t.hall.uses[i].Add(1) / usesOfAName
	s, prefix := t.Segment, namedPrefix
	if serial%2 == 0 {
		s, prefix = t.passing, temporaryPrefix
	}
	name := fmt.Sprint(prefix, i, " ", serial)
	err := trades[i](t, a, s, name)
	if prefix == namedPrefix && a.chance(4) {
		err = cmp.Or(t.deleteIfUnused(name), err)
	}
	return err
}

func (t *town) deleteIfUnused(name string) error {
	if err := t.Delete(name); !errors.Is(err, waitq.ErrInUse) && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// deleteNamed leaves the temporary objects to the library.
func (t *town) deleteNamed() (err error) {
	for _, o := range t.Objects() {
		if strings.HasPrefix(o.Name, namedPrefix) {
			err = cmp.Or(err, t.deleteIfUnused(o.Name))
		}
	}
	return err
}

// clearUp does what the library leaves to its users: named objects stay until they are deleted, and OwnerDied until it is cleared.
func (t *town) clearUp() (err error) {
	for i := range t.hall.keys {
		for j := range t.hall.keys[i] {
			err = cmp.Or(err, t.mend(context.Background(), &t.hall.keys[i][j]))
		}
	}
	return cmp.Or(err, t.deleteNamed())
}

func (t *town) useParcel(a *actor, s *waitq.Segment, name string) error {
	b := birth(crc32.ChecksumIEEE([]byte(name))) | 1 // its users must agree on the size
	mem, err := s.Object(parcelKind, name, parcelHeaderSize+8*int(b>>8%1024>>(b>>1%8)), func(mem []byte) { stampParcel(mem, b) })
	if err != nil {
		return err
	}
	defer s.Release(name)
	p := parcelOf(mem)
	err = p.occupy(a, s)
	return cmp.Or(p.whole(name, b), err)
}

func (t *town) useLock(a *actor, s *waitq.Segment, name string) error {
	m, err := shmsync.OpenMutex(s, name)
	if err != nil {
		return err
	}
	defer s.Release(name)
	if err := m.Lock(a.ctx); err != nil {
		return err
	}
	a.dawdle()
	m.Unlock()
	return nil
}

// useKey notes which key it is about to write, so that its replacement can mend that.
func (t *town) useKey(a *actor, _ *waitq.Segment, _ string) error {
	note := &t.hall.keys[t.index][a.index]
	if err := t.mend(a.ctx, note); err != nil {
		return err
	}
	number := 1 + t.hall.serials.Add(1)/usesOfAName
	key, lock, unlock := keyText(int(number)), t.table.RLock, t.table.RUnlock
	if a.chance(2) {
		lock, unlock = t.table.Lock, t.table.Unlock
		note.Store(number)
		defer note.Store(0)
	}
	if err := lock(a.ctx, key); err != nil {
		return err
	}
	a.dawdle()
	unlock(key)
	return nil
}

func (t *town) mend(ctx context.Context, note *atomic.Uint64) error {
	number := note.Load()
	if number == 0 {
		return nil
	}
	key := keyText(int(number))
	if err := t.table.Lock(ctx, key); err != nil {
		return err
	}
	t.table.MarkConsistent(key)
	t.table.Unlock(key)
	note.Store(0)
	return nil
}
