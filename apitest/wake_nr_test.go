package apitest

import (
	"context"
	"fmt"
	"math"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/layout"
)

func TestWakeNWakesTheOldest(t *testing.T) {
	everywhere(t, func(t *testing.T, w *world) {
		agents := w.agents(4)
		var waiters []*call
		for i := range 55 {
			waiters = append(waiters, w.sleeper(agents[i%len(agents)], exclusive))
		}
		w.openAll()
		for n := 1; n <= 10; n++ {
			assert.Empty(t, w.retested(waiters[n:], func() {
				require.Equal(t, n, w.q.WakeN(n))
				allReturn(nil, waiters[:n]...)
			}))
			waiters = waiters[n:]
		}
		assert.Zero(t, w.q.Len())
	})
}

func TestWakeWakesEveryOrdinaryWaiterAndOneExclusive(t *testing.T) {
	const length = 5
	everywhere(t, func(t *testing.T, w *world) {
		agents := w.agents(2)
		for pattern := range 1 << length {
			var waiters []*call
			var want []int
			for i := range length {
				isExclusive := pattern>>i&1 != 0
				waiters = append(waiters, w.sleeper(agents[i%2], args{Exclusive: isExclusive}))
				if !isExclusive || pattern%(1<<i) == 0 {
					want = append(want, i)
				}
			}
			got := w.retested(waiters, func() { require.Equal(t, len(want), w.q.Wake()) })
			require.Equal(t, want, got, "exclusive waiters, from the right: %05b", pattern)
			w.openAll()
			require.Equal(t, length, w.q.WakeAll())
			allReturn(nil, waiters...)
		}
	})
}

func TestWakeChooses(t *testing.T) {
	everywhere(t, func(t *testing.T, w *world) {
		agents := w.agents(2)
		kinds := []args{
			0: {Exclusive: true, Key: 0b001, Uninterruptible: true},
			1: {Key: 0b001},
			2: {Exclusive: true, Key: 0b010},
			3: {Key: 0b110, Uninterruptible: true},
			4: {Exclusive: true},
			5: {Exclusive: true, Key: 0b110},
		}
		var waiters []*call
		var described []waitq.Waiter
		for i, k := range kinds {
			waiters = append(waiters, w.sleeper(agents[i%2], k))
			described = append(described, waitq.Waiter{
				Peer: agents[i%2].id, Exclusive: k.Exclusive, Interruptible: !k.Uninterruptible, Key: k.Key,
			})
		}
		described[4].Key = math.MaxUint64
		require.Equal(t, described, w.q.Waiters())

		keyIs := func(key uint64) waitq.WakeOption {
			return waitq.Where(func(w waitq.Waiter) bool { return w.Key == key })
		}
		for _, c := range []struct {
			name string
			wake func() int
			want []int
		}{
			{"one", func() int { return w.q.Wake() }, []int{0, 1, 3}},
			{"the same again, since it kept its place", func() int { return w.q.Wake(waitq.WakeOption{}) }, []int{0, 1, 3}},
			{"zero", func() int { return w.q.WakeN(0) }, []int{1, 3}},
			{"two", func() int { return w.q.WakeN(2) }, []int{0, 1, 2, 3}},
			{"more than there are", func() int { return w.q.WakeN(100) }, []int{0, 1, 2, 3, 4, 5}},
			{"more than All", func() int { return w.q.WakeN(math.MaxInt) }, []int{0, 1, 2, 3, 4, 5}},
			{"all", func() int { return w.q.WakeAll() }, []int{0, 1, 2, 3, 4, 5}},
			{"sync", func() int { return w.q.Wake(waitq.Sync()) }, []int{0, 1, 3}},
			{"interruptible", func() int { return w.q.Wake(waitq.OnlyInterruptible()) }, []int{1, 2}},
			{"matching", func() int { return w.q.Wake(waitq.Matching(0b100)) }, []int{3, 4}},
			{"all matching", func() int { return w.q.WakeAll(waitq.Matching(0b010)) }, []int{2, 3, 4, 5}},
			{"matching nothing", func() int { return w.q.WakeAll(waitq.Matching(0)) }, nil},
			{"where", func() int { return w.q.Wake(keyIs(0b110)) }, []int{3, 5}},
			{"two filters", func() int { return w.q.WakeAll(keyIs(0b110), waitq.OnlyInterruptible()) }, []int{5}},
			{"two masks", func() int { return w.q.WakeAll(waitq.Matching(0b001), waitq.Matching(0b010)) }, []int{4}},
			{"locked", func() int {
				require.NoError(t, w.q.Lock(w.ctx))
				defer w.q.Unlock()
				return w.q.WakeLocked(2, waitq.OnlyInterruptible())
			}, []int{1, 2, 4}},
		} {
			assert.Equal(t, c.want, w.retested(waiters, func() { assert.Equal(t, len(c.want), c.wake(), c.name) }), c.name)
		}
		assert.Equal(t, described, w.q.Waiters())
	})
}

func TestWakeUpsAreNotStored(t *testing.T) {
	w := newWorld(t, goroutines)
	assert.Zero(t, w.q.Wake()+w.q.WakeN(3)+w.q.WakeAll())
	e := w.q.NewEntry(waitq.Exclusive())
	require.NoError(t, e.Prepare(w.ctx))
	defer e.Finish()
	assert.False(t, woken(t, e))
}

func TestWhereRunsUnderTheLockAndMayPanic(t *testing.T) {
	w := newWorld(t, peers)
	p := w.agent()
	first, second := w.sleeper(p, args{Key: 1}), w.sleeper(p, args{Key: 2})
	w.openAll()
	assert.PanicsWithValue(t, "boom", func() {
		w.q.Wake(waitq.Where(func(waiter waitq.Waiter) bool {
			assert.Equal(t, w.seg.Self(), p.local.q.Holder())
			if waiter.Key == 2 {
				panic("boom")
			}
			return true
		}))
	})
	first.returns(nil)
	assert.Equal(t, 1, w.q.Wake())
	second.returns(nil)
}

func TestWakeLeavesAMarkOnAHeldLock(t *testing.T) {
	betweenPeers(t, func(t *testing.T, w *world) {
		holder, p := w.agent(), w.agent()
		waiters := []*call{w.sleeper(p, exclusive), w.sleeper(p, exclusive), w.sleeper(p, ordinary)}
		holder.do(doLock, args{})
		assert.Empty(t, w.retested(waiters, func() { assert.Zero(t, w.q.Wake()) }))
		assert.Equal(t, 1, w.events(layout.EventMark))
		assert.Equal(t, []int{0, 1, 2}, w.retested(waiters, func() { holder.do(doUnlock, args{}) }))

		holder.do(doLock, args{})
		assert.Empty(t, w.retested(waiters, func() { holder.do(doUnlock, args{}) }), "the mark is used once")
	})
}

func TestWakeByTheLocksHolderLeavesAMark(t *testing.T) {
	w := newWorld(t, goroutines)
	c := w.sleeper(w.agent(), exclusive)
	require.NoError(t, w.q.Lock(w.ctx))
	w.Tokens.Store(1)
	assert.Zero(t, w.q.Wake())
	w.q.Unlock()
	c.returns(nil)
}

// doWaitAndStall stalls in the test that follows its first wake-up. Then that test says N != 0, or panics if N < 0.
var doWaitAndStall = newAction("wait-and-stall", func(ctx context.Context, s *site, a args) (err error) {
	defer func() {
		if r := recover(); r != nil {
			err = context.Canceled
		}
	}()
	return s.q.Wait(ctx, func() bool {
		if !s.Open[a.ID].Load() {
			return false
		}
		if s.stall(ctx); a.N < 0 {
			panic("boom")
		}
		return a.N != 0
	}, a.options()...)
})

// stallAfterWake wakes c, which must be the oldest exclusive waiter, into its stall.
func (w *world) stallAfterWake(c *call) {
	w.t.Helper()
	before := w.Stuck.Load()
	w.Open[c.args.ID].Store(true)
	require.Equal(w.t, 1, w.q.Wake())
	w.eventually("it tests its condition", func() bool { return w.Stuck.Load() > before })
}

func TestExclusiveWakeUpIsPassedOn(t *testing.T) {
	everywhere(t, func(t *testing.T, w *world) {
		p := w.agent()
		keyOne := waitq.Where(func(w waitq.Waiter) bool { return w.Key == 1 })
		for _, c := range []struct {
			name   string
			result int
			late   []waitq.WakeOption // of a wake during its last test; nil for no wake
			want   []int
		}{
			{"a wake-up that was used goes no further", 1, nil, nil},
			{"one that came during the last test goes to the next", 1, []waitq.WakeOption{}, []int{0}},
			{"one that a filter chose makes all test", 1, []waitq.WakeOption{keyOne}, []int{0, 1}},
			{"one whose test panicked goes to the next", -1, nil, []int{0}},
		} {
			leaver := w.sleeperIn(doWaitAndStall, p, args{Exclusive: true, Key: 1, N: c.result})
			rest := []*call{w.sleeper(p, exclusive), w.sleeper(p, exclusive)}
			assert.Equal(t, c.want, w.retested(rest, func() {
				w.stallAfterWake(leaver)
				if c.late != nil {
					require.Equal(t, 1, w.q.Wake(c.late...))
				}
				leaver.cancel()
				_ = leaver.err()
			}), c.name)
			w.openAll()
			w.q.WakeAll()
			allReturn(nil, rest...)
		}
	})
}

func TestWakeUpIsPassedOnThroughAHeldLock(t *testing.T) {
	betweenPeers(t, func(t *testing.T, w *world) {
		holder := w.agent()
		e := w.q.NewEntry(waitq.Exclusive())
		require.NoError(t, e.Add(w.ctx))
		next := w.agent().start(doWait, exclusive)
		w.eventually("the next one sleeps", func() bool { return sleepersOf(w.q) == 1 })
		w.Tokens.Store(1)
		require.Equal(t, 1, w.q.Wake())
		holder.do(doLock, args{})
		e.Finish()
		assert.Equal(t, 1, w.q.Len())
		assert.Equal(t, 1, w.events(layout.EventAbandon))
		holder.do(doUnlock, args{})
		next.returns(nil)
	})
}

func TestCancelRacesWithOneWakeUp(t *testing.T) {
	everywhere(t, func(t *testing.T, w *world) {
		agents := w.agents(2)
		var spin atomic.Int64
		for round := range scaled(300) {
			first, second := w.sleeper(agents[0], exclusive), w.sleeper(agents[1], exclusive)
			first.cancel()
			for range round % 30 * 500 {
				spin.Add(1)
			}
			w.Tokens.Store(1)
			w.q.Wake()
			if err := first.err(); err != nil {
				require.ErrorIs(t, err, context.Canceled)
				second.returns(nil)
			} else {
				second.cancel()
				second.returns(context.Canceled)
			}
			require.Zero(t, w.Tokens.Load())
		}
	})
}

var doTakeTokens = newAction("take-tokens", func(ctx context.Context, s *site, a args) error {
	for taken := 0; taken < a.N; {
		switch _, err := s.q.WaitTimeout(ctx, a.Timeout, s.takeToken, waitq.Exclusive()); {
		case err == nil:
			taken++
		case ctx.Err() != nil || s.seg.Err() != nil:
			return err
		}
	}
	return nil
})

// handOut gives tokens one at a time to waiters of whom some keep giving up, so a swallowed wake-up stalls it.
func handOut(w *world, each int) {
	w.t.Helper()
	var takers []*call
	for _, p := range w.agents(2) {
		takers = append(takers,
			p.start(doTakeTokens, args{N: each, Timeout: waitq.Forever}),
			p.start(doTakeTokens, args{N: each, Timeout: 100_000}))
	}
	for i := range each * len(takers) {
		w.Tokens.Add(1)
		w.q.Wake()
		w.eventually(fmt.Sprint("token ", i, " is taken"), func() bool { return w.Tokens.Load() == 0 })
	}
	allReturn(nil, takers...)
	require.Zero(w.t, w.q.Len())
}

func TestEveryTokenIsTaken(t *testing.T) {
	everywhere(t, func(_ *testing.T, w *world) { handOut(w, scaled(100)) })
}

func TestCountersWrapRound(t *testing.T) {
	everywhere(t, func(t *testing.T, w *world) {
		h := headOf(w.q)
		h.Order.Store(math.MaxUint64 - 3)
		h.Edits.Store(math.MaxUint32 - 3)
		h.Broadcast.Store(math.MaxUint32)
		headerOf(w.seg).Joins.Store(math.MaxUint32)
		headerOf(w.seg).Exits.Store(math.MaxUint64)

		agents := w.agents(2)
		var waiters []*call
		for i := range 8 {
			waiters = append(waiters, w.sleeper(agents[i%2], args{Exclusive: true, Key: uint64(i + 1)}))
		}
		require.NoError(t, w.seg.Check())
		assert.True(t, slices.IsSortedFunc(w.q.Waiters(), func(a, b waitq.Waiter) int { return int(a.Key - b.Key) }))
		assert.Equal(t, []int{0, 1, 2, 3, 4, 5}, w.retested(waiters, func() { w.q.WakeN(6) }))
		assert.Len(t, w.retested(waiters, func() { w.q.WakeAll() }), 8)
		w.openAll()
		w.q.WakeAll()
		allReturn(nil, waiters...)
	})
}

func TestMisusePanicsWithTheObjectsName(t *testing.T) {
	w := newWorld(t, peers)
	embedded, err := waitq.Var[struct {
		N    int64
		Head waitq.Head
	}](w.seg, "out\ner")
	require.NoError(t, err)
	bound, err := w.seg.Bind(&embedded.Head)
	require.NoError(t, err)
	w.agent().do(doLock, args{})

	for name, q := range map[string]*waitq.Queue{`"jobs"`: w.q, `"out\ner"`: bound} {
		for what, misuse := range map[string]func(){
			"Unlock":     q.Unlock,
			"WakeN":      func() { q.WakeN(-1) },
			"WakeLocked": func() { q.WakeLocked(1) },
			"negative":   func() { q.WakeLocked(-1) },
			"WaitLocked": func() { _ = q.WaitLocked(w.ctx, always) },
			"Notify":     func() { _, _ = q.Notify(make(chan struct{}, 1), waitq.Exclusive()) },
			"WaitAny":    func() { _ = waitq.WaitAny(w.ctx, []*waitq.Queue{q}, always, waitq.Exclusive()) },
		} {
			message := panicOf(t, misuse)
			assert.Contains(t, message, what)
			assert.Contains(t, message, name)
			assert.Contains(t, message, w.seg.Path())
		}
	}
	assert.NotZero(t, w.q.Holder(), "misuse frees nothing")
}
