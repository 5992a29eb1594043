//go:build killpoints

package sweep

import (
	"context"
	"errors"

	"github.com/stretchr/testify/require"
)

// This file sweeps a topic's publishers, and topic_subscribe_test.go its subscribers.

// registerTopic sweeps no repairer: a death leaves nothing in a topic to repair.
func registerTopic(s scenario) bool { //nolint:unparam // the result lets a declaration call it
	s.name, s.slow, s.verdict = "topic-"+s.name, true, gazetteIsWhole
	return register(s)
}

// The publisher dies as it begins a lap, and half-way through a fill. Sleepers of both kinds get each message whole or not at all.
var _ = registerTopic(scenario{
	name: "publish", probe: probeLaps,
	reaches: points("topic/lapped", "topic/cleared", "topic/limited", "topic/published"),
	victim: func(v *actor) {
		g := openGazette(v.peer)
		g.publish(byVictim, issuesInLap)
		v.pause()
		g.publish(byVictim, 1)
		require.NoError(v, g.compose(byVictim, func() error { v.pause(); return nil }))
	},
	play: func(s *stage) {
		g := openGazette(s.join().peer)
		g.mayRead.Store(readAll)
		ordinary, lossy := startAudience(s, false), startAudience(s, true)
		s.finish()
		ordinary()
		lossy()
	},
})

// A fill has the last of the room, and fails. A publisher that waits gets that, though the subscriber reads nothing.
var _ = registerTopic(scenario{
	name: "abandon", probe: probeLaps, reaches: points("topic/abandoned"),
	victim: func(v *actor) {
		g := openGazette(v.peer)
		require.ErrorIs(v, g.compose(byVictim, func() error { v.pause(); return errors.ErrUnsupported }), errors.ErrUnsupported)
	},
	play: func(s *stage) {
		dismiss := startAudience(s, false)
		openGazette(s.join().peer).publish(bySurvivor, issuesOwed-1)
		c := startPublisher(s)
		require.False(s, c.done())
		s.finish()
		s.succeed(c)
		dismiss()
	},
})

// A publisher dies while it waits for room. What was kept for it goes to the one behind.
var _ = registerTopic(scenario{
	name: "wait", probe: probeLaps, reaches: points("topic/wanted", "topic/alarmed", "wait/asleep"),
	victim: func(v *actor) {
		g := openGazette(v.peer)
		v.pause()
		g.publish(byVictim, 1)
	},
	play: func(s *stage) {
		g, dismiss := openGazette(s.join().peer), startAudience(s, false)
		g.publish(bySurvivor, issuesOwed)
		s.resume()
		c := startPublisher(s)
		g.mayRead.CompareAndSwap(0, 1)
		s.finish()
		if s.undisturbed {
			require.False(s, c.done(), "the later publisher went first")
		}
		if g.state().Next > issuesOwed+1 { // the room has been used
			g.mayRead.CompareAndSwap(1, 2)
		}
		s.succeed(c)
		dismiss()
	},
})

// A publisher loses the last gap to a rival, and waits for a fill to end.
var _ = registerTopic(scenario{
	name: "cramp", probe: probeLaps, reaches: points("topic/retracted", "topic/cramped", "wait/asleep"),
	victim: func(v *actor) {
		g := openGazette(v.peer)
		v.pause()
		v.pauseAt("topic/proposed")
		g.publish(byVictim, 1)
	},
	play: func(s *stage) {
		g := openGazette(s.join().peer)
		g.mayRead.Store(readAll)
		dismiss, lift := startAudience(s, false), holdRoom(s, g, issuesInLap)
		s.resume()
		s.arrive()
		liftRival := holdRoom(s, g, 1)
		s.resume()
		liftRival()
		s.finish()
		lift()
		dismiss()
	},
})

// registerEase has the victim end a hold while fills have all the other room. A publisher that waits gets its bytes.
func registerEase(name string, victim func(v *actor)) {
	registerTopic(scenario{
		name: name, probe: probeLaps, reaches: points("topic/eased"), victim: victim,
		play: func(s *stage) {
			lift := holdRoom(s, openGazette(s.join().peer), issuesInLap)
			c := startPublisher(s)
			require.False(s, c.done())
			s.finish()
			s.succeed(c)
			lift()
		},
	})
}

func init() {
	registerEase("ease", func(v *actor) {
		require.NoError(v, openGazette(v.peer).compose(byVictim, func() error { v.pause(); return nil }))
	})
	registerEase("unpin", func(v *actor) {
		r := openGazette(v.peer).subscribe(true)
		r.publish(byVictim, 1)
		r.process(v.pause)
		r.close()
	})
}

// A publisher dies as it trims the seats, while a subscriber takes one beyond them.
var _ = registerTopic(scenario{
	name: "trim", probe: probeLaps, reaches: points("topic/seized", "topic/trimmed"), only: points("topic/seized", "topic/trimmed", pausePoint),
	victim: func(v *actor) {
		g := openGazette(v.peer)
		g.publish(byVictim, 1)
		throng(g)()
		v.pause()
		v.pauseAt("topic/trimmed")
		g.publish(byVictim, 1)
	},
	play: func(s *stage) {
		g := openGazette(s.join().peer)
		g.mayRead.Store(readAll)
		s.resume()
		s.arrive()
		disperse, dismiss := throng(g), startAudience(s, false)
		disperse()
		s.finish()
		g.publish(bySurvivor, 2*issuesInLap)
		dismiss()
	},
})

// throng takes enough seats to be worth trimming, and returns a function that gives them up.
func throng(g gazette) (disperse func()) {
	var all [10]*subscription
	for i := range all {
		all[i] = g.subscribe(false)
	}
	return func() {
		for _, r := range all {
			r.close()
		}
	}
}

// Fills leave a publisher only the room of the history. A subscriber that joins meanwhile gets that whole, or starts after it.
var _ = registerTopic(scenario{
	name: "evict", reaches: points("topic/surveyed", "topic/floored"),
	only: points("topic/surveyed", "topic/credited", "topic/scanned", "topic/floored", "topic/cleared", "topic/proposed", "topic/claimed", "topic/limited"),
	probe: func(_ context.Context, p *peer) {
		r := openGazette(p).subscribe(false)
		p.kept = append(p.kept, func() { r.drain(); r.close() })
	},
	victim: func(v *actor) {
		g := openGazette(v.peer)
		v.pause()
		g.publish(byVictim, 1)
	},
	play: func(s *stage) {
		g := openGazette(s.join().peer)
		g.publish(byVictim, 1)
		liftFirst := holdRoom(s, g, 1)
		g.publish(byVictim, 1)
		liftRest := holdRoom(s, g, 4) // the third has the spare pages, and the last begins a lap, over the first message
		s.resume()
		s.letGo()
		s.finish()
		liftFirst()
		liftRest()
	},
})
