// Package inspect looks into a segment from outside. It takes no lock and is
// no peer, so it neither waits for the peers under test nor helps them.
package inspect

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/liveness"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/verify"
)

// Segment is a read-only view.
type Segment struct {
	file *shm.File
	mem  *shm.Mapping
}

// Open maps the segment at path.
func Open(path string) (*Segment, error) {
	file, err := shm.Observe(path)
	if err != nil {
		return nil, err
	}
	mem, err := file.Map()
	if err != nil {
		file.Close()
		return nil, err
	}
	return &Segment{file, mem}, nil
}

// Close ends the view.
func (s *Segment) Close() {
	s.mem.Unmap()
	s.file.Close()
}

// Check is [waitq.Segment.Check].
func (s *Segment) Check() error { return verify.Segment(s.mem, nil) }

// Count returns how often a rare path has been taken.
func (s *Segment) Count(e layout.Event) uint64 { return s.mem.Header.Events[e].Load() }

// Bells returns how often the peers' bells have been rung for a waiter, or by a Close.
func (s *Segment) Bells() (rings uint64) {
	for slot := range s.mem.Header.Cards {
		if !liveness.HasCard(s.mem.Header, slot) {
			continue
		}
		if card, err := liveness.Card(s.mem, layout.NewPeerID(0, slot)); err == nil {
			rings += uint64(card.Bell.Rings.Load())
		}
	}
	return rings
}

// Births returns how many peers the segment has had.
func (s *Segment) Births() uint64 { return s.mem.Header.Births.Load() }

// Blocks returns how many blocks of entries there are.
func (s *Segment) Blocks() (n int, err error) {
	err = arena.Blocks(s.mem, func(*layout.Block) { n++ })
	return n, err
}

// Sleepers returns how many of a peer's calls are asleep with no reason to get up.
func (s *Segment) Sleepers(id waitq.PeerID) (n int, err error) {
	err = arena.Entries(s.mem, func(e arena.Entry) {
		state := e.State.Load()
		if state.Owner() == layout.PeerID(id) && state&layout.Bed != layout.Awake && !state.Roused() &&
			state&layout.Waiting != 0 && e.Traits.Load()&layout.Persistent == 0 {
			n++
		}
	})
	return n, err
}

// Alive is [waitq.Segment.Alive].
func (s *Segment) Alive(id waitq.PeerID) bool { return s.mem.Header.Alive(layout.PeerID(id)) }

// InLine says whether a call of a peer has its place: it is linked into a queue, or has a ticket that is yet to be served.
// A call that has only announced itself has none, and may be preempted for long. One in a busy process may never get to sleep.
func (s *Segment) InLine(id waitq.PeerID) bool {
	type ticket struct {
		lock   layout.Offset
		number layout.Ticket
	}
	var own []ticket
	placed, shown := false, map[ticket]int{}
	_ = arena.Entries(s.mem, func(e arena.Entry) { // damage is for Check to report
		entry := e.Read()
		if entry.State&layout.Waiting == 0 {
			return
		}
		t := ticket{entry.LockOf, layout.Ticket(entry.Order)}
		if shown[t]++; entry.State.Owner() == layout.PeerID(id) {
			placed = placed || entry.Queue != 0 || entry.State&layout.Bed != layout.Awake
			own = append(own, t)
		}
	})
	// Until an entry has a ticket it shows an old one, or the front's. The front moves Serving on before its entry goes.
	return placed || slices.ContainsFunc(own, func(t ticket) bool {
		head, err := s.mem.Head(t.lock)
		return t.lock != 0 && err == nil && shown[t] == 1 &&
			t.number.Ahead(head.Serving.Load()) >= 0 && head.Next.Load().Ahead(t.number) > 0
	})
}

// Parked says whether a process has a waiter, and a ticket holder, that sleeps without a thread.
func (s *Segment) Parked(pid int) (waiter, ticketHolder bool) {
	_ = arena.Entries(s.mem, func(e arena.Entry) { // damage is for Check to report
		entry := e.Read()
		if entry.State&layout.Waiting == 0 || entry.State&layout.Bed != layout.OnBell {
			return
		}
		if peer, _, _ := liveness.Describe(s.mem, entry.State.Owner()); peer.PID == pid {
			waiter, ticketHolder = waiter || entry.LockOf == 0, ticketHolder || entry.LockOf != 0
		}
	})
	return waiter, ticketHolder
}

// Holder watches for up to d for a live peer that holds the lock of
// a queue which has waiters. It returns that peer's process ID, or zero.
func (s *Segment) Holder(d time.Duration) (pid int) {
	heads := s.busyHeads()
	for start := time.Now(); len(heads) > 0 && time.Since(start) < d; {
		for _, head := range heads {
			if id := head.Owner.Load().Peer(); s.mem.Header.Alive(id) {
				peer, _, _ := liveness.Describe(s.mem, id) // zero will do
				return peer.PID
			}
		}
	}
	return 0
}

// busyHeads returns the queues in which, or for whose locks, somebody waits.
func (s *Segment) busyHeads() map[layout.Offset]*layout.Head {
	heads := map[layout.Offset]*layout.Head{}
	_ = arena.Entries(s.mem, func(e arena.Entry) { // damage is for Check to report
		if e.State.Load()&layout.Waiting == 0 {
			return
		}
		at := cmp.Or(e.Queue.Load(), e.LockOf.Load())
		if head, err := s.mem.Head(at); err == nil {
			heads[at] = head
		}
	})
	return heads
}

// Settled says whether every peer that died after it had joined has been retired.
func (s *Segment) Settled() bool {
	h := s.mem.Header
	for slot := range h.Seats {
		seat := h.Seats[slot].Load()
		if seat != 0 && seat&layout.Joining == 0 && liveness.Read(&h.Lives[slot], 0) == liveness.Failing {
			return false
		}
	}
	return true
}

// Leak reports an entry that still waits, or is linked where no purge is due to
// find it. It is for a segment that is Settled, and in which no call is running.
func (s *Segment) Leak() error {
	var leak error
	abandoned := map[layout.Offset]uint32{}
	err := arena.Entries(s.mem, func(e arena.Entry) {
		if entry := e.Read(); entry.State&layout.Waiting != 0 {
			leak = fmt.Errorf("leaked entry: %s", describe(entry))
		} else if entry.Queue != 0 {
			abandoned[entry.Queue]++
		}
	})
	for at, n := range abandoned {
		// Count is read after Stale, because a retirer's purge may still be running and lowers it first.
		if head, err := s.mem.Head(at); err == nil && head.Stale.Load() < min(n, head.Count.Load()) {
			leak = fmt.Errorf("leaked entry: queue %d links %d that are abandoned, and knows of %d", at, n, head.Stale.Load())
		}
	}
	return cmp.Or(err, leak)
}

// LeakOf reports an entry that still waits for a peer in which no call is running.
func (s *Segment) LeakOf(id waitq.PeerID) error {
	var leak error
	err := arena.Entries(s.mem, func(e arena.Entry) {
		if entry := e.Read(); entry.State&layout.Waiting != 0 && entry.State.Owner() == layout.PeerID(id) {
			leak = fmt.Errorf("leaked entry: %s", describe(entry))
		}
	})
	return cmp.Or(err, leak)
}

// Queued says whether a peer has a waiter that is linked into a queue.
func (s *Segment) Queued(id waitq.PeerID) (linked bool) {
	_ = arena.Entries(s.mem, func(e arena.Entry) { // damage is for Check to report
		entry := e.Read()
		linked = linked || entry.State&layout.Waiting != 0 && entry.State.Owner() == layout.PeerID(id) && entry.Queue != 0
	})
	return linked
}

// Dump prints every peer, its entries, and their queues.
func (s *Segment) Dump(w io.Writer) {
	h := s.mem.Header
	entries := map[layout.PeerID][]arena.Snapshot{}
	err := arena.Entries(s.mem, func(e arena.Entry) {
		if entry := e.Read(); entry.State&layout.Waiting != 0 {
			entries[entry.State.Owner()] = append(entries[entry.State.Owner()], entry)
		}
	})
	if err != nil {
		fmt.Fprintln(w, err)
	}
	for slot := range h.Seats {
		seat := h.Seats[slot].Load()
		if seat == 0 {
			continue
		}
		fmt.Fprintf(w, "peer %d: %s\n", seat.Peer(), s.describeSeat(seat))
		for _, entry := range entries[seat.Peer()] {
			fmt.Fprintf(w, "    %s\n", describe(entry))
		}
	}
	for at, head := range s.busyHeads() {
		fmt.Fprintf(w, "queue %d: holder %d, serving ticket %d of %d, hungry %d, attention %#b, %d linked, %d stale, edit %d\n",
			at, head.Owner.Load().Peer(), head.Serving.Load(), head.Next.Load(), head.Hungry.Load(),
			head.Attention.Load(), head.Count.Load(), head.Stale.Load(), head.Edits.Load())
	}
}

func (s *Segment) describeSeat(seat layout.Seat) string {
	id, state := seat.Peer(), "alive"
	switch {
	case seat&layout.Joining != 0:
		return "joining"
	case seat&layout.Gone != 0:
		state = "being retired"
	case liveness.Read(&s.mem.Header.Lives[id.Slot()], 0) == liveness.Failing:
		state = "dead, and not retired"
	case (liveness.Roster{File: s.file, Mem: s.mem}).Dead(id):
		state = "dead, and no hint was given"
	}
	if card, err := liveness.Card(s.mem, id); err == nil {
		state += fmt.Sprintf(", pid %d", card.PID.Load())
	}
	return state
}

var (
	beds = map[layout.State]string{
		layout.Awake: "awake", layout.OnWord: "asleep", layout.OnBroadcast: "asleep", layout.OnTurn: "asleep", layout.OnBell: "parked",
	}
	flags = []struct {
		bit  layout.State
		name string
	}{{layout.Woken, "woken"}, {layout.Held, "held"}, {layout.Picked, "picked"}, {layout.Spent, "spent"}, {layout.Poked, "poked"}}
)

func describe(e arena.Snapshot) string {
	words := []string{fmt.Sprintf("peer %d waits in queue %d at place %d", e.State.Owner(), e.Queue, e.Order)}
	if e.LockOf != 0 {
		words[0] = fmt.Sprintf("peer %d waits for the lock of queue %d with ticket %d", e.State.Owner(), e.LockOf, e.Order)
	}
	if e.Traits&layout.Exclusive != 0 {
		words = append(words, "exclusive")
	}
	for _, f := range flags {
		if e.State&f.bit != 0 {
			words = append(words, f.name)
		}
	}
	return strings.Join(append(words, beds[e.State&layout.Bed]), ", ")
}
