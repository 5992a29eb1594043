// Package peer is what the layers below the root know of an open segment: the memory, who they are, and whether that has ended.
package peer

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
)

// Peer is the private state of one open segment.
type Peer struct {
	failure atomic.Pointer[error]
	Label   string // how errors name the segment

	// Interrupt makes the peer's sleepers look at Err, which has just turned.
	Interrupt func()
	// Strand ends the peer, because a view cannot map a link that it must follow.
	Strand func(*View)
	// Heap is where the callers' view gets memory.
	Heap shm.Allocator
	// Chores has what other peers have left behind freed, soon and on another goroutine.
	Chores func()

	// Sleepers is read-locked around each futex sleep in the callers' view, from before the sleeper's last look
	// at Err. ShutOut waits on it, because nothing could wake a sleeper once its page was replaced. The heap uses it likewise.
	Sleepers sync.RWMutex
	// Calling counts the releases that have taken ticket holders' requests, and have yet to answer them.
	Calling atomic.Int32
}

// View is a peer together with one of its two mappings of the segment. Callers
// use one, which Close takes from under them; the watcher has the other.
type View struct {
	Mem  *shm.Mapping
	Self layout.PeerID
	*Peer
}

// Why a peer was shut out. Their addresses tell them from damage.
var (
	ByClose  = new(fault.ErrClosed)
	Stranded = new(fmt.Errorf("%w: %w: its process had no addresses left for other peers' waiters", fault.ErrClosed, fault.ErrNoSpace))
)

// Err returns nil, why the peer was shut out, or the first damage that was found.
func (p *Peer) Err() error {
	if err := p.failure.Load(); err != nil {
		return *err
	}
	return nil
}

// Closed says whether the peer has been shut out. Its callers' memory is then all zeros.
func (p *Peer) Closed() bool {
	failure := p.failure.Load()
	return failure == ByClose || failure == Stranded
}

// ShutOut ends the peer's waits, and takes the segment from under its callers, whose view v is.
func (v *View) ShutOut(why *error) error {
	v.failure.Store(why)
	v.Interrupt()
	v.Sleepers.Lock()
	defer v.Sleepers.Unlock()
	return v.Mem.Detach()
}

// BeginVisit comes before following links without a lock, to entries that nothing else keeps in
// place. Whoever frees such memory first unlinks it, and then sees each peer with no visit under way.
func (v *View) BeginVisit() { v.visit(uint32(layout.EntryVisit)) }

// EndVisit comes after the last use of what was found.
func (v *View) EndVisit() { v.visit(^uint32(layout.EntryVisit - 1)) }

// VisitHeads is a visit that may go on from entries to their heads.
func (v *View) VisitHeads(visit func()) {
	v.visit(uint32(layout.HeadVisit))
	visit()
	v.visit(^uint32(layout.HeadVisit - 1))
}

func (v *View) visit(change uint32) {
	if v.Self != 0 { // or else it has no seat yet, and uses a lock on the file
		v.Mem.Header.Lives[v.Self.Slot()].Visits().Add(change)
	}
}

// Labelled puts a segment's label before err.
func Labelled(label string, err error) error { return fmt.Errorf("waitq: %s: %w", label, err) }

// Explain turns a lower layer's error into the caller's, and remembers damage. After Close no such error means anything.
func (p *Peer) Explain(err error) error {
	err = Labelled(p.Label, err)
	if errors.Is(err, fault.ErrCorrupt) && p.failure.CompareAndSwap(nil, &err) {
		p.Interrupt()
	}
	if p.Closed() {
		return p.Err()
	}
	return err
}

// Report records a link that could not be followed, if err is not nil, for a caller that has no error to return.
func (v *View) Report(err error) {
	if errors.Is(err, fault.ErrNoSpace) {
		v.Strand(v)
	} else if err != nil {
		_ = v.Explain(err) // the caller will find it in Err
	}
}

// ReportUnlessFull is Report for an allocation that the caller can do without.
func (v *View) ReportUnlessFull(err error) {
	if !errors.Is(err, fault.ErrNoSpace) {
		v.Report(err)
	}
}

// HeadAt returns the head at an offset read from an entry, or nil if that is zero or damaged.
func (v *View) HeadAt(at layout.Offset) *layout.Head {
	if at == 0 {
		return nil
	}
	head, err := v.Mem.Head(at)
	v.Report(err)
	return head
}
