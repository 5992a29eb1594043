package apitest

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/layout"
)

func TestKilledWaiterTakesNoWakeUpWithIt(t *testing.T) {
	w := newWorld(t, processes)
	survivor := w.agent()
	for round := range scaled(100) {
		victim := w.agent()
		w.sleeper(victim, exclusive)
		c := w.sleeper(survivor, exclusive)
		if victim.Kill(); round%2 == 0 {
			w.awaitRetirement(victim.id)
			w.settle(1)
		}
		w.Tokens.Store(1)
		w.q.Wake()
		c.returns(nil)
		w.awaitRetirement(victim.id)
		w.settle(0)
	}
	assert.LessOrEqual(t, statOf(t, w.seg.Path()).Size, int64(256<<10), "the dead peers' space is used again")
}

func TestHolderGoesInMidUpdate(t *testing.T) {
	for name, end := range endings {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, processes)
			holder := w.agent()
			holder.do(doHalfUpdate, args{})
			first, second := w.locker(doRepair, w.agent()), w.locker(doRepair, w.agent())
			end(holder)
			assert.ElementsMatch(t, []error{errOwnerDied, nil}, []error{first.err(), second.err()})
			assert.False(t, w.q.OwnerDied())
		})
	}
}

func TestOwnerDiedLastsUntilMarkConsistent(t *testing.T) {
	w := newWorld(t, processes)
	holder := w.agent()
	holder.do(doLock, args{})
	assert.False(t, w.q.OwnerDied())
	holder.Kill()
	require.NoError(t, w.seg.WaitExit(w.ctx, holder.id))
	assert.True(t, w.q.OwnerDied())

	// Here the lock passes on inside a wait.
	c := w.sleeper(w.agent(), ordinary)
	assert.True(t, w.q.OwnerDied())
	c.cancel()
	for range 2 {
		require.NoError(t, w.q.Lock(w.ctx))
		assert.True(t, w.q.OwnerDied())
		w.q.Unlock()
	}
	require.NoError(t, w.q.Lock(w.ctx))
	w.q.MarkConsistent()
	w.q.Unlock()
	assert.False(t, w.q.OwnerDied())
}

func TestWaitLockedSeesADeathUnderTheLock(t *testing.T) {
	w := newWorld(t, processes)
	holder := w.agent()
	require.NoError(t, w.q.Lock(w.ctx))
	result := spawn(func() error { return w.q.WaitLocked(w.ctx, w.q.OwnerDied) })
	w.settle(1)
	holder.do(doLock, args{})
	holder.Kill()
	require.NoError(t, receive(t, result))
	w.q.Unlock()
}

// doStallInWake stalls inside a wake-all, with the queue's lock, when it has chosen N waiters.
var doStallInWake = newAction("stall-in-wake", func(ctx context.Context, s *site, a args) error {
	s.q.WakeAll(waitq.Where(func(waitq.Waiter) bool {
		if a.N--; a.N == -1 {
			s.stall(ctx)
		}
		return true
	}))
	return nil
})

func TestSurvivorProceedsWithNoFurtherCall(t *testing.T) {
	// Each returns the survivor's wait, whose condition is true and whose wake-up the victim has.
	for name, prepare := range map[string]func(w *world, victim *agent) *call{
		"waker dies before it wakes": func(w *world, _ *agent) *call {
			c := w.sleeper(w.agent(), exclusive)
			w.Tokens.Store(1)
			return c
		},
		"waker dies between choosing and waking": func(w *world, victim *agent) *call {
			p := w.agent()
			c := w.sleeper(p, exclusive)
			w.sleeper(p, exclusive)
			w.Open[c.args.ID].Store(true)
			victim.stallIn(doStallInWake, args{N: 1})
			return c
		},
		"chosen waiter dies asleep": func(w *world, victim *agent) *call {
			w.sleeper(victim, exclusive)
			c := w.sleeper(w.agent(), exclusive)
			victim.Stop()
			w.Tokens.Store(1)
			require.Equal(w.t, 1, w.q.Wake())
			return c
		},
		"chosen waiter dies in its condition": func(w *world, victim *agent) *call {
			chosen := w.sleeperIn(doWaitAndStall, victim, exclusive)
			c := w.sleeper(w.agent(), exclusive)
			w.Tokens.Store(1)
			w.stallAfterWake(chosen)
			return c
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, processes)
			victim := w.agent()
			c := prepare(w, victim)
			victim.Kill()
			c.returns(nil)
			assert.False(t, w.q.OwnerDied(), "no caller's data was under the lock")
		})
		t.Run(name+", and a newcomer takes the lock", func(t *testing.T) {
			w := newWorld(t, processes)
			victim := w.agent()
			c := prepare(w, victim)
			locked := spawn(func() error { return w.q.Lock(w.ctx) })
			w.eventually("it has the lock or waits", func() bool { return len(locked) > 0 || lockSleepers(w.q) > 0 })
			victim.Kill()
			require.NoError(t, receive(t, locked))
			c.returns(nil) // even while the newcomer keeps the lock
			w.q.Unlock()
		})
	}
}

func TestDeathMakesEveryWaiterTestInItsPlace(t *testing.T) {
	w := newWorld(t, processes)
	victim, agents := w.agent(), w.agents(2)
	var waiters []*call
	for i := range 30 { // some are parked
		waiters = append(waiters, w.sleeper(agents[i%2], args{Exclusive: i%3 != 0, Key: uint64(i + 1)}))
	}
	var elsewhere board
	other := queue(t, w.seg, "other")
	result := spawn(func() error { return other.Wait(w.ctx, elsewhere.cond(0)) })
	w.eventually("it sleeps", func() bool { return sleepersOf(other) == 1 })
	elsewhere.openAll()

	before := w.q.Waiters()
	assert.Len(t, w.retested(waiters, func() { victim.Kill(); w.awaitRetirement(victim.id) }), len(waiters))
	assert.Equal(t, before, w.q.Waiters())
	assert.NoError(t, receive(t, result))
}

func TestLinksAreRebuiltAfterADeathInMidEdit(t *testing.T) {
	w := newWorld(t, processes)
	victim, p := w.agent(), w.agent()
	waiters := []*call{w.sleeper(p, exclusive), w.sleeper(p, ordinary), w.sleeper(p, exclusive)}
	victim.stallIn(doStallInWake, args{})
	h := headOf(w.q)
	h.Edits.Add(1)
	h.Exclusive.First.Store(0)
	h.Ordinary.Last.Store(0)
	h.Count.Store(2)
	require.NoError(t, w.seg.Check())
	assert.Equal(t, 3, w.q.Len())

	victim.Kill()
	w.awaitRetirement(victim.id)
	w.settle(3)
	assert.Subset(t, w.retested(waiters, func() { assert.Equal(t, 2, w.q.Wake()) }), []int{0, 1})
	assert.Equal(t, 1, w.events(layout.EventRebuild))
	assert.False(t, w.q.OwnerDied(), "a queue's own structure is repaired silently")
}

func TestDeadTicketHolderBlocksNobody(t *testing.T) {
	w := newWorld(t, processes)
	victim := w.agent()
	require.NoError(t, w.q.Lock(w.ctx))
	w.locker(doLock, victim)
	c := w.locker(doRepair, w.agent())
	victim.Kill()
	w.q.Unlock()
	c.returns(nil)
}

func TestManyDieAtOnce(t *testing.T) {
	w := newWorld(t, processes)
	victims := w.agents(12) // more than a watcher has threads for verdicts
	for _, p := range victims {
		w.sleeper(p, exclusive)
	}
	c := w.sleeper(w.agent(), exclusive)
	w.Tokens.Store(1)
	for _, p := range victims {
		p.Stop()
	}
	w.q.WakeN(len(victims))
	var killed []<-chan error
	for _, p := range victims {
		killed = append(killed, spawn(func() error { p.Kill(); return nil }))
	}
	c.returns(nil)
	for i, p := range victims {
		require.NoError(t, receive(t, killed[i]))
		w.awaitRetirement(p.id)
	}
	assert.Zero(t, w.q.Len())
}
