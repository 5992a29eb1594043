// Package liveness keeps the roster of a segment's peers, and tells when one has died.
//
// The verdict is a lock on one byte of the file, which the kernel drops only when every thread of
// the peer's process has ended. The hint, which says when to ask for a verdict, is a robust
// futex list: it comes earlier, and may be wrong towards death.
package liveness

import (
	"bytes"
	"encoding/binary"
	"errors"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
)

// ErrFull is the ErrNoSpace that retiring dead peers may cure.
var ErrFull = fault.Passing(fault.NoSpacef("it already has %d peers", layout.MaxPeers))

// Roster is the peers of one segment.
type Roster struct {
	File *shm.File
	Mem  *shm.Mapping
}

// Claim takes a new identity, its lock and the lowest free seat. The peer is not yet alive.
func (r Roster) Claim() (layout.PeerID, error) {
	h := r.Mem.Header
	var serial uint64
	for serial == 0 {
		if last := h.Births.Load(); last >= layout.MaxSerial {
			return 0, fault.NoSpacef("all %d peer IDs have been used", uint64(layout.MaxSerial))
		} else if h.Births.CompareAndSwap(last, last+1) {
			serial = last + 1
		}
	}
	// The lock comes first, so that a seat without one is certainly a dead peer's.
	if _, err := r.File.Fcntl(unix.F_OFD_SETLK, unix.F_WRLCK, int64(serial), 1); errors.Is(err, unix.EAGAIN) {
		return 0, fault.Corruptf("new peer %d is locked already: the count of peers is damaged, or another program has locked the file", serial)
	} else if err != nil {
		return 0, err
	}
	killpoint.At("join/locked")
	for slot := range h.Seats {
		id := layout.NewPeerID(serial, slot)
		if h.Seats[slot].Load() == 0 && h.Seats[slot].CompareAndSwap(0, layout.Seat(id)|layout.Joining) {
			killpoint.At("join/seated")
			h.Announce(id)
			return id, nil
		}
	}
	return 0, ErrFull
}

// Introduce describes this process on the card of a peer that is joining.
func Introduce(m *shm.Mapping, heap shm.Allocator, id layout.PeerID) (*layout.Card, error) {
	if link := &m.Header.Cards[id.Slot()]; !HasCard(m.Header, id.Slot()) {
		err := heap.Lay(shm.SizeOf[layout.Card](), func(ref layout.Ref) error {
			card, err := shm.At[layout.Card](m, ref)
			if err != nil {
				return err
			}
			for {
				bar := link.Load()
				if card.Self.Store(ref ^ bar); link.CompareAndSwap(bar, ref) {
					return nil
				}
			}
		})
		if err != nil {
			return nil, err
		}
	}
	card, err := Card(m, id)
	if err != nil {
		return nil, err
	}
	card.Peer.Store(0)
	killpoint.At("join/carded")
	card.PID.Store(uint32(os.Getpid()))
	card.PIDSpace.Store(PIDSpace())
	command := make([]byte, 8*len(card.Command))
	copy(command, strings.Join(os.Args, " "))
	for i := range card.Command {
		card.Command[i].Store(binary.NativeEndian.Uint64(command[8*i:]))
	}
	card.Bell.Asleep.Store(0)
	card.Peer.Store(id)
	m.Header.BeginIndex(id)
	return card, nil
}

// Admit makes a joining peer alive. Its Life must be armed, and Joins changed, first.
func (r Roster) Admit(id layout.PeerID) {
	r.Mem.Header.Seats[id.Slot()].Store(layout.Seat(id))
	killpoint.At("join/alive")
}

// Card returns the card of a peer's slot.
func Card(m *shm.Mapping, id layout.PeerID) (*layout.Card, error) {
	ref := m.Header.Cards[id.Slot()].Load()
	card, err := shm.At[layout.Card](m, ref)
	if errors.Is(err, fault.ErrCorrupt) || err == nil && card.Self.Load()^ref > layout.BarredForNow {
		return nil, fault.Corruptf("the card of slot %d is damaged", id.Slot())
	}
	return card, err
}

// PIDSpace identifies this process's PID namespace, or is zero if that is unknown.
func PIDSpace() uint64 {
	var st unix.Stat_t
	_ = unix.Stat("/proc/self/ns/pid", &st)
	return st.Ino
}

// Peer describes a peer.
type Peer struct {
	ID       layout.PeerID
	PID      int
	PIDSpace uint64
	Command  string
}

// Describe reads a peer's card, which is known until another peer takes the slot.
func Describe(m *shm.Mapping, id layout.PeerID) (p Peer, known bool, err error) {
	card, err := Card(m, id)
	if err != nil {
		return p, false, err
	}
	var command []byte
	for i := range card.Command {
		command = binary.NativeEndian.AppendUint64(command, card.Command[i].Load())
	}
	p = Peer{id, int(card.PID.Load()), card.PIDSpace.Load(), string(bytes.TrimRight(command, "\x00"))}
	return p, card.Peer.Load() == id, nil
}

// Peers returns the peers that are alive, by slot.
func Peers(m *shm.Mapping) (peers []Peer, err error) {
	for slot := range m.Header.Seats {
		id := m.Header.Seats[slot].Load().Peer()
		if !m.Header.Alive(id) {
			continue
		}
		p, known, err := Describe(m, id)
		if err != nil {
			return nil, err
		}
		if known {
			peers = append(peers, p)
		}
	}
	return peers, nil
}
