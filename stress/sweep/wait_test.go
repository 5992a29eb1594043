//go:build killpoints

package sweep

import (
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
)

// The victim waits between two survivors. It is woken in vain, and then chosen for a token.
var _ = register(scenario{
	name: "wait", repair: repairQueue, probe: probeQueue,
	victim: func(v *actor) {
		c := openCounter(v.peer)
		v.pause()
		require.NoError(v, c.Wait(v.ctx, c.claim, waitq.Exclusive(), waitq.Key(victimKey)))
	},
	play: func(s *stage) {
		first := taker(s.join(), waitq.Key(0))
		s.resume()
		last, c := taker(s.join(), waitq.Key(0)), openCounter(s.join().peer)
		c.Wake(waitq.Matching(victimKey))
		c.post(3)
		s.succeed(first, last)
		if s.finish(); !s.died() {
			require.EqualValues(s, 3, c.claims.Load())
		}
		require.False(s, c.OwnerDied() && s.repairer == nil, "a death inside a wait harms no data of the caller's")
	},
})

const victimKey = 1

// The victim waits on two queues, so it parks behind its bell.
var _ = register(scenario{
	name: "wait-any", repair: repairQueue, probe: probeQueue,
	victim: func(v *actor) {
		c, other := openCounter(v.peer), must(v.Queue("other"))
		v.pause()
		require.NoError(v, waitq.WaitAny(v.ctx, []*waitq.Queue{other, c.Queue}, func() bool { return c.posted.Load() > 0 }))
	},
	play: func(s *stage) {
		s.resume()
		p := s.join()
		waiter := taker(p)
		openCounter(p.peer).post(1)
		s.succeed(waiter)
		s.finish()
		s.until(func() bool { return must(p.Queue("other")).Len() == 0 })
	},
})

// The victim waits under the queue's lock, which it gives up to sleep and takes again.
var _ = register(scenario{
	name: "wait-locked", repair: repairQueue, probe: probeQueue,
	victim: func(v *actor) {
		c := openCounter(v.peer)
		v.pause()
		require.NoError(v, c.Lock(v.ctx))
		require.NoError(v, c.WaitLocked(v.ctx, c.claim, waitq.Exclusive()))
		c.Unlock()
	},
	play: func(s *stage) {
		s.resume()
		waiter, c := taker(s.join()), openCounter(s.join().peer)
		require.NoError(s, c.Lock(s.ctx))
		c.posted.Store(2)
		c.WakeLocked(2)
		c.Unlock()
		s.succeed(waiter)
	},
})

// The victim waits by hand. It is first in line, so the only wake-up is its own.
var _ = register(scenario{
	name: "wait-by-hand", repair: repairQueue, probe: probeQueue,
	victim: func(v *actor) {
		c := openCounter(v.peer)
		v.pause()
		require.NoError(v, c.takeByHand(v.ctx))
	},
	play: func(s *stage) {
		s.resume()
		waiter, c := taker(s.join()), openCounter(s.join().peer)
		c.post(1)
		s.until(func() bool { return c.claims.Load() == 1 })
		c.post(2)
		s.succeed(waiter)
	},
})

// leaveUnserved is the victim that queues first, and leaves without looking at its wake-up.
func leaveUnserved(v *actor) {
	e := openCounter(v.peer).NewEntry(waitq.Exclusive())
	require.NoError(v, e.Add(v.ctx))
	v.pause()
	e.Finish()
}

// The only wake-up went to the victim, and must reach the waiter behind it.
func passOn(name string, filter waitq.WakeOption, lockHeld bool) scenario {
	return scenario{
		name: name, victim: leaveUnserved, repair: repairQueue, probe: probeQueue,
		play: func(s *stage) {
			waiter, c := taker(s.join()), openCounter(s.join().peer)
			c.posted.Store(1)
			require.Equal(s, 1, c.Wake(filter))
			if lockHeld {
				require.NoError(s, c.Lock(s.ctx))
			}
			if s.finish(); lockHeld {
				c.Unlock()
			}
			s.succeed(waiter)
		},
	}
}

var (
	_ = register(passOn("pass-on", waitq.WakeOption{}, false))
	_ = register(passOn("pass-on-filtered", waitq.Matching(1), false))
	_ = register(passOn("pass-on-abandoned", waitq.WakeOption{}, true))
)
