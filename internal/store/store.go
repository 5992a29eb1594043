// Package store is one peer's objects: it opens, creates, releases and deletes them, and frees what peers leave behind.
//
// A segment starts as earlier releases know it, and they may share it. Openings are recorded from the
// start, where those do not look. The first call that needs to free an object's memory seals it (seal.go).
package store

import (
	"sync"
	"sync/atomic"

	"github.com/waitq/waitq/internal/directory"
	"github.com/waitq/waitq/internal/heap"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/liveness"
	"github.com/waitq/waitq/internal/peer"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/txn"
)

// Of returns the store of a *waitq.Segment, for the packages above the root, which sets it.
var Of func(segment interface{ Path() string }) *Store

// Host is what a store needs of its segment.
type Host struct {
	View      *peer.View
	File      *shm.File
	Temporary bool                     // what this peer creates is
	Gone      func(layout.PeerID) bool // asks for the verdict; it must be called with no lock held
	Forget    func(shm.Extent)         // drops what the peer remembers of memory that it has released
	Expect    func(waits int) error    // keeps entries for so many more
}

// Store is safe for concurrent use. Its locks come in this order: rationing, a hand for objects, mu, the hand for records, the writer.
type Store struct {
	host    Host
	view    *peer.View
	mem     *shm.Mapping
	books   *layout.Books
	heap    *heap.Heap
	creator *directory.Creator

	enrolling sync.Mutex
	enrolled  atomic.Bool

	mu          sync.Mutex
	open        map[name]*Opening
	unrecorded  int // openings that the segment does not know of
	temporaries int // at least as many as the segment takes this peer to have open

	rationing sync.Mutex

	strays   strays
	visitors vigil
	chores   chores
}

// name is an object's name, among users' or among the hidden.
type name struct {
	text   string
	hidden bool
}

// New returns the store of a peer that is about to join.
func New(host Host) *Store {
	return &Store{host: host, view: host.View, mem: host.View.Mem, books: &host.View.Mem.Header.Books, open: map[name]*Opening{}}
}

// Begin is for the watcher, once the peer has its seat.
func (s *Store) Begin() {
	s.heap = heap.New(s.mem, s.view.Self, s.view.Err, &s.view.Sleepers)
	s.creator = directory.NewCreator(s.mem, s.view.Self)
	s.view.Heap = s.heap
}

// Label returns how errors name the segment.
func (s *Store) Label() string { return s.view.Label }

// File returns the peer's file.
func (s *Store) File() *shm.File { return s.host.File }

// Mem returns the callers' mapping.
func (s *Store) Mem() *shm.Mapping { return s.mem }

// Writer returns what runs the peer's transactions. It can commit once a temporary object or an annex has been had.
func (s *Store) Writer() *txn.Writer { return s.heap.Writer }

// Err returns why the peer can do no more, or nil.
func (s *Store) Err() error { return s.view.Err() }

// Fail is for a transaction that the peer cannot do without. If that lacked addresses, the peer ends as by a death, which the others survive.
func (s *Store) Fail(err error) { s.view.Report(err) }

// Explain turns an error of the store or its writer into the caller's, and remembers damage.
func (s *Store) Explain(err error) error { return s.view.Explain(err) }

// Expect has the peer keep entries for so many more waits, or fewer. They count even if there was no room.
func (s *Store) Expect(waits int) error { return s.host.Expect(waits) }

func (s *Store) slot() int { return s.view.Self.Slot() }

func (s *Store) life() *layout.Life { return &s.mem.Header.Lives[s.slot()] }

func (s *Store) roster() liveness.Roster { return liveness.Roster{File: s.host.File, Mem: s.mem} }

// WaiterSpare is what memory for a wait leaves free, in place of [shm.Headroom].
const WaiterSpare = shm.Headroom / 4

// The hands. One that is filling a large object must not hold up the peer's other calls.
const (
	recordHand = iota
	smallHand
	largeHand
)

// hand returns one, locked.
func (s *Store) hand(which int) *heap.Hand {
	h := &s.heap.Hands[which]
	h.Lock()
	return h
}

func (s *Store) handFor(size layout.Offset) *heap.Hand {
	if size < heap.Large {
		return s.hand(smallHand)
	}
	return s.hand(largeHand)
}
