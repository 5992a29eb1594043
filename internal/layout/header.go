// Package layout declares every structure of the segment file. docs/format.md lists them field by
// field, and a test pins their offsets: a released field never moves.
//
// Zero is a valid state of every field. Blank fields are reserved: written as zero, and never read.
package layout

import (
	"encoding/binary"
	"hash/crc32"
	"sync/atomic"
)

const (
	// Magic starts every segment.
	Magic = "\x89waitq\r\n"
	// Version is the format that this release reads and writes.
	Version = 1
	// KnownFeatures are the bits of Header.Required that this release understands.
	KnownFeatures = Sealing | Reclaiming

	// Line is the size of a cache line, and the unit of allocation.
	Line = 64
	// HeapStart is the size of the Header, after which everything else is allocated.
	HeapStart Offset = 84 << 10
	// SizeLimit is the largest segment in which a Ref reaches every line.
	SizeLimit Offset = Line << 32
)

// Offset is a place in the file, in bytes. Every peer maps another address, so links are offsets.
type Offset uint64

// Ref is the Offset of an allocation, in lines. Zero refers to nothing.
type Ref uint32

// Offset returns the place that r refers to.
func (r Ref) Offset() Offset { return Offset(r) * Line }

// Ref returns the line that o is in.
func (o Offset) Ref() Ref { return Ref(o / Line) }

// RoundUp returns the first multiple of unit from o on.
func (o Offset) RoundUp(unit Offset) Offset { return (o + unit - 1) / unit * unit }

// Features is a set of additions to the format.
type Features uint32

// The bits of Header.Required. Either keeps out the releases that never free memory.
const (
	Sealing    Features = 1 << iota // a peer is looking whether any is attached, and will take this back if so
	Reclaiming                      // it found none
)

// Label is the part of the Header that never changes.
type Label struct {
	Magic    [8]byte
	Version  uint32
	MaxPeers uint32
	MaxSize  Offset
	_        [36]byte
	Sum      uint32
}

// Checksum returns what Sum must be.
func (l *Label) Checksum() uint32 {
	b := binary.LittleEndian.AppendUint32(append(make([]byte, 0, 24), l.Magic[:]...), l.Version)
	b = binary.LittleEndian.AppendUint32(b, l.MaxPeers)
	return crc32.ChecksumIEEE(binary.LittleEndian.AppendUint64(b, uint64(l.MaxSize)))
}

// Header is the start of the file.
type Header struct {
	Label

	Required Word32[Features] // a release that does not know one of these must refuse the segment
	Optional Word32[Features] // a release may ignore these
	Size     Word64[Offset]   // the file has real pages up to here
	Top      Word64[Offset]   // allocated up to here; never above Size
	Blocks   Word32[Ref]      // the newest Block
	_        [36]byte

	Births atomic.Uint64 // the serial of the newest peer
	Exits  atomic.Uint64 // changes after each exit
	Joins  atomic.Uint32 // a futex word that changes with each arrival
	Alarm  atomic.Uint32 // a futex word that stays zero; every peer's watcher sleeps on it

	Patrolled Word32[Round] // the last round in which every verdict was asked for
	_         [100]byte

	ExitQueue Head
	Events    [32]atomic.Uint64 // indexed by Event
	Books     Books
	Roll      [RollRoots]Roll

	Names [NameRoots]Word32[Ref] // the roots of the first directory
	Cards [MaxPeers]Word32[Ref]
	Seats [MaxPeers]Word64[Seat]
	Lives [MaxPeers]Life
}

// Event is a rare path. The header counts them, for diagnosis only.
type Event int

// The events.
const (
	EventDeath    Event = iota // a dead peer was retired
	EventTakeover              // a queue's lock was taken from a peer that had gone
	EventRebuild               // a queue's links were rebuilt from its entries
	EventSkip                  // unclaimed turns at a queue's lock were skipped
	EventMark                  // a wake could not get the lock, and left a mark
	EventPassOn                // a leaving waiter passed an exclusive wake-up on
	EventAbandon               // a waiter left without the lock
	EventCount
)

func (e Event) String() string {
	return [EventCount]string{"death", "takeover", "rebuild", "skipped-turn", "mark", "pass-on", "abandon"}[e]
}

// Sealed says whether every peer, now and from now on, records its openings. Only then is an object's memory ever freed.
func (h *Header) Sealed() bool { return h.Books.Sealed.Load() != No }

// Count records one event.
func (h *Header) Count(e Event) { h.Events[e].Add(1) }
