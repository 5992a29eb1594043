package apitest

import (
	"context"
	"fmt"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/roll"
)

// This file is who, in a long line for a lock, is woken for what. A stopped waiter keeps its poke where the test can see it.

// stoppedLine holds the lock, and returns agents that are stopped in its line, in order.
func (w *world) stoppedLine(n int) (line []*agent, calls []*call) {
	require.NoError(w.t, w.q.Lock(w.ctx))
	for i, p := range w.agents(n) {
		line, calls = append(line, p), append(calls, p.start(doQueueUp, args{ID: i}))
		w.eventually("it awaits the release", func() bool { return awaitingRelease(w.q) == i+1 })
		p.Stop()
	}
	return line, calls
}

func awaitingRelease(q *waitq.Queue) int {
	return countEntries(q, func(e arena.Snapshot, at layout.Offset) bool {
		return e.LockOf == at && asleep(e.State) && e.Key == layout.AwaitsRelease
	})
}

func resume(line []*agent, calls []*call) {
	for _, p := range line {
		p.Continue()
	}
	allReturn(nil, calls...)
}

func TestPeersThatComeAndGoLeaveALineAlone(t *testing.T) {
	w := newWorld(t, processes)
	earlier := w.agent()
	earlier.do(doQueueUp, args{ID: 9})
	line, calls := w.stoppedLine(3)
	earlier.do(doClose, args{})
	require.NoError(t, open(t, w.config.Path).Close())
	assert.Equal(t, len(line), lockSleepers(w.q))
	w.q.Unlock()
	resume(line, calls)
}

func TestCloseThatMayOweACallPokesTheLine(t *testing.T) {
	for name, owe := range map[string]func(*world, *waitq.Segment){
		"it has a ticket": func(w *world, closer *waitq.Segment) {
			spawn(func() error { return queue(w.t, closer, "jobs").Lock(w.ctx) })
			w.eventually("it sleeps", func() bool { return lockSleepers(w.q) == 2 })
		},
		"it has freed the lock, and not yet looked for requests": func(w *world, _ *waitq.Segment) { headOf(w.q).Owner.Store(0) },
		"it has taken the requests": func(w *world, closer *waitq.Segment) {
			viewOf(closer).Calling.Add(1)
			headOf(w.q).Attention.Store(0)
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, processes)
			closer := open(t, w.config.Path)
			line, calls := w.stoppedLine(1)
			owe(w, closer)
			require.NoError(t, closer.Close())
			assert.Zero(t, lockSleepers(w.q))
			require.NoError(t, w.seg.Close())
			line[0].Continue()
			assert.Contains(t, []error{nil, errOwnerDied}, calls[0].err())
		})
	}
}

// setAwaits makes the stopped holders of a line look as if they slept for something else.
func setAwaits(q *waitq.Queue, what layout.Awaits) {
	l := listOf(q)
	l.Report(roll.Call(l.Mem, l.At, func(_ *layout.Listing, e arena.Entry) bool { e.Key.Store(what); return true }))
}

func TestReleaseCallsOnlyTheForemostOfThoseThatKeepTheirOwnTime(t *testing.T) {
	for _, givenUp := range []layout.Ticket{0, 2} {
		t.Run(fmt.Sprint(givenUp, " tickets given up"), func(t *testing.T) {
			w := newWorld(t, processes)
			headOf(w.q).Next.Add(givenUp)
			line, calls := w.stoppedLine(4)
			setAwaits(w.q, layout.AwaitsAtRest)
			w.q.Unlock()
			assert.Equal(t, len(line)-1, lockSleepers(w.q))
			resume(line[:1], calls[:1])
			resume(line[1:], calls[1:])
		})
	}
}

// Otherwise they would be taken for late while they only rest, and in the end for absent.
func TestWhoeverFindsALineStalledEndsItsRests(t *testing.T) {
	w := newWorld(t, processes)
	line, calls := w.stoppedLine(3)
	setAwaits(w.q, layout.AwaitsAtRest)
	w.q.Unlock()
	require.Equal(t, len(line)-1, lockSleepers(w.q))
	require.True(t, w.q.TryLock())
	assert.Zero(t, lockSleepers(w.q))
	w.q.Unlock()
	resume(line, calls)
}

func TestSkippedHolderThatIsStoppedDoesNotHideTheForemost(t *testing.T) {
	w := newWorld(t, processes)
	h := headOf(w.q)
	skipped, skippedCalls := w.stoppedLine(1)
	h.Serving.Add(1)
	h.Next.Add(1) // and that turn has been given up
	p := w.agent()
	c := p.start(doQueueUp, args{ID: 1})
	w.eventually("it awaits the release", func() bool { return awaitingRelease(w.q) == 2 })
	p.Stop()
	setAwaits(w.q, layout.AwaitsAtRest)
	w.q.Unlock()
	assert.Zero(t, lockSleepers(w.q))
	resume(append(skipped, p), append(skippedCalls, c))
}

// The release that ended the last turn has used up the request for a call, and no other ticket holder will make one.
func TestHolderThatRestsBehindGivenUpTicketsAsksForACall(t *testing.T) {
	w := newWorld(t, processes)
	h := headOf(w.q)
	h.Next.Add(3)
	line, calls := w.stoppedLine(1)
	h.Attention.Store(0)
	listOf(w.q).Call(layout.CallListed)
	line[0].Continue()
	w.eventually("it has asked", func() bool { return h.Attention.Load()&layout.CallNext != 0 })
	w.q.Unlock()
	allReturn(nil, calls...)
}

func TestForemostHolderThatGivesUpCallsTheNext(t *testing.T) {
	w := newWorld(t, processes)
	h := headOf(w.q)
	require.NoError(t, w.q.Lock(w.ctx))
	h.Next.Add(3)
	quitter, next := w.locker(doQueueUp, w.agent()), w.agent()
	c := next.start(doQueueUp, args{})
	w.eventually("both await the release", func() bool { return awaitingRelease(w.q) == 2 })
	next.Stop()
	h.Owner.Store(0) // a release whose call the quitter has had
	quitter.cancel()
	quitter.returns(context.Canceled)
	assert.Zero(t, lockSleepers(w.q))
	resume([]*agent{next}, []*call{c})
}

// Only a holder of the first release needs a request that makes it search every waiter in the segment.
func TestReleaseAtAnyMomentOfALockStartsNoSearch(t *testing.T) {
	w := newWorld(t, processes)
	h, waiter := headOf(w.q), queue(t, open(t, w.config.Path, waitq.WithSpin(0)), "jobs")
	for look, inTime := 2, true; inTime; look++ {
		require.NoError(t, w.q.Lock(w.ctx))
		h.Next.Add(1)
		var unlock sync.Once
		inTime = false
		ctx := &releasingContext{Context: w.ctx, at: look, release: func() { unlock.Do(func() { inTime = true; w.q.Unlock() }) }}
		locked := spawn(func() error { return waiter.Lock(ctx) })
		w.eventually("it has the lock, or awaits the release", func() bool {
			return h.Owner.Load().Peer() != layout.PeerID(w.seg.Self()) || awaitingRelease(w.q) == 1
		})
		unlock.Do(w.q.Unlock)
		require.NoError(t, receive(t, locked))
		require.Zero(t, h.Attention.Load()&layout.CallParked, "released at look %d", look)
		waiter.Unlock()
	}
}

// releasingContext has the lock released in the middle of a Lock, at one of its looks at the context.
type releasingContext struct {
	context.Context
	looks, at int
	release   func()
}

func (c *releasingContext) Err() error {
	if c.looks++; c.looks == c.at {
		c.release()
		return nil
	}
	return c.Context.Err()
}

func TestLockThatIsStillAwakeTakesNothingReleasedAfterItsCancellation(t *testing.T) {
	w := newWorld(t, goroutines)
	require.NoError(t, w.q.Lock(w.ctx))
	ctx, cancel := context.WithCancel(w.ctx)
	assert.Equal(t, context.Canceled, w.q.Lock(&releasingContext{Context: ctx, at: 2, release: func() { cancel(); w.q.Unlock() }}))
	assert.Zero(t, w.q.Holder())
}
