package waitq

import (
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/burst"
	"github.com/waitq/waitq/internal/directory"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/fence"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
)

// Head is the shared part of a wait queue, like Linux's wait_queue_head_t. Embed it in a
// struct in a segment and [Segment.Bind] it. The zero value is an empty queue. It takes
// 128 bytes, is fastest at the start of a cache line, and must not be copied.
type Head struct{ shared layout.Head }

// Queue is one peer's handle on a wait queue.
type Queue struct {
	list
	seg      *Segment    // view.seg, one load nearer
	userHold layout.Hold // what the lock's word holds between Lock and Unlock

	light fence.Light // whether Unlock needs its fence
	burst burst.Burst

	pacer pacer
	line  lockLine
	label atomic.Pointer[string] // for messages; found when first needed
	_     [0]sync.Mutex          // go vet reports a copy
}

// Bind returns the queue whose head is h, which must lie in s.
func (s *Segment) Bind(h *Head) (*Queue, error) {
	if err := s.Err(); err != nil {
		return nil, err
	}
	if h != nil {
		if at, ok := s.view.mem.OffsetOf(&h.shared); ok {
			return s.bind(&h.shared, at), nil
		}
	}
	return nil, s.explain(fault.Invalidf("the queue's head must lie in this peer's memory, aligned to 8 bytes"))
}

// Queue returns the queue with a name, and creates it if need be. Its kind is "queue".
func (s *Segment) Queue(name string) (*Queue, error) {
	o, err := s.object(directory.Spec{Kind: layout.KindQueue, Name: name, Size: int(shm.SizeOf[Head]())}, nil)
	if err != nil {
		return nil, err
	}
	q := s.bind(shm.As[layout.Head](o.Mem), o.At)
	if q.label.Load() == nil {
		q.label.Store(new(fmt.Sprintf("queue %q", name)))
	}
	return q, nil
}

// bind gives all of this peer's users of a head the same Queue, so that they share its lockLine.
func (s *Segment) bind(head *layout.Head, at layout.Offset) *Queue {
	s.queuesMu.Lock()
	defer s.queuesMu.Unlock()
	q := s.queues[at]
	if q == nil {
		q = &Queue{list: *newList(&s.view, head, at), seg: s, userHold: layout.Hold(s.view.self) | layout.UserHold}
		q.burst.Watch(head)
		s.queues[at] = q
	}
	return q
}

// Active says whether the queue may have waiters. It is one atomic load, with no lock and no fence.
//
//	if q.Active() { q.Wake() }
//
// saves the fence in [Queue.Wake], and is right only if the condition was written with sync/atomic.
func (q *Queue) Active() bool {
	active := q.head.Count.Load() != 0
	runtime.KeepAlive(q) // and through it the mapping
	return active
}

// Len returns the number of waiters now queued. It never blocks. A wait
// is queued only after a short spin, so Len may lag a little behind calls.
func (q *Queue) Len() int {
	defer runtime.KeepAlive(q)
	if q.head.Stale.Load() == 0 && q.head.Edits.Load()%2 == 0 {
		return int(q.head.Count.Load())
	}
	waiting, err := arena.Waiting(q.mem, q.head, q.at)
	q.report(err)
	return len(waiting)
}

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
	if !q.Active() {
		return nil
	}
	waiting, err := arena.Waiting(q.mem, q.head, q.at)
	q.report(err)
	arena.SortByOrder(waiting)
	var waiters []Waiter
	for _, e := range waiting {
		waiters = append(waiters, describeWaiter(e.State, e.Traits, e.Key))
	}
	return waiters
}

// name returns how messages call the queue: by its own name, or by the object that holds its head.
func (q *Queue) name() string {
	if q.label.Load() == nil {
		q.label.Store(new(q.locate()))
	}
	return *q.label.Load()
}

// locate names the object that holds the head.
func (l *list) locate() string {
	label := fmt.Sprintf("the queue at offset %d", l.at)
	_ = directory.Walk(l.mem, func(n directory.Node) { // the offset will do if the directory is damaged
		if o := n.Object; o != nil && l.at >= o.At && l.at < o.At+layout.Offset(o.Size) {
			label = fmt.Sprintf("the queue in %s %q", o.Kind, o.Name)
		}
	})
	return label
}

// misuse panics, unless a racing Close has made the memory that was judged meaningless.
func (q *Queue) misuse(what string) {
	if !q.seg.closed() {
		panic(fmt.Sprintf("waitq: %s: %s: %s", q.seg.label, q.name(), what))
	}
}

// explain is [Segment.explain] with the queue's name.
func (q *Queue) explain(err error) error { return q.seg.explain(fmt.Errorf("%s: %w", q.name(), err)) }
