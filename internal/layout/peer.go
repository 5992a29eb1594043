package layout

import "sync/atomic"

const (
	// MaxPeers is the number of slots.
	MaxPeers = 1024
	// MaxSerial is the number of peers that a segment can have in its life.
	MaxSerial = 1<<(peerBits-slotBits) - 1

	slotBits = 12
	peerBits = 52
)

// PeerID is a serial number, which is never reused, above a slot number.
type PeerID uint64

// NewPeerID joins a serial and a slot.
func NewPeerID(serial uint64, slot int) PeerID { return PeerID(serial<<slotBits | uint64(slot)) }

// Slot is below MaxPeers, even for a damaged id.
func (id PeerID) Slot() int { return int(id % MaxPeers) }

// Serial is also the byte of the file that the peer keeps locked.
func (id PeerID) Serial() uint64 { return uint64(id) % (1 << peerBits) >> slotBits }

// Seat is the state of a slot:
//
//	0            free
//	id|Joining   claimed by a peer that is not yet alive
//	id           alive
//	id|Gone      closed or dead, and the waiters are being told
type Seat uint64

// The flags of a Seat.
const (
	Joining Seat = 1 << (56 + iota)
	Gone
)

// Peer returns whose seat it is.
func (s Seat) Peer() PeerID { return PeerID(s &^ (Joining | Gone)) }

// Alive says whether id has joined and not gone.
func (h *Header) Alive(id PeerID) bool {
	return h.Seats[id.Slot()].Load() == Seat(id) && id != 0 && id < 1<<peerBits
}

// Seated returns how many slots are taken.
func (h *Header) Seated() (n int) {
	for slot := range h.Seats {
		if h.Seats[slot].Load() != 0 {
			n++
		}
	}
	return n
}

// Lanes is the number of words in a Life.
const Lanes = 8

// Life is a slot's robust futex words, which all hold the ID of one thread of its peer. When that
// thread dies, the kernel flags each word and wakes one sleeper on each. Notes lie between the words.
type Life [Lanes]struct {
	Word atomic.Uint32
	note Word32[uint32]
}

// Round counts the periods of the host's monotonic clock in which peers look for deaths.
type Round uint32

// Seen is the Round in which a patrol last found the slot's peer alive.
func (l *Life) Seen() *Word32[uint32] { return &l[0].note }

// Busy is the Ref of the first block in the peer's chain of those that have entries in use.
func (l *Life) Busy() *Word32[uint32] { return &l[1].note }

// indexer names the slot's latest peer that keeps Busy and answers CallListed. A peer of the first release does neither.
func (l *Life) indexer() *Word32[uint32] { return &l[2].note }

func indexMark(id PeerID) uint32 { return uint32(id.Serial()) | 1<<31 }

// BeginIndex says, before it is alive, that a peer is [Header.Indexed].
func (h *Header) BeginIndex(id PeerID) {
	h.Lives[id.Slot()].Busy().Store(0)
	h.Lives[id.Slot()].indexer().Store(indexMark(id))
}

// Indexed says whether a peer keeps [Life.Busy] and answers [CallListed].
func (h *Header) Indexed(id PeerID) bool { return h.Lives[id.Slot()].indexer().Load() == indexMark(id) }

// Desk is the Ref of the slot's [Desk], if it has one.
func (l *Life) Desk() *Word32[uint32] { return &l[3].note }

// Badge names the slot's latest peer that records its openings. The notes from here on are only that peer's.
func (l *Life) Badge() *Word32[uint32] { return &l[4].note }

// Visits counts the peer's calls that follow links without a lock, into memory that may be about to be freed.
func (l *Life) Visits() *Word32[uint32] { return &l[5].note }

// Visit is what one adds to [Life.Visits]. The two kinds are counted apart so that a peer that is
// stopped in an everyday call keeps no object from being freed. Earlier releases count all as HeadVisits.
type Visit uint32

// The kinds of visit, and the bits that count them.
const (
	HeadVisit  Visit = 1       // a retirer's, which also follows entries into objects that it has not opened
	EntryVisit Visit = 1 << 12 // to entries, and their blocks

	HeadVisits = EntryVisit - 1
	AllVisits  = ^Visit(0)
)

// Loose counts the peer's calls that have memory which nothing in the segment accounts for.
func (l *Life) Loose() *Word32[uint32] { return &l[6].note }

// Building counts the peer's calls that are adding to the first directory.
func (l *Life) Building() *Word32[uint32] { return &l[7].note }

// The flags of a badge, above the low bits of a serial.
const (
	Crowded    = 1 << (28 + iota) // it has had more than one Block
	Enrolled                      // it, or an earlier peer of the slot, may still own the Desk
	Unrecorded                    // it had no room to record an opening, so it counts as using every lasting object
	badged
)

func badgeOf(id PeerID) uint32 { return uint32(id.Serial())%Crowded | badged }

// Announce gives a peer its badge, straight after its seat.
func (h *Header) Announce(id PeerID) {
	l := &h.Lives[id.Slot()]
	l.Visits().Store(0)
	l.Loose().Store(0)
	l.Building().Store(0)
	l.Badge().Store(badgeOf(id) | l.Badge().Load()&Enrolled)
}

// Badged says whether a peer records its openings. One of an earlier release does not.
func (h *Header) Badged(id PeerID) bool {
	return h.Lives[id.Slot()].Badge().Load()&^(Crowded|Enrolled|Unrecorded) == badgeOf(id)
}

// AnyUnbadged says whether a peer of an earlier release may have a seat.
func (h *Header) AnyUnbadged() bool {
	for slot := range h.Seats {
		if seat := h.Seats[slot].Load(); seat != 0 && !h.Badged(seat.Peer()) {
			return true
		}
	}
	return false
}

// Bar makes a card one that earlier releases take for damaged. It is
// xor-ed into Card.Self, and stands in Header.Cards for a card that has not been made.
type Bar = Ref

// The bars.
const (
	Unbarred Bar = iota
	BarredForGood
	BarredForNow
)

// Card holds the rest of what is known about a slot's peer. It stays with the slot.
type Card struct {
	Self    Word32[Ref]    // its own Ref, xor a Bar
	Block   Word32[Ref]    // a Block that the slot's last peer used
	Peer    Word64[PeerID] // whom PID, PIDSpace and Command describe; zero while they change
	Settled Word64[PeerID] // Peer, once it has retired every peer that died before it joined
	Relayed Word64[PeerID] // Peer, once the hint of its death has been passed round
	PID     atomic.Uint32
	_       uint32
	// PIDSpace is the inode of the PID namespace in which PID means something.
	PIDSpace atomic.Uint64
	_        [16]byte

	Command [24]atomic.Uint64 // the command line, cut short or padded with NUL bytes

	Bell Bell
}

// Bell wakes the waiters that a peer has parked in Go's scheduler.
type Bell struct {
	Rings  atomic.Uint32 // the futex word
	Asleep atomic.Uint32 // written only by the thread that answers
	_      [56]byte
	// Ready has bit Block.Ordinal%BellBits set for each block that has a ready entry.
	Ready [BellBits / 64]atomic.Uint64
}

// BellBits is the number of bits in Bell.Ready.
const BellBits = 1024
