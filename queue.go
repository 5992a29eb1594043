package waitq

import (
	"fmt"
	"runtime"
	"sync"

	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/burst"
	"github.com/waitq/waitq/internal/fence"
	"github.com/waitq/waitq/internal/layout"
)

// Queue is one peer's handle on a wait queue.
type Queue struct {
	lock     spinlock    // with the list that it guards
	userHold layout.Hold // what the lock's word holds between Lock and Unlock

	light fence.Light // whether Unlock needs its fence
	burst burst.Burst
	name  func() string // for messages
	_     [0]sync.Mutex // go vet reports a copy
}

// Len returns the number of waiters now queued. It never blocks. A wait
// is queued only after it has spun for a while (see [WithSpin]), so Len may lag a little behind calls.
func (q *Queue) Len() int {
	defer runtime.KeepAlive(q)
	if q.lock.Head.Stale.Load() == 0 && q.lock.Head.Edits.Load()%2 == 0 {
		return int(q.lock.Head.Count.Load())
	}
	return len(q.lock.Waiting())
}

// PeerID identifies one open [Segment]. It is never zero and never reused
// in a segment, and it is below 1<<56, so that flags fit beside it in a word.
type PeerID uint64

// Slot returns a number below [Segment.MaxPeers], for indexing per-peer
// records. Another peer gets the same slot only once id is not alive.
func (id PeerID) Slot() int { return layout.PeerID(id).Slot() }

// Waiter describes one waiter of a queue.
type Waiter struct {
	Peer          PeerID
	Exclusive     bool   // it waits with [Exclusive]
	Interruptible bool   // it waits without [Uninterruptible]
	Key           uint64 // see [Key]
}

func describeWaiter(state layout.State, traits layout.Traits, key uint64) Waiter {
	return Waiter{
		Peer:          PeerID(state.Owner()),
		Exclusive:     traits&layout.Exclusive != 0,
		Interruptible: traits&layout.Uninterruptible == 0,
		Key:           key,
	}
}

// Waiters returns the waiters now queued, oldest first. It never blocks.
func (q *Queue) Waiters() []Waiter {
	defer runtime.KeepAlive(q)
	if q.lock.Head.Count.Load() == 0 {
		return nil
	}
	waiting := q.lock.Waiting()
	arena.SortByOrder(waiting)
	var waiters []Waiter
	for _, e := range waiting {
		waiters = append(waiters, describeWaiter(e.State, e.Traits, e.Key))
	}
	return waiters
}

// misuse panics, unless a racing Close has made the memory that was judged meaningless.
func (q *Queue) misuse(what string) {
	if !q.lock.Closed() {
		panic(fmt.Sprintf("waitq: %s: %s: %s", q.lock.Label, q.name(), what))
	}
}

// explain is [peer.Peer.Explain] with the queue's name.
func (q *Queue) explain(err error) error { return q.lock.Explain(fmt.Errorf("%s: %w", q.name(), err)) }
