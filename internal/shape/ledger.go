package shape

import (
	"iter"
	"math"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
)

// Slots is the length of a table that has a record for each [waitq.PeerID.Slot].
const Slots = layout.MaxPeers

// PeerWord is an atomic word that holds a peer, or zero.
type PeerWord = layout.Word64[waitq.PeerID]

// Extent says how far a table of Slots records has ever been used, which keeps a scan short.
type Extent struct{ slots layout.Word64[uint64] }

// Cover comes before the first use of id's record.
func (e *Extent) Cover(id waitq.PeerID) { e.slots.Raise(uint64(id.Slot()) + 1) }

// Len is at most Slots, even after damage.
func (e *Extent) Len() int { return int(min(e.slots.Load(), Slots)) }

// LineOf returns what a Head is made of, so that a gate can see who is in line.
func LineOf(h *waitq.Head) *layout.Head { return (*layout.Head)(unsafe.Pointer(h)) }

// HeadOf is the opposite of [LineOf].
func HeadOf(h *layout.Head) *waitq.Head { return (*waitq.Head)(unsafe.Pointer(h)) }

// Ledger records how much each peer holds. Only that peer changes
// its count, so there is nothing to repair: a dead peer's does not count.
type Ledger struct {
	Used     Extent
	Light    layout.Word32[layout.Flag] // some peer gives back its First without a fence
	_        [52]byte
	Accounts [Slots]Account
}

// Account is one slot's record in a Ledger.
type Account struct {
	Owner PeerWord
	Held  atomic.Int64          // apart from First
	Lease atomic.Int64          // a Semaphore's: how high Total may go without the gate
	First layout.Word64[uint64] // one more unit, or none
}

// Total returns what the owner holds. A unit can pass from Held
// to First but never back, so reading in that order misses none.
func (a *Account) Total() int64 {
	held := a.Held.Load()
	if a.First.Load() != 0 && held < math.MaxInt64 {
		held++
	}
	return held
}

// Room returns how much of the lease is unused. It is negative if the owner has gone beyond it.
func (a *Account) Room() int64 {
	held, first := a.Held.Load(), int64(a.First.Load()&1)
	return a.Lease.Load() - held - first
}

// account interleaves the table's halves, so that neighbouring slots share no cache line.
func (l *Ledger) account(slot int) *Account { return &l.Accounts[slot%(Slots/2)*2+slot/(Slots/2)] }

// enrolling keeps one of a peer's handles from clearing the account that another has begun to use.
var enrolling sync.Mutex

// Enrol returns the account of self, cleared of what the slot's last peer held.
func (l *Ledger) Enrol(self waitq.PeerID) *Account {
	enrolling.Lock()
	defer enrolling.Unlock()
	a := l.account(self.Slot())
	if a.Owner.Load() != self {
		l.Used.Cover(self)
		a.Held.Store(0)
		a.First.Store(0)
		a.Lease.Store(0)
		killpoint.At("ledger/cleared")
		a.Owner.Store(self)
		killpoint.At("ledger/enrolled")
	}
	return a
}

// All yields each account, and its owner as read before the caller looks at the rest. Enrol
// stores the owner last, so a live peer is never charged with what the slot's last peer held.
func (l *Ledger) All() iter.Seq2[waitq.PeerID, *Account] {
	return func(yield func(waitq.PeerID, *Account) bool) {
		for slot := range l.Used.Len() {
			if a := l.account(slot); !yield(a.Owner.Load(), a) {
				return
			}
		}
	}
}

// Holding is how much one peer holds.
type Holding struct {
	Peer  waitq.PeerID
	Count int64
}

func (l *Ledger) holdings() (all []Holding) {
	for owner, a := range l.All() {
		if held := a.Total(); held > 0 {
			all = append(all, Holding{owner, held})
		}
	}
	return all
}
