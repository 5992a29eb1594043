package apitest

import (
	"context"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc"
)

func TestStoppedHolderIsNotRobbedAndDeadlinesHold(t *testing.T) {
	for name, hold := range map[string]func(*agent) (release func()){
		"between Lock and Unlock": func(p *agent) func() {
			p.do(doLock, args{})
			return func() { p.do(doUnlock, args{}) }
		},
		"inside Wake": func(p *agent) func() { return p.stallIn(doStallInWake, args{}).cancel },
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, processes)
			holder, p := w.agent(), w.agent()
			quitter, patient := w.sleeper(p, exclusive), w.sleeper(p, exclusive)
			release := hold(holder)
			holder.Stop()

			assert.Equal(t, context.DeadlineExceeded, w.q.Lock(briefly(t)))
			assert.Equal(t, context.DeadlineExceeded, w.q.Wait(briefly(t), never))
			assert.Equal(t, context.DeadlineExceeded, errorOf(w.q.WaitTimeout(w.ctx, brief, never, waitq.Uninterruptible())))
			assert.Equal(t, context.DeadlineExceeded, waitq.WaitAny(briefly(t), []*waitq.Queue{queue(t, w.seg, "other"), w.q}, never))
			assert.Equal(t, context.DeadlineExceeded, w.q.NewEntry().Add(briefly(t)))
			quitter.cancel()
			quitter.returns(context.Canceled)

			// None of these has a context, so none may wait for the holder.
			locker := w.locker(doRepair, p)
			w.Tokens.Store(1)
			assert.Zero(t, w.q.Wake())
			assert.False(t, w.q.TryLock())
			assert.Equal(t, 1, w.q.Len())
			assert.Len(t, w.q.Waiters(), 1)
			assert.NoError(t, w.seg.Check())
			assert.NoError(t, openError(w.seg.Path()))

			assert.True(t, w.seg.Alive(holder.id))
			assert.Equal(t, holder.id, w.q.Holder())
			assert.False(t, locker.ended())
			holder.Continue()
			release()
			allReturn(nil, patient, locker)
		})
	}
}

func TestStoppedTicketHoldersBlockNobody(t *testing.T) {
	w := newWorld(t, processes)
	agents := w.agents(3)
	require.NoError(t, w.q.Lock(w.ctx))
	var calls []*call
	for _, p := range agents {
		calls = append(calls, w.locker(doRepair, p))
	}
	agents[0].Stop()
	agents[1].Stop()
	w.q.Unlock()
	calls[2].returns(nil)
	agents[2].do(doCount, args{N: 1000})

	require.NoError(t, w.q.Lock(w.ctx))
	agents[0].Continue()
	agents[1].Continue()
	agents[0].do(doWakeOther, args{})
	w.q.Unlock()
	allReturn(nil, calls[:2]...)
}

// Whoever asked for the next turn and then stopped must not slow a lone running peer for ever.
func TestStoppedTicketHolderDoesNotKeepNewcomersOut(t *testing.T) {
	w := newWorld(t, processes)
	p := w.agent()
	require.NoError(t, w.q.Lock(w.ctx))
	w.locker(doLock, p)
	p.Stop()
	w.q.Unlock()
	assert.True(t, w.q.TryLock())
	w.q.Unlock()
	require.NoError(t, w.q.Lock(w.ctx))
	w.q.Unlock()

	tickets := headOf(w.q).Next.Load()
	require.NoError(t, w.q.Lock(w.ctx))
	w.q.Unlock()
	assert.Equal(t, tickets, headOf(w.q).Next.Load())
}

func TestStoppedWaiterKeepsItsWakeUp(t *testing.T) {
	w := newWorld(t, processes)
	stopped, p := w.agent(), w.agent()
	first, second, third := w.sleeper(stopped, exclusive), w.sleeper(p, exclusive), w.sleeper(p, exclusive)
	stopped.Stop()
	w.openAll()
	require.Equal(t, 1, w.q.Wake())
	require.Equal(t, 1, w.q.Wake(), "one that is already woken uses up none of the count")
	second.returns(nil)
	assert.Empty(t, w.retested([]*call{third}, func() {
		stopped.Continue()
		first.returns(nil)
	}))
}

func TestDeathIsSeenPastStoppedPeers(t *testing.T) {
	w := newWorld(t, processes)
	stopped := w.agents(10)
	holder, heir := w.agent(), w.agent()
	holder.do(doHalfUpdate, args{})
	c := w.locker(doRepair, heir)
	require.NoError(t, w.seg.Close())
	for _, p := range stopped {
		p.Stop()
	}
	holder.Kill()
	c.returns(errOwnerDied)
}

// sparseCrowdRole leaves more peers than one watcher covers, in slots that are far from the first.
var sparseCrowdRole = testproc.NewRole("sparse-crowd", func(c *testproc.Child) {
	crowd := make([]*waitq.Segment, 240)
	for i := range crowd {
		var err error
		crowd[i], err = waitq.Open(c.Args[0])
		require.NoError(c, err)
		c.Say(busy)
	}
	c.Say("seated")
	victim, err := strconv.ParseUint(c.Hear(), 10, 64)
	require.NoError(c, err)
	for _, seg := range crowd[:130] {
		require.NoError(c, seg.Close())
		c.Say(busy)
	}
	c.Say("thinned")
	require.NoError(c, crowd[130].WaitExit(context.Background(), waitq.PeerID(victim)))
})

func TestDeathIsSeenByACrowdThatWasStopped(t *testing.T) {
	if hurried() {
		t.Skip("starts hundreds of threads")
	}
	w := newWorld(t, processes)
	require.NoError(t, w.seg.Close())
	crowd := sparseCrowdRole.Start(t, w.config.Path)
	expectAfterWork(t, crowd, "seated")
	victim := w.agent()
	crowd.Say("%d", victim.id)
	expectAfterWork(t, crowd, "thinned")
	// After a stop each watcher chooses anew whom to watch.
	crowd.Stop()
	crowd.Continue()
	requireIdle(t, crowd.PID(), 1000)
	crowd.Stop()
	victim.Kill()
	crowd.Continue()
	crowd.Wait()
}
