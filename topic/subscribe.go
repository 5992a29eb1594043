package topic

import (
	"context"
	"fmt"
	"io/fs"
	"sync"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/life"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/sleep"
)

// An Option changes what [Topic.Subscribe] makes. The zero value does nothing.
type Option struct{ lossy bool }

// Lossy makes a subscriber that publishers never wait for. If its next message has been overwritten, it skips
// to one that is still there, and [Message.Missed] says how far. A topic keeps about [Config.Bytes]
// of small messages, at least half as much among the largest, and less while handlers or calls of [Topic.Compose] are slow.
func Lossy() Option { return Option{lossy: true} }

// Subscriber gets a topic's messages, each once and in order. It is safe for concurrent use: each call takes the next message.
type Subscriber struct {
	topic      *Topic
	lossy      bool
	queue      *waitq.Queue
	life       life.Life
	calls      life.Calls
	lastPin    recent
	headStarts sleep.Habit

	mu    sync.Mutex                // guards the rest
	seat  *shape.Record[shape.Seat] // nil once it has been given up
	next  shape.Seq
	loans []loan // an ordinary subscriber's messages that are with handlers, oldest first
	_     [64]byte
}

// Subscribe returns a subscriber that gets every message published from now on, and before those up to [Config.History]
// earlier ones. It lasts until its own Close, the handle's, or the end of its peer. A topic
// has room for 1,024 at a time, and one more gets [waitq.ErrNoSpace].
func (t *Topic) Subscribe(opts ...Option) (*Subscriber, error) {
	pass := t.calls.Enter()
	if pass.Refused() {
		return nil, t.errClosed()
	}
	defer t.calls.Leave(pass)
	s := &Subscriber{topic: t, queue: t.readers, loans: make([]loan, 0, 4)}
	for _, o := range opts {
		if o.lossy {
			s.lossy, s.queue = true, t.skimmers
		}
	}
	i := t.box.Seats.Take(t.obj.Segment, t.self)
	if i < 0 {
		t.settleDeaths()
		i = t.box.Seats.Take(t.obj.Segment, t.self)
	}
	if i < 0 {
		return nil, t.explain(fault.NoSpacef("it has %d subscribers already", shape.Slots))
	}
	s.seat = &t.box.Seats.Records[i]
	if err := s.join(); err != nil {
		s.finish()
		return nil, t.explain(err)
	}
	s.life.Begin(share{t, s}, &s.calls)
	t.mu.Lock()
	t.subscribers[s] = true
	t.mu.Unlock()
	t.greeters.WakeAll()
	return s, nil
}

// join gives the seat its first cursor. [survey.evict] has the other half.
func (s *Subscriber) join() error {
	t, tenant := s.topic, s.topic.self|shape.Posted
	if _, err := s.catchUp(); err != nil {
		return err
	}
	if s.seat.Fields.Cursor.Put(s.next); s.lossy {
		tenant |= shape.Lossy
	} else {
		killpoint.At("topic/aimed")
		s.seat.Tenant.Store(tenant) // J1
		killpoint.At("topic/seated")
		t.box.Joins.Add(1) // J2
		killpoint.At("topic/joined")
		next, err := s.catchUp() // J3
		if err != nil {
			return err
		}
		// A history of more than Budget is cut, so far that a largest message fits behind it.
		if total := t.box.Total.Load(); s.next < next && t.box.Unread(s.next, total) > t.box.Budget {
			s.next = t.box.FirstWithin(s.next, next, total, t.box.Budget-shape.Cost(t.box.MaxSize))
		}
		if s.next < next {
			t.box.Credit.Put(t.box.Total.Load()) // which did not allow for a history
		}
		if s.moveOn() {
			t.wakePublishers()
		}
	}
	t.race.Release()
	s.seat.Tenant.Store(tenant | shape.Ready)
	killpoint.At("topic/ready")
	return t.obj.Err()
}

// catchUp moves to the oldest message that is both history and still there. It returns the number of the next to be published.
func (s *Subscriber) catchUp() (shape.Seq, error) {
	box := &s.topic.box
	floor := box.Floor.Load()
	next, err := box.NextFrom(floor)
	s.next = max(s.next, floor, next-min(shape.Seq(box.History), next-1))
	return next, err
}

// WaitSubscribers waits until the topic has at least n subscribers, of any peers and either kind. A message
// that is published afterwards reaches them. It panics if n is negative, and gives [fs.ErrInvalid] for more than there can be.
func (t *Topic) WaitSubscribers(ctx context.Context, n int) error {
	if n < 0 {
		t.obj.Misuse("WaitSubscribers with a negative count")
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	pass := t.calls.Enter()
	if pass.Refused() {
		return t.errClosed()
	}
	defer t.calls.Leave(pass)
	if n > shape.Slots {
		return t.explain(fmt.Errorf("%w: it can have %d subscribers, and never %d", fs.ErrInvalid, shape.Slots, n))
	}
	state, err := t.life.Wait(ctx, func(ctx context.Context) error {
		return t.greeters.Wait(ctx, func() bool { return t.audience() >= n }, waitq.WatchExits())
	})
	if t.race.Acquire(); state == life.Closed {
		return t.errClosed()
	}
	return err
}

func (t *Topic) audience() (n int) {
	seats := t.box.Seats.InUse()
	for i := range seats {
		if tenant := seats[i].Tenant.Load(); tenant&shape.Ready != 0 && !t.obj.Gone(tenant.Peer()) {
			n++
		}
	}
	return n
}

// Close ends the subscriber's calls, and later ones, with [waitq.ErrClosed], and gives up its place.
//
// It does not wait for a handler, and may be called from one. That keeps its Body,
// and holds up only those bytes. Close may be repeated, and always returns nil.
func (s *Subscriber) Close() error {
	s.life.Close(func() {})
	s.mu.Lock()
	defer s.mu.Unlock()
	// If there are loans, their calls keep the topic open. A pin comes before the cursor goes, and publishers read them in the other order.
	for i := range s.loans {
		if l := &s.loans[i]; l.pin == nil && !s.pin(l) {
			return nil // finish gives up the seat
		}
	}
	s.vacate()
	return nil
}

// finish follows the subscriber's last call.
func (s *Subscriber) finish() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.vacate()
}

func (s *Subscriber) vacate() {
	if s.seat == nil {
		return
	}
	s.seat.Tenant.Store(0)
	killpoint.At("topic/vacated")
	if s.seat = nil; !s.lossy {
		s.topic.wakePublishers()
	}
}
