//go:build killpoints

package sweep

import (
	"github.com/stretchr/testify/require"
)

// A subscriber dies as it joins. If it lives, a peer that waits for one hears of it, and it misses nothing.
var _ = registerTopic(scenario{
	name: "join", probe: probeRoom, reaches: points("topic/seated", "topic/ready", "topic/vacated"),
	victim: func(v *actor) {
		g := openGazette(v.peer)
		g.publish(byVictim, issuesInLap)
		v.pause()
		r := g.subscribe(false)
		v.pause()
		for r.receive() != bySurvivor {
		}
		r.close()
	},
	play: func(s *stage) {
		p := s.join()
		g := openGazette(p.peer)
		greeter := p.start(func() error { return g.topic.WaitSubscribers(p.ctx, 1) })
		s.resume()
		if s.arrive(); s.died() {
			defer g.subscribe(true).close()
		}
		s.succeed(greeter)
		c := startPublisher(s)
		s.finish()
		s.succeed(c)
	},
})

// A subscriber that is a whole topic behind dies, or makes room in each way that it can. Each time a publisher goes on.
var _ = registerTopic(scenario{
	name: "read", probe: probeReading, reaches: points("topic/read", "topic/rung", "topic/pinned", "topic/vacated"),
	victim: func(v *actor) {
		r := openGazette(v.peer).subscribe(false)
		r.publish(byVictim, issuesOwed)
		v.pause()
		r.receive()
		r.process(v.pause)
		v.pause()
		r.process(func() {
			r.close()
			v.pause()
		})
	},
	play: func(s *stage) {
		for range 3 {
			c := startPublisher(s)
			require.True(s, !c.done() || !s.undisturbed, "a publisher did not wait")
			s.resume()
			s.arrive()
			s.succeed(c)
		}
		openGazette(s.join().peer).publish(bySurvivor, 2*issuesInLap)
		s.finish()
	},
})

// A subscriber's peer closes, or dies as it does so, with no word to the topic. A publisher that waits for it goes on.
var _ = registerTopic(scenario{
	name: "exit", probe: probeReading,
	victim: func(v *actor) {
		openGazette(v.peer).subscribe(false).publish(byVictim, issuesOwed)
		v.pause()
		require.NoError(v, v.Close())
	},
	play: func(s *stage) {
		c := startPublisher(s)
		require.False(s, c.done())
		s.finish()
		s.succeed(c)
	},
})

// A Lossy subscriber dies, or is lapped, as it copies a message and as it sleeps for the next.
var _ = registerTopic(scenario{
	name: "skim", probe: probeLaps, reaches: points("topic/glimpsed", "topic/pinned", "wait/asleep"),
	victim: func(v *actor) {
		r := openGazette(v.peer).subscribe(true)
		r.publish(byVictim, 2)
		r.receive()
		v.pause()
		for r.last.Load() < 3 {
			r.receive()
		}
		r.close()
	},
	play: func(s *stage) {
		g := openGazette(s.join().peer)
		g.mayRead.Store(readAll)
		dismiss := startAudience(s, false)
		s.resume()
		g.publish(bySurvivor, 1)
		s.finish()
		dismiss()
	},
})

// registerLapped has a Lossy subscriber die, or be lapped, before and in its handler. Some fills come before the message.
func registerLapped(s scenario, fills int) {
	s.victim = func(v *actor) {
		r := openGazette(v.peer).subscribe(true)
		v.pause()
		r.process(v.pause)
		r.drain()
		r.close()
	}
	s.play = func(s *stage) {
		g := openGazette(s.join().peer)
		lift := holdRoom(s, g, fills)
		g.publish(bySurvivor, 1)
		s.resume()
		s.arrive()
		g.publish(bySurvivor, 2*issuesInLap)
		s.finish()
		lift()
	}
	registerTopic(s)
}

func init() {
	registerLapped(scenario{name: "pin", probe: probeLaps, reaches: points("topic/pinned")}, 0)
	// The message lies in the spare pages, which are all the room that publishers have.
	registerLapped(scenario{name: "snatch", probe: probeAroundFills, reaches: points("topic/snatched")}, issuesInLap)
}
