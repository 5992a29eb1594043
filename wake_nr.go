package waitq

import (
	"math"
	"runtime"
	"time"

	"github.com/waitq/waitq/asm"
	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/futex"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/sleep"
)

// All is the count that wakes every waiter.
const All = math.MaxInt32

const (
	// wakePatience is how long a call without a context waits for the queue's lock. A mark can add fence.Settle.
	wakePatience = 30 * time.Millisecond
	// passOnPatience is the same for a leaving waiter, whose deadline may have passed.
	passOnPatience = 5 * time.Millisecond
)

// A WakeOption changes whom a wake wakes, or how. The zero value does nothing.
// A waiter must pass every filter; one that does not uses up none of the count.
type WakeOption struct {
	pick          func(Waiter) bool
	mask          uint64
	masked        bool
	interruptible bool
	sync          bool
}

// OnlyInterruptible passes over [Uninterruptible] waiters.
func OnlyInterruptible() WakeOption { return WakeOption{interruptible: true} }

// Matching passes over waiters whose [Key] shares no bit with mask.
func Matching(mask uint64) WakeOption { return WakeOption{masked: true, mask: mask} }

// Where passes over waiters for which pick returns false.
// It runs under the queue's lock, so it must not call the queue.
func Where(pick func(Waiter) bool) WakeOption { return WakeOption{pick: pick} }

// Sync makes the waker yield, so that those it has woken can run at once.
func Sync() WakeOption { return WakeOption{sync: true} }

func (o *WakeOption) filters() bool { return o.pick != nil || o.masked || o.interruptible }

func (o *WakeOption) admits(w Waiter) bool {
	return (!o.interruptible || w.Interruptible) && (!o.masked || w.Key&o.mask != 0) && (o.pick == nil || o.pick(w))
}

// Wake wakes every ordinary waiter and the oldest exclusive one, and returns how many it woke.
//
// It fences first, so the woken see every earlier store. Wake-ups are not stored, and a waiter
// that is already woken does not count. If the queue's lock stays held, Wake returns 0 within
// 50 ms, and the lock's release makes every waiter test its condition.
func (q *Queue) Wake(opts ...WakeOption) int { return q.wake(1, opts) }

// WakeN is [Queue.Wake] for n exclusive waiters. Zero is none of them, where in Linux it is all.
// It panics if n is negative.
func (q *Queue) WakeN(n int, opts ...WakeOption) int {
	if n < 0 {
		q.misuse("WakeN with a negative count")
	}
	return q.wake(n, opts)
}

// WakeAll is [Queue.Wake] for every waiter.
func (q *Queue) WakeAll(opts ...WakeOption) int { return q.wake(All, opts) }

// WakeLocked is [Queue.WakeN] for a caller that holds the queue's lock.
func (q *Queue) WakeLocked(n int, opts ...WakeOption) int {
	if n < 0 {
		q.misuse("WakeLocked with a negative count")
	}
	q.lock.Race.Release()
	asm.Fence() // K2: a waiter arms itself again without the lock
	if !q.requireLock("WakeLocked") || q.lock.Head.Count.Load() == 0 {
		return 0
	}
	return q.wakeSlow(n, opts, true)
}

// wake is the waker's half of the handshake in [arm].
func (q *Queue) wake(n int, opts []WakeOption) int {
	q.lock.Race.Release()
	asm.Fence() // K2
	if q.lock.Head.Count.Load() == 0 {
		return 0
	}
	return q.wakeSlow(n, opts, false)
}

func (q *Queue) wakeSlow(n int, opts []WakeOption, locked bool) (woken int) {
	if q.lock.Err() != nil || q.noneArmed() {
		return 0
	}
	if !locked && !q.lockOrMark() {
		return 0
	}
	filtered, sync := false, false
	for i := range opts {
		filtered, sync = filtered || opts[i].filters(), sync || opts[i].sync
	}
	if !filtered {
		opts = nil
	}
	r := sleep.Rousal{View: q.lock.View, All: n >= All}
	// Deferred, so that a panic in a filter leaves the queue sound.
	defer func() {
		if !locked {
			q.lock.Release()
		}
		r.Flush()
		if sync && woken > 0 {
			runtime.Gosched()
			futex.Yield()
		}
	}()
	woken = q.choose(&q.lock.Head.Ordinary, All, opts, &r)
	// The broadcast word wakes every sleeper, so it serves only when all of them are chosen.
	if !filtered && (n >= All || woken > 1 && q.lock.Head.Exclusive.First.Load() == 0) {
		r.Broadcast = q.lock.Head
	}
	woken += q.choose(&q.lock.Head.Exclusive, n, opts, &r)
	q.lock.Purge()
	return woken
}

// lockOrMark takes the lock for a wake, or else sees that its release makes every waiter test again.
func (q *Queue) lockOrMark() (locked bool) {
	// An earlier mark says that the holder has stalled, and a call that wakes twice must not wait twice
	// for it. The mark is cleared before the waiters are poked, so it serves this wake as well.
	if q.lock.Head.Attention.Load()&layout.Retest != 0 {
		if locked = q.lock.Take(q.lock.OwnHold()); !locked {
			q.lock.Ensure(layout.Retest)
		}
	} else if locked = q.lock.lockBriefly(wakePatience); !locked {
		q.lock.Mem.Header.Count(layout.EventMark)
		q.lock.Request(layout.Retest)
	}
	return locked
}

// noneArmed says, without the lock, that every waiter has been woken already and has not yet run.
// That is K3 too: a waiter that links or arms itself sets a cursor or Rewind before its fence.
// Rewind is read first because it is cleared last, and Edits shows a rebuild, which empties the cursors.
func (q *Queue) noneArmed() bool {
	h := q.lock.Head
	edits := h.Edits.Load()
	untidy := h.Attention.Load()&layout.Tidy != 0 // the holder who owes that may have gone
	return !untidy && edits%2 == 0 && h.Rewind.Load() == layout.No &&
		h.Ordinary.Cursor.Load() == 0 && h.Exclusive.Cursor.Load() == 0 && h.Edits.Load() == edits
}

// choose is the one wake loop (K3). It marks the n oldest armed entries of a chain that pass filters.
func (q *Queue) choose(chain *layout.Chain, n int, filters []WakeOption, r *sleep.Rousal) (chosen int) {
	h := q.lock.Head
	if h.Rewind.Load() != layout.No {
		h.Ordinary.Cursor.Put(h.Ordinary.First.Load())
		h.Exclusive.Cursor.Put(h.Exclusive.First.Load())
		h.Rewind.Store(layout.No)
		killpoint.At("wake/rewound")
	}
	if n == 0 {
		return 0
	}
	// Woken entries keep their places. The cursor saves each wake from passing them all again.
	q.lock.Walk(chain.Cursor.Load(), func(e arena.Entry) bool {
		traits := e.Traits.Load()
		woke := offer(e, traits, filters, r)
		if woke {
			chosen++
		}
		switch state := e.State.Load(); {
		case state&layout.Waiting == 0 || woke && traits&layout.OneShot != 0:
			q.lock.Unlink(e)
		case !state.Armed(traits) && chain.Cursor.Load() == e.Ref:
			chain.Cursor.Put(e.Next.Load())
			killpoint.At("wake/advanced")
		}
		return chosen < n
	})
	return chosen
}

// offer gives e a wake-up, if it is armed and passes filters.
func offer(e arena.Entry, traits layout.Traits, filters []WakeOption, r *sleep.Rousal) bool {
	state, wakeUp := e.State.Load(), layout.Woken
	for i := range filters {
		if !state.Armed(traits) || !filters[i].admits(describeWaiter(state, traits, e.Key.Load())) {
			return false
		}
		wakeUp |= layout.Picked
	}
	return mark(e, traits, wakeUp, r)
}

// passOn gives a leaving waiter's n wake-ups to the next exclusive waiters. If
// a filter picked it, nobody knows who else would do, so every waiter tests again.
func (q *Queue) passOn(n int, picked bool, r *sleep.Rousal) {
	if n == 0 {
		return
	}
	q.lock.Race.Release()
	if picked {
		q.lock.WalkAll(func(e arena.Entry) { r.Poke(e) })
	} else if q.choose(&q.lock.Head.Exclusive, n, nil, r) == 0 {
		return
	}
	killpoint.At("wake/passed-on")
	q.lock.Mem.Header.Count(layout.EventPassOn)
}
