package apitest

import (
	"context"
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/testproc"
)

// spareThreads is how many threads any number of waiters may add.
const spareThreads = 32

func numbered(t require.TestingT, seg *waitq.Segment, n int) []*waitq.Queue {
	queues := make([]*waitq.Queue, n)
	for i := range queues {
		queues[i] = queue(t, seg, fmt.Sprint("q", i))
	}
	return queues
}

// crowdRole has goroutines wait on queues, or for their locks, and checks its threads when the parent has seen them all.
var crowdRole = testproc.NewRole("crowd", func(c *testproc.Child) {
	runtime.GOMAXPROCS(2)
	seg, err := waitq.Open(c.Args[0])
	require.NoError(c, err)
	s, queues := siteOf(c, seg), numbered(c, seg, c.Int(2))
	atRest := ownThreads(c)
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	var crowd sync.WaitGroup
	for i := range c.Int(3) {
		q := queues[i%len(queues)]
		crowd.Go(func() {
			if c.Args[1] == "lock" {
				require.NoError(c, q.Lock(ctx))
				q.Unlock()
			} else {
				require.NoError(c, q.Wait(ctx, s.Open[0].Load, waitq.Exclusive()))
			}
			s.Tokens.Add(1)
		})
	}
	c.Hear()
	c.Say("counting")
	require.LessOrEqual(c, ownThreads(c), atRest+spareThreads)
	crowd.Wait()
	require.LessOrEqual(c, ownThreads(c), atRest+spareThreads)
})

func sum(queues []*waitq.Queue, count func(*waitq.Queue) int) (n int) {
	for _, q := range queues {
		n += count(q)
	}
	return n
}

func TestCrowdWaitsOnFewThreads(t *testing.T) {
	t.Parallel()
	for _, n := range []int{1, 1000} {
		t.Run(fmt.Sprint(n, " queues"), func(t *testing.T) {
			w, crowd := newWorld(t, processes), scaled(100_000)
			queues := numbered(t, w.seg, n)
			p := crowdRole.Start(t, w.seg.Path(), "wait", fmt.Sprint(n), fmt.Sprint(crowd))
			w.eventually("all are queued", func() bool { return sum(queues, (*waitq.Queue).Len) == crowd })
			p.Say("count")
			p.Expect("counting")
			w.openAll()
			for _, q := range queues {
				q.WakeN(crowd / n / 2)
			}
			for _, q := range queues {
				q.WakeAll()
			}
			p.Wait()
			assert.EqualValues(t, crowd, w.Tokens.Load())
		})
	}
}

func TestCrowdWaitsForLocksOnFewThreads(t *testing.T) {
	w := newWorld(t, processes)
	queues := numbered(t, w.seg, 60)
	const each = 20
	for _, q := range queues {
		require.NoError(t, q.Lock(w.ctx))
	}
	p := crowdRole.Start(t, w.seg.Path(), "lock", fmt.Sprint(len(queues)), fmt.Sprint(each*len(queues)))
	w.eventually("all wait", func() bool {
		return sum(queues, lockWaiters) == each*len(queues) && sum(queues, lockSleepers) == len(queues)
	})
	p.Say("count")
	p.Expect("counting")
	for i, q := range queues {
		q.Unlock()
		w.eventually("that lock's callers have had it", func() bool { return w.Tokens.Load() == int64(each*(i+1)) })
	}
	p.Wait()
}

func TestParkedLockersAreCancelledAndSeeADeath(t *testing.T) {
	w := newWorld(t, processes)
	holder := w.agent()
	queues := numbered(t, w.seg, 24)
	holder.do(doLockNumbered, args{N: len(queues)})
	ctx, cancel := context.WithCancel(w.ctx)
	defer cancel()
	lockAll := func(ctx context.Context) (results []<-chan error) {
		for _, q := range queues {
			results = append(results, spawn(func() error { return q.Lock(ctx) }))
		}
		w.eventually("all sleep", func() bool { return sum(queues, lockSleepers) == len(queues) })
		return results
	}
	results := lockAll(ctx)
	cancel()
	for _, result := range results {
		assert.Equal(t, context.Canceled, receive(t, result))
	}
	results = lockAll(w.ctx)
	holder.Kill()
	for i, result := range results {
		assert.NoError(t, receive(t, result))
		assert.True(t, queues[i].OwnerDied())
	}
}

var doLockNumbered = newAction("lock-numbered", func(ctx context.Context, s *site, a args) error {
	for i := range a.N {
		q, err := s.seg.Queue(fmt.Sprint("q", i))
		if err == nil {
			err = q.Lock(ctx)
		}
		if err != nil {
			return err
		}
	}
	return nil
})

func TestManyContendedLocksInOneProcess(t *testing.T) {
	path := testproc.SegmentPath(t)
	ctx, locks, rounds := testproc.Context(t), 24, scaled(200)
	inside := make([]atomic.Int32, locks)
	var all sync.WaitGroup
	for range 3 {
		for i, q := range numbered(t, open(t, path, waitq.WithSpin(0)), locks) {
			all.Go(func() {
				for range rounds {
					if !assert.NoError(t, q.Lock(ctx)) {
						return
					}
					assert.EqualValues(t, 1, inside[i].Add(1))
					runtime.Gosched()
					inside[i].Add(-1)
					q.Unlock()
				}
			})
		}
	}
	all.Wait()
}

func TestParkedWaitersEndLikeAnyOther(t *testing.T) {
	everywhere(t, func(t *testing.T, w *world) {
		p := w.agent()
		var waiters []*call
		for range 100 { // more than a block of entries, too
			waiters = append(waiters, w.sleeper(p, exclusive))
		}
		p.start(doWaitTimeout, args{ID: 101, Timeout: brief}).returns(context.DeadlineExceeded)
		assert.Empty(t, w.retested(waiters[:99], func() {
			waiters[99].cancel()
			waiters[99].returns(context.Canceled)
		}))
		w.openAll()
		for _, c := range waiters[:99] {
			require.Equal(t, 1, w.q.Wake())
			c.returns(nil)
		}
	})
}

func TestSleepersAreLeftAlone(t *testing.T) {
	needKernel(t, "futex_waitv")
	w := newWorld(t, processes)
	p := w.agent()
	for range 24 {
		w.sleeper(p, exclusive)
	}
	require.NoError(t, w.q.Lock(w.ctx))
	defer w.q.Unlock()
	w.locker(doLock, p)
	requireIdle(t, p.PID(), 0)
}

func TestOneProcessorIsEnough(t *testing.T) {
	t.Setenv("GOMAXPROCS", "1")
	w := newWorld(t, processes)
	p := w.agent()
	rounds := scaled(2000)
	allReturn(nil, p.start(doPingPong, args{ID: 0, N: rounds}), p.start(doPingPong, args{ID: 1, N: rounds}))
	contend(w, scaled(5000))
}

func TestOnlyAPeersLoneSleeperHasAThread(t *testing.T) {
	w := newWorld(t, processes)
	p := w.agent()
	first, second := w.sleeper(p, ordinary), w.sleeper(p, ordinary)
	assert.Equal(t, 1, inBed(w.q, layout.OnBell))
	first.cancel()
	first.returns(context.Canceled)
	third := w.sleeper(p, ordinary)
	assert.Equal(t, 2, inBed(w.q, layout.OnBell), "a crowd stays together, to be woken in batches")
	w.openAll()
	w.q.WakeAll()
	allReturn(nil, second, third)
	w.sleeper(p, ordinary)
	assert.Zero(t, inBed(w.q, layout.OnBell))
}

var doCollect = newAction("collect", func(context.Context, *site, args) error { runtime.GC(); return nil })

func TestSleeperDoesNotStallTheCollector(t *testing.T) {
	w := newWorld(t, processes)
	p := w.agent()
	c := w.sleeper(p, ordinary)
	p.do(doCollect, args{})
	require.False(t, c.ended())
	w.openAll()
	w.q.Wake()
	c.returns(nil)
}
