package shape

import (
	"sync/atomic"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/layout"
)

// The kinds of package shmsync's objects.
const (
	KindMutex      Kind = "mutex"
	KindRWMutex    Kind = "rwmutex"
	KindCond       Kind = "cond"
	KindSemaphore  Kind = "semaphore"
	KindCompletion Kind = "completion"
	KindBarrier    Kind = "barrier"
	KindSleepTable Kind = "sleeptable"
	KindLockTable  Kind = layout.KindLockTable
)

// Mutex is the lock of its Head, which also holds its holder and its mark of a death.
type Mutex struct {
	Head waitq.Head
	_    [64]byte
}

// Cond is a queue of exclusive waiters.
type Cond struct {
	Head waitq.Head
	_    [64]byte
}

// SleepTable is queues that share the channels between them. A waiter's key is its channel.
type SleepTable struct {
	Buckets [Buckets]waitq.Head
	_       [64]byte
}

// Buckets is the number of queues in a SleepTable.
const Buckets = 1 << bucketBits

const bucketBits = 6

// BucketOf returns the queue on which a channel's sleepers wait.
func BucketOf(channel uint64) int { return int(channel * 0x9e3779b97f4a7c15 >> (64 - bucketBits)) }

// RWMutex is a lock for writers in front of a ledger of readers.
type RWMutex struct {
	Gate  waitq.Head // a writer holds its lock throughout; a reader, only while it pays the toll
	Drain waitq.Head // where the gate's holder waits for the readers to leave

	Toll   layout.Word32[Toll]
	Died   atomic.Bool // a writer died, and nobody has called MarkConsistent
	Writer PeerWord    // the gate's holder, once the readers have left
	_      [48]byte

	Readers Ledger
}

// Toll is how many more readers must go through the gate. Only the gate's holder changes it.
type Toll uint32

// The values of a Toll that have names.
const (
	Free    Toll = 0 // readers pass the gate by
	Barred  Toll = 3 // a writer has come, and there may still be readers
	Drained Toll = 4 // there is no reader
)

// RWMutexState describes an RWMutex.
type RWMutexState struct {
	Writer  waitq.PeerID
	Readers []Holding
	Died    bool // OwnerDied is also true while Writer is a peer that has gone
}

// State describes m.
func (m *RWMutex) State() RWMutexState {
	return RWMutexState{Writer: m.Writer.Load(), Readers: m.Readers.holdings(), Died: m.Died.Load()}
}

// Semaphore is a ledger of permits. Over the live peers, the
// greater of Lease and what was granted never adds up to more than Permits.
type Semaphore struct {
	Gate  waitq.Head // its lock is the line, and guards every Lease
	Drain waitq.Head // where the gate's holder waits for permits; its key is how many

	Permits int64        // never changes
	Leased  atomic.Int64 // the clock.Time of the newest lease
	_       [48]byte

	Holders Ledger
}

// SemaphoreState describes a Semaphore.
type SemaphoreState struct {
	Permits int64
	Holders []Holding
}

// State describes s.
func (s *Semaphore) State() SemaphoreState {
	return SemaphoreState{Permits: s.Permits, Holders: s.Holders.holdings()}
}

// Completion is a queue of exclusive waiters, and one word.
type Completion struct {
	Head  waitq.Head
	Done  layout.Word64[Done]
	Claim Claim
	_     [32]byte
}

// Done is a Completion's word:
//
//	bits 0-39    calls of Complete that no Wait has taken
//	bit  40      CompleteAll has been called since the last Reset
//	bits 41-63   the era, which CompleteAll advances; it wraps round
type Done uint64

// The parts of a Done.
const (
	DonePending Done = DoneAll - 1
	DoneAll     Done = 1 << 40
	DoneNextEra Done = DoneAll << 1
	DoneEra          = ^(DoneNextEra - 1)
)

// CompletionState describes a Completion.
type CompletionState struct {
	Pending int64
	All     bool
}

// State describes c.
func (c *Completion) State() CompletionState {
	done := c.Done.Load()
	return CompletionState{Pending: int64(done & DonePending), All: done&DoneAll != 0}
}
