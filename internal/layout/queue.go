package layout

import "sync/atomic"

// Head is a wait queue: one line for its lock and one for its waiters.
type Head struct {
	Owner     Word64[Hold]
	Attention Word32[Attention]
	Hungry    Word32[Flag]   // a waiter must be overtaken no more, so newcomers take tickets
	Next      Word32[Ticket] // the next ticket to give out
	Serving   Word32[Ticket] // whose turn it is
	Turn      atomic.Uint32  // the futex word on which ticket holders of earlier releases sleep
	Died      Word32[Flag]   // Queue.OwnerDied
	Light     Word32[Flag]   // some peer releases the lock without a fence
	Yields    atomic.Uint32  // how many waits have given up their CPUs; only a hint
	Parked    Word32[Ticket] // the last ticket whose holder does not sleep on Turn; only a hint
	Brief     Word32[uint32] // see NoteHold
	_         [16]byte

	// Only the lock's holder writes the rest, apart from Stale, Rewind and Broadcast.
	Count     Word32[uint32] // linked entries, abandoned ones included
	Stale     Word32[uint32] // if not zero, at least as many as are abandoned
	Edits     Word32[uint32] // odd while the links are being changed
	Rewind    Word32[Flag]   // an entry before a Cursor has been armed again
	Broadcast atomic.Uint32  // the futex word of wake-all
	_         uint32
	Order     Word64[uint64] // the Order of the newest entry
	Ordinary  Chain
	Exclusive Chain
	_         [8]byte
}

// NoteHold keeps a score of how long the lock's holds last. Only speed and order depend on it, so racing notes may be lost.
// One long hold in five keeps it down, since a holder that loses its CPU makes a short one look long.
func (h *Head) NoteHold(brief bool) {
	old := min(h.Brief.Load(), 32)
	score := max(old, 4) - 4
	if brief {
		score = min(old+1, 32)
	}
	if score != old {
		h.Brief.Put(score)
	}
}

// HoldsAreBrief reads that score.
func (h *Head) HoldsAreBrief() bool { return h.Brief.Load() >= 8 }

// ChainOf returns the chain for an entry with traits t.
func (h *Head) ChainOf(t Traits) *Chain {
	if t&Exclusive != 0 {
		return &h.Exclusive
	}
	return &h.Ordinary
}

// Chain is a doubly linked list of entries, oldest first.
type Chain struct {
	First, Last Word32[Ref]
	Cursor      Word32[Ref] // unless Head.Rewind is set, no entry before this one is armed
}

// Ticket is a place in the line for a queue's lock. It wraps round.
type Ticket uint32

// Ahead returns how many tickets come before t, when it is serving's turn.
func (t Ticket) Ahead(serving Ticket) int { return int(int32(t - serving)) }

// Bits returns the futex bits that reach a holder of t on Head.Turn: its own, and that of all whose turn has come.
func (t Ticket) Bits() uint32 { return 1<<(t%31) | 1<<31 }

// Awaits is what a ticket holder sleeps for, in its entry's Key.
type Awaits = uint64

// The values of Awaits.
const (
	AwaitsRelease Awaits = iota // it has asked the lock's holder for a call; earlier releases leave Key so
	AwaitsTurn                  // it keeps its own time, and wants a call only at the front
	AwaitsAtRest                // the same, but it will not look for a while unless it is told that the line has stalled
)

// Flag is a boolean word.
type Flag uint32

// The values of a Flag.
const (
	No Flag = iota
	Yes
)

// Hold says who has a queue's lock:
//
//	0            nobody
//	id           that peer, for a moment, inside a wait or a wake
//	id|UserHold  that peer, between its Lock and Unlock
type Hold uint64

// UserHold is the flag of a Hold.
const UserHold Hold = 1 << 56

// Peer returns the holder.
func (h Hold) Peer() PeerID { return PeerID(h &^ UserHold) }

// Attention is the work that waits for the release of a queue's lock. A bit may be set
// needlessly, but is never missing.
type Attention uint32

// The bits of Attention.
const (
	CallNext   Attention = 1 << iota // wake the ticket holder whose turn it is
	CallAll                          // wake every ticket holder that sleeps on Turn
	CallParked                       // wake every other that awaits the release, by a search
	Tidy                             // look at Stale
	Retest                           // the mark of a wake that gave up: poke every waiter
	Retesting                        // a holder has taken that mark, and has not finished
	CallListed                       // the same, for those that are on the Roll

	Calls = CallNext | CallAll | CallParked | CallListed
)

// BlockEntries is the number of entries in a Block.
const BlockEntries = 63

// Culled is the Ordinal of a block that is on its way back to the heap, and must not be adopted.
const Culled = 1<<32 - 1

// Block is a batch of one peer's entries. When that peer has gone, another may adopt it.
type Block struct {
	Self     Ref
	Next     Word32[Ref] // the next older block
	Owner    Word64[PeerID]
	Ordinal  Word32[uint32] // the owner's number for it
	Used     Word32[uint32] // entries from this index on have never been used
	Ready    atomic.Uint64  // one bit for each entry that the owner's Bell was rung for
	Told     Word64[PeerID] // a peer of whose exit these entries have been told
	NextBusy Word32[Ref]    // the next in its owner's chain from Life.Busy
	_        [20]byte

	Entries [BlockEntries]Entry
}

// Entry is one waiter. Queue and Order are the truth about who is queued where;
// Prev, Next and a Head's Count and chains are an index that can be rebuilt from them.
type Entry struct {
	State  Word64[State]  // its low half is the futex word
	Queue  Word64[Offset] // the Head that it is linked to; written only under that Head's lock
	Order  Word64[uint64] // its place there; for a ticket holder, the ticket
	Key    Word64[uint64]
	Since  Word64[uint64] // the clock.Time at which the wait began
	LockOf Word64[Offset] // the Head whose lock it waits for, if it is not a queue's waiter
	Prev   Word32[Ref]
	Next   Word32[Ref]
	Traits Word32[Traits]
	Block  Ref // the block that it is in
}

// Ticket returns the Order of a ticket holder.
func (e *Entry) Ticket() Ticket { return Ticket(e.Order.Load()) }

// Traits is how an entry waits.
type Traits uint32

// The bits of Traits.
const (
	Exclusive       Traits = 1 << iota
	Uninterruptible        // passed over by OnlyInterruptible
	WatchExits             // poked when a peer closes, not only when one dies
	OneShot                // unlinked by the wake that chooses it
	Persistent             // armed at all times
	Aloof                  // a ticket holder that a Close need poke only if it may owe a call
)

// watchedShift is where Traits has 1 + the only slot for which WatchExits holds, or zero for all.
const watchedShift = 16

// Watching returns WatchExits for one peer. Earlier releases take it for all.
func Watching(id PeerID) Traits { return WatchExits | Traits(id.Slot()+1)<<watchedShift }

// Watches says whether a peer's Close must poke the entry.
func (t Traits) Watches(id PeerID) bool {
	return t&WatchExits != 0 && (t>>watchedShift == 0 || t>>watchedShift == Watching(id)>>watchedShift)
}

// With returns the traits of both. Two that watch different peers watch all.
func (t Traits) With(u Traits) Traits {
	if t&u&WatchExits != 0 && t>>watchedShift != u>>watchedShift {
		return (t | u) % (1 << watchedShift)
	}
	return t | u
}

// State is an entry's owner and what has happened to it. The owner is in the same word so
// that a late compare-and-swap fails once another peer has adopted the entry.
//
//	bit      meaning                                             set by   cleared by
//	Waiting  it is a waiter; if linked without this, abandoned   owner    owner, or its retirer
//	Woken    a wake chose it, and its owner has not yet looked   waker    owner
//	Held     the owner has that wake-up, and has not used it     owner    owner
//	Picked   passing it on must poke all: a filter chose it      either   owner
//	Spent    its wake-up is used, and it is not yet armed again  owner    owner
//	Poked    test again: an exit, a mark or a ticket's call      anyone   owner
//	Stirred  look at the context and the segment, but not cond   owner    owner
//	Bed      where the owner sleeps                              owner    owner
//
// A waker leaves Bed alone, so that whoever finds it beside Woken or Poked can repeat the futex
// call of a peer that went before it made it.
type State uint64

// The bits of a State.
const (
	Waiting State = 1 << iota
	Woken
	Held
	Picked
	Spent
	Poked
	Stirred

	bedShift   = 8
	ownerShift = 12
)

// The places where an entry's owner can sleep.
const (
	Awake       State = iota << bedShift
	OnWord            // on the entry's word
	OnBroadcast       // on that and on Head.Broadcast
	OnTurn            // on Head.Turn, in earlier releases
	OnBell            // parked behind its peer's Bell

	Bed State = 7 << bedShift
)

// WaitingState returns the state in which a wait of id begins.
func WaitingState(id PeerID) State { return State(id)<<ownerShift | Waiting }

// Owner returns the peer that last used the entry.
func (s State) Owner() PeerID { return PeerID(s >> ownerShift) }

// Armed says whether a wake can choose an entry with traits t.
func (s State) Armed(t Traits) bool {
	return s&Waiting != 0 && (s&(Woken|Spent) == 0 || t&Persistent != 0)
}

// Roused says whether the owner has a reason to test its condition.
func (s State) Roused() bool { return s&(Woken|Poked|Spent) != 0 }

// Owed returns how many wake-ups the owner has received and not used.
func (s State) Owed() int { return int(s&Woken/Woken + s&Held/Held) }
