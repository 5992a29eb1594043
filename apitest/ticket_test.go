package apitest

import (
	"context"
	"errors"
	"fmt"
	"math"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/layout"
)

func TestCancelledLockTakesNothingAndHoldsUpNobody(t *testing.T) {
	betweenPeers(t, func(t *testing.T, w *world) {
		agents := w.agents(3)
		for quitter := range agents {
			require.NoError(t, w.q.Lock(w.ctx))
			var calls []*call
			for _, p := range agents {
				calls = append(calls, w.locker(doQueueUp, p))
			}
			calls[quitter].cancel()
			calls[quitter].returns(context.Canceled)
			w.q.Unlock()
			allReturn(nil, append(calls[:quitter], calls[quitter+1:]...)...)
			require.Zero(t, w.q.Holder())
		}
	})
}

// A holder that is off the CPU for a millisecond is overtaken, and only that may change the order.
// The overtaker's own turn is then skipped or, if it had the last ticket, handed back.
func TestTicketsAreServedInOrder(t *testing.T) {
	for _, start := range []layout.Ticket{0, math.MaxInt32 - 1, math.MaxUint32 - 1} {
		t.Run(fmt.Sprint("from ticket ", start), func(t *testing.T) {
			w := newWorld(t, peers)
			h, agents := headOf(w.q), w.agents(4)
			w.eventually("a round in which nobody is late", func() bool {
				h.Next.Store(start)
				h.Serving.Store(start)
				h.Turn.Store(uint32(start))
				w.Tokens.Store(0)
				skips := w.events(layout.EventSkip)
				require.NoError(t, w.q.Lock(w.ctx))
				var calls []*call
				for i, p := range agents {
					calls = append(calls, p.start(doQueueUp, args{ID: i}))
					w.eventually("it sleeps with a ticket", func() bool { return lockSleepers(w.q) == i+1 })
				}
				w.q.Unlock()
				allReturn(nil, calls...)
				if w.events(layout.EventSkip) != skips || h.Next.Load() != start+layout.Ticket(len(agents)) {
					return false
				}
				for i := range agents {
					assert.EqualValues(t, i, w.Tests[i].Load())
				}
				return true
			})
		})
	}
}

// The ticket holder is poked far more often than this many turns take to go unclaimed.
func TestAbsentTicketsAreSkippedDespitePokes(t *testing.T) {
	betweenPeers(t, func(t *testing.T, w *world) {
		require.NoError(t, w.q.Lock(w.ctx))
		headOf(w.q).Next.Add(100)
		c := w.locker(doLock, w.agent())
		w.q.Unlock()
		w.eventually("the free lock is taken", func() bool {
			listOf(w.q).Call(layout.CallListed)
			return c.ended()
		})
		c.returns(nil)
		assert.Equal(t, 1, w.events(layout.EventSkip))
	})
}

// Absent tickets cost a moment each, which is more than these calls can wait.
func TestShortDeadlinesOutliveAbsentTickets(t *testing.T) {
	for _, patience := range []time.Duration{900 * time.Microsecond, 20 * time.Millisecond} {
		t.Run(fmt.Sprint(patience), func(t *testing.T) {
			w := newWorld(t, processes)
			h, p := headOf(w.q), w.agent()
			h.Next.Add(30)
			w.eventually("the absent tickets are gone", func() bool {
				h.Hungry.Store(layout.Yes) // as one of their holders has left it
				p.do(doLockWithin, args{Timeout: patience})
				return h.Serving.Load() == h.Next.Load()
			})
		})
	}
}

// Were Hungry left set, newcomers with little patience would queue, and give up tickets as fast as they skip them.
func TestGivingUpBesideAFreeLockLetsNewcomersIn(t *testing.T) {
	w := newWorld(t, processes)
	h, p := headOf(w.q), w.agent()
	w.eventually("a call gives up from the back, and newcomers need no ticket", func() bool {
		h.Next.Add(100)
		h.Hungry.Store(layout.Yes)
		p.do(doLockWithin, args{Timeout: moment / 10})
		return h.Hungry.Load() == layout.No && h.Serving.Load() != h.Next.Load()
	})
}

// A ticket holder that is stopped while the counters go half way round leaves this behind.
func TestTicketsCatchUpWithServing(t *testing.T) {
	w := newWorld(t, processes)
	h := headOf(w.q)
	h.Serving.Add(1 << 30)
	require.NoError(t, w.q.Lock(w.ctx))
	c := w.locker(doLock, w.agent())
	assert.Equal(t, h.Serving.Load()+1, h.Next.Load())
	w.q.Unlock()
	c.returns(nil)
}

// doLockWithin locks and unlocks. The timeout cannot pass before Lock's first look at the context.
var doLockWithin = newAction("lock-within", func(ctx context.Context, s *site, a args) error {
	err := s.q.Lock(&lateDeadline{Context: ctx, limit: a.Timeout})
	if err == nil {
		s.q.Unlock()
	}
	return err
})

// lateDeadline is a context whose time starts at the first Err. It is for one goroutine.
type lateDeadline struct {
	context.Context
	limit  time.Duration
	cancel context.CancelFunc
}

func (c *lateDeadline) Err() error {
	if c.cancel == nil {
		c.Context, c.cancel = context.WithTimeout(c.Context, c.limit)
		return nil
	}
	return c.Context.Err()
}

func TestWakeAndNotifyOutliveAbsentTickets(t *testing.T) {
	w := newWorld(t, processes)
	h := headOf(w.q)
	leaveTickets := func() { h.Next.Add(100); h.Hungry.Store(layout.Yes) }
	c := w.sleeper(w.agent(), exclusive)
	w.Tokens.Store(1)
	leaveTickets()
	assert.Equal(t, 1, w.q.Wake())
	c.returns(nil)

	leaveTickets()
	stop, err := w.q.Notify(make(chan struct{}, 1))
	require.NoError(t, err)
	stop()
}

// A count that began during a hold may end just after the release, before the front has had time to wake.
func TestTurnIsOwedAMomentAfterTheRelease(t *testing.T) {
	w := newWorld(t, peers)
	p := w.agent()
	require.NoError(t, w.q.Lock(w.ctx))
	headOf(w.q).Next.Add(farthest)
	start := time.Now()
	c := w.locker(doLock, p)
	w.q.Unlock()
	c.returns(nil)
	assert.GreaterOrEqual(t, time.Since(start), (farthest+1)*moment)
}

func TestSkippedTicketHolderReturnsToTheFront(t *testing.T) {
	betweenPeers(t, func(t *testing.T, w *world) {
		h := headOf(w.q)
		require.NoError(t, w.q.Lock(w.ctx))
		c := w.locker(doLock, w.agent())
		next := h.Next.Add(20)
		serving := h.Serving.Add(10)
		listOf(w.q).Call(layout.CallListed) // as a release that it lost would
		w.eventually("it has a turn before the others", func() bool { return h.Serving.Load() == serving-1 })
		w.q.Unlock()
		c.returns(nil)
		assert.Equal(t, serving, h.Serving.Load())
		assert.Equal(t, next, h.Next.Load())
	})
}

func TestGivingUpLeavesTheFrontHungry(t *testing.T) {
	for _, front := range []string{"in turn", "skipped"} {
		t.Run(front, func(t *testing.T) {
			w := newWorld(t, peers)
			h := headOf(w.q)
			hungry := func() bool { return h.Hungry.Load() == layout.Yes }
			require.NoError(t, w.q.Lock(w.ctx))
			first := w.locker(doLock, w.agent())
			if front == "skipped" {
				h.Serving.Add(1)
			}
			require.True(t, hungry())
			_, err := w.q.Notify(make(chan struct{}, 1)) // takes a ticket, and runs out of patience
			require.ErrorIs(t, err, context.DeadlineExceeded)
			w.eventually("newcomers must take tickets", hungry)
			w.q.Unlock()
			first.returns(nil)
		})
	}
}

// doLockTwice has two goroutines wait for the lock. The first to get it must find a ticket out for the other, which cannot have run.
var doLockTwice = newAction("lock-twice", func(ctx context.Context, s *site, _ args) error {
	runtime.GOMAXPROCS(1)
	var first sync.Once
	lock := func() error {
		err := s.q.Lock(ctx)
		if err != nil {
			return err
		}
		defer s.q.Unlock()
		first.Do(func() {
			if h := headOf(s.q); h.Next.Load() == h.Serving.Load() {
				err = errors.New("the second goroutine has no place in the line")
			}
		})
		return err
	}
	other := spawn(lock)
	return errors.Join(lock(), <-other)
})

func TestNextGoroutineInheritsAPlaceInLine(t *testing.T) {
	w := newWorld(t, processes)
	require.NoError(t, w.q.Lock(w.ctx))
	p := w.agent()
	c := p.start(doLockTwice, args{})
	w.eventually("both wait", func() bool { return lockWaiters(w.q) == 2 && lockSleepers(w.q) == 1 })
	w.q.Unlock()
	c.returns(nil)
}

var doHog = newAction("hog", func(ctx context.Context, s *site, _ args) error {
	for s.Stuck.Add(1); ; s.q.Unlock() {
		if err := s.q.Lock(ctx); err != nil {
			return err
		}
		for range 200 {
			s.Tests[0].Add(1)
		}
	}
})

func TestNobodyStarvesBesideAHog(t *testing.T) {
	w := newWorld(t, processes)
	hog := w.agent().stallIn(doHog, args{})
	for range 20 {
		before := w.Tests[0].Load()
		w.eventually("the hog has had the lock again", func() bool { return w.Tests[0].Load() != before })
		require.NoError(t, w.q.Lock(w.ctx))
		w.q.Unlock()
	}
	hog.cancel()
	hog.returns(context.Canceled)
}

// The parked holder would otherwise sleep for a moment for each ticket ahead of it, with the lock kept free for it.
func TestParkedTicketHolderIsCalledToItsTurn(t *testing.T) {
	w := newWorld(t, processes)
	h, p := headOf(w.q), w.agent()
	w.useUpThread(p)
	require.NoError(t, w.q.Lock(w.ctx))
	h.Next.Add(farthest)
	c := w.locker(doLock, p)
	p.Stop()
	h.Serving.Add(farthest)
	h.Attention.Store(layout.CallNext) // as the turn before it ends
	w.q.Unlock()
	assert.Zero(t, lockSleepers(w.q))
	p.Continue()
	c.returns(nil)
}

// A ticket may cost an allocation or a system call, which a Lock that does not block must not make.
func TestFreeLockNeedsNoTicketAfterAWaiterGaveUp(t *testing.T) {
	w := newWorld(t, processes)
	h := headOf(w.q)
	require.NoError(t, w.q.Lock(w.ctx))
	p := w.agent()
	w.eventually("a waiter has given up at the front", func() bool {
		p.start(doLockInVain, args{Timeout: 5 * moment}).returns(context.DeadlineExceeded)
		return h.Hungry.Load() == layout.Yes
	})
	w.q.Unlock()
	next := h.Next.Load()
	require.NoError(t, w.q.Lock(w.ctx))
	assert.Equal(t, next, h.Next.Load())
	assert.Equal(t, layout.No, h.Hungry.Load())
}
