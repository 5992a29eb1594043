//go:build killpoints

package sweep

import "github.com/stretchr/testify/require"

// postOnce is the victim that only wakes.
func postOnce(v *actor) {
	c := openCounter(v.peer)
	v.pause()
	c.post(1)
}

// The waker dies after it has posted a token. One waiter gets that, and the other stays for the next.
var _ = register(scenario{
	name: "wake-one", victim: postOnce, repair: repairQueue, probe: probeQueue,
	play: func(s *stage) {
		first, second := taker(s.join()), taker(s.join())
		c := openCounter(s.join().peer)
		s.finish()
		c.post(1)
		s.until(func() bool { return first.done() || second.done() })
		s.until(func() bool { return c.Len() == 1 })
		c.post(2)
		s.succeed(first, second)
	},
})

// The first waiter has been woken in vain and is armed again, behind the cursor. The second is an entry that its wake unlinks.
var _ = register(scenario{
	name: "wake-again", repair: repairQueue, probe: probeQueue,
	victim: func(v *actor) {
		c := openCounter(v.peer)
		v.pause()
		c.post(2)
	},
	play: func(s *stage) {
		p, other := s.join(), s.join()
		c, first := openCounter(p.peer), taker(p)
		require.Equal(s, 1, c.Wake())
		s.until(func() bool { return must(s.inspect().Sleepers(p.Self())) == 1 })
		second := other.start(func() error { return openCounter(other.peer).takeByHand(other.ctx) })
		s.finish()
		c.post(2)
		s.succeed(first, second)
	},
})

// A wake-all reaches sleepers on threads, goroutines behind the bell, and a channel.
var _ = register(scenario{
	name: "wake-all", repair: repairQueue, probe: probeQueue,
	victim: func(v *actor) {
		c := openCounter(v.peer)
		v.pause()
		c.posted.Store(1)
		c.WakeAll()
	},
	play: func(s *stage) {
		p := s.join()
		c, notified := openCounter(p.peer), make(chan struct{}, 1)
		defer must(c.Notify(notified))()
		var crowd []*call
		for range 15 {
			crowd = append(crowd, p.start(func() error { return c.Wait(p.ctx, func() bool { return c.posted.Load() > 0 }) }))
		}
		s.finish()
		c.post(1)
		s.succeed(crowd...)
		s.until(func() bool { return len(notified) > 0 })
	},
})

// The waker cannot get the lock, and leaves a mark for its holder.
var _ = register(scenario{
	name: "wake-marks", victim: postOnce, probe: probeQueue,
	play: func(s *stage) {
		waiter, c := taker(s.join()), openCounter(s.join().peer)
		require.NoError(s, c.Lock(s.ctx))
		s.finish()
		c.Unlock()
		c.post(1)
		s.succeed(waiter)
	},
})
