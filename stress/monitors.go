package main

import (
	"cmp"
	"context"
	"fmt"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/shmsync"
)

// One room is handed on through a Cond, with one Signal each time.
var _ = register(scenario{name: "cond", drains: true, barges: true, open: func(w *worker) (step, error) {
	h, hotelErr := openHotel(w.Segment)
	var vacant *shmsync.Cond
	vacant, err := shmsync.OpenCond(w.Segment, "vacant", deskFor{h, 0, func() { vacant.Broadcast() }})
	return func(a *actor) error {
		wake := vacant.Signal
		if a.chance(16) {
			wake = vacant.Broadcast
		}
		return h.stay(a, 0, func() error { return vacant.Wait(a.ctx) }, wake)
	}, cmp.Or(hotelErr, err)
}})

// Several rooms are handed on through a SleepTable, each on a channel of its own.
var _ = register(scenario{name: "sleeptable", drains: true, barges: true, open: func(w *worker) (step, error) {
	h, hotelErr := openHotel(w.Segment)
	table, err := shmsync.OpenSleepTable(w.Segment, "sleepers")
	return func(a *actor) error {
		room := a.IntN(len(h.rooms))
		channel := [...]uint64{0, 34, 1}[room] // the first two share a bucket
		wake := func() { table.Wakeup(channel) }
		return h.stay(a, room, func() error { return table.Sleep(a.ctx, channel, deskFor{h, room, wake}) }, wake)
	}, cmp.Or(hotelErr, err)
}})

type hotel struct {
	*waitq.Segment
	desk  *shmsync.Mutex
	rooms *[3]waitq.PeerID // each one's guest, under desk
}

func openHotel(s *waitq.Segment) (hotel, error) {
	desk, deskErr := shmsync.OpenMutex(s, "desk")
	rooms, err := waitq.Var[[3]waitq.PeerID](s, "rooms")
	return hotel{s, desk, rooms}, cmp.Or(deskErr, err)
}

// deskFor is the desk as one room's sleepers unlock it, once they are queued. A
// guest that has gone since they last looked did not wake them, so this does.
type deskFor struct {
	hotel
	room int
	wake func()
}

func (d deskFor) Lock(ctx context.Context) error { return d.desk.Lock(ctx) }

func (d deskFor) Unlock() {
	if !d.Alive(d.rooms[d.room]) {
		d.wake()
	}
	d.desk.Unlock()
}

func (h hotel) stay(a *actor, room int, sleep func() error, wake func()) error {
	guest := &h.rooms[room]
	err := h.desk.Lock(a.ctx)
	if err != nil {
		return err
	}
	for err == nil && h.Alive(*guest) {
		err = sleep()
	}
	if err == nil {
		*guest = h.Self()
	}
	if h.desk.Unlock(); err != nil { // it panics unless sleep returned with the lock
		return err
	}
	a.dawdle()
	if err := h.desk.Lock(context.Background()); err != nil {
		return err
	}
	last := *guest
	*guest = 0
	h.desk.Unlock()
	wake()
	if last != h.Self() {
		return fmt.Errorf("live peer %d was robbed of its room by peer %d", h.Self(), last)
	}
	return nil
}
