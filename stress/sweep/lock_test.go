//go:build killpoints

package sweep

import (
	"context"
	"sync/atomic"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/layout"
)

// guarded is a queue's lock and a word that says who is half-way through an update under it.
type guarded struct {
	counter
	peer   *peer
	editor *atomic.Uint64
}

func openGuarded(p *peer) guarded {
	return guarded{openCounter(p), p, must(waitq.Var[atomic.Uint64](p.Segment, "editor"))}
}

// update takes the lock, and calls midway between its two stores.
func (g guarded) update(ctx context.Context, midway func()) error {
	if err := g.Lock(ctx); err != nil {
		return err
	}
	if other := waitq.PeerID(g.editor.Swap(uint64(g.peer.Self()))); other != 0 {
		require.False(g.peer, g.peer.Alive(other), "exclusion: peer %d is still inside", other)
		require.True(g.peer, g.OwnerDied(), "an update was cut short, and OwnerDied does not say so")
	}
	midway()
	g.editor.Store(0)
	g.MarkConsistent()
	g.Unlock()
	return nil
}

func nothing() {}

func updater(ctx context.Context, p *survivor) *call {
	g := openGuarded(p.peer)
	return p.start(func() error { return g.update(ctx, nothing) })
}

func repairGuarded(p *peer) { require.NoError(p, openGuarded(p).update(p.ctx, nothing)) }

func probeGuarded(ctx context.Context, p *peer) { p.inTime(openGuarded(p).update(ctx, nothing)) }

// updateInSteps is the victim that pauses before its update and in the middle of it.
func updateInSteps(v *actor) {
	g := openGuarded(v.peer)
	v.pause()
	require.NoError(v, g.update(v.ctx, v.pause))
}

// The victim holds the lock while survivors queue for it. Those after the fourth have another sleeper, and so park.
func holdLock(name string, waiters int, victim func(*actor)) scenario {
	return scenario{
		name: name, victim: victim, repair: repairGuarded, probe: probeGuarded,
		play: func(s *stage) {
			s.resume()
			var line, idlers []*call
			idle, cancel := context.WithCancel(s.ctx)
			defer cancel()
			for i := range waiters {
				p := s.join()
				if i >= 4 {
					idlers = append(idlers, p.start(func() error { return p.WaitExit(idle, p.Self()) }))
				}
				line = append(line, updater(s.ctx, p))
			}
			s.finish()
			s.succeed(append(line, updater(s.ctx, s.join()))...)
			cancel()
			for _, idler := range idlers {
				require.ErrorIs(s, idler.result(), context.Canceled)
			}
		},
	}
}

var (
	_ = register(holdLock("lock-holder-alone", 0, updateInSteps))
	_ = register(holdLock("lock-holder", 2, updateInSteps))
	_ = register(holdLock("lock-holder-crowd", 8, updateInSteps))
	_ = register(holdLock("lock-unfenced", 1, func(v *actor) {
		// A peer that unlocks often enough leaves out the fence.
		for g := openGuarded(v.peer); !v.reached("unlock/light"); g.Unlock() {
			require.NoError(v, g.Lock(v.ctx))
		}
		updateInSteps(v)
	}))
)

func updateAtOnce(v *actor) {
	g := openGuarded(v.peer)
	v.pause()
	require.NoError(v, g.update(v.ctx, nothing))
}

// The victim is first in line for the lock, with a survivor behind it.
var _ = register(scenario{
	name: "lock-ticket", victim: updateAtOnce, repair: repairGuarded, probe: probeGuarded,
	play: func(s *stage) {
		var behind *call
		require.NoError(s, openGuarded(s.join().peer).update(s.ctx, func() {
			s.resume()
			behind = updater(s.ctx, s.join())
		}))
		s.succeed(behind)
	},
})

// The two ahead of the victim give up, the second first, which leaves a turn for it to skip.
var _ = register(scenario{
	name: "lock-skip", victim: updateAtOnce, repair: repairGuarded, probe: probeGuarded,
	play: func(s *stage) {
		p := s.join()
		require.NoError(s, openGuarded(p.peer).update(s.ctx, func() {
			var quitters [2]struct {
				*call
				quit func()
			}
			for i := range quitters {
				ctx, quit := context.WithCancel(s.ctx)
				quitters[i].call, quitters[i].quit = updater(ctx, s.join()), quit
			}
			s.resume()
			for _, i := range []int{1, 0} {
				quitters[i].quit()
				require.ErrorIs(s, quitters[i].result(), context.Canceled)
			}
		}))
		s.finish()
		s.succeed(updater(s.ctx, p))
	},
})

// While the victim holds the lock, a waiter leaves with the only wake-up. The
// victim's Unlock must unlink that entry, and make the other waiter test again.
var _ = register(scenario{
	name: "lock-chores", victim: updateInSteps, repair: repairGuarded, probe: probeQueue,
	play: func(s *stage) {
		c := openCounter(s.join().peer)
		quitter := c.NewEntry(waitq.Exclusive())
		require.NoError(s, quitter.Add(s.ctx))
		waiter := taker(s.join())
		c.posted.Store(1)
		require.Equal(s, 1, c.Wake())
		s.resume()
		quitter.Finish()
		s.finish()
		s.succeed(waiter)
	},
})

// The victim gives up the last ticket, which it can hand back.
var _ = register(scenario{
	name: "lock-give-up", repair: repairGuarded, probe: probeGuarded,
	victim: func(v *actor) {
		g := openGuarded(v.peer)
		v.pause()
		require.ErrorIs(v, g.Lock(v.cancelledAt("wait/asleep")), context.Canceled)
	},
	play: func(s *stage) {
		var ahead *call
		require.NoError(s, openGuarded(s.join().peer).update(s.ctx, func() {
			ahead = updater(s.ctx, s.join())
			s.finish()
		}))
		s.succeed(ahead, updater(s.ctx, s.join()))
	},
})

// The victim is first in line for the lock. Wherever it is stopped there, the holder's release must reach those behind it.
var _ = register(scenario{
	name: "lock-stopped-ticket",
	victim: func(v *actor) {
		g := openGuarded(v.peer)
		v.pause()
		if err := g.update(v.cancelledAt("wait/asleep"), nothing); err != nil {
			require.ErrorIs(v, err, context.Canceled)
		}
	},
	probe: func(_ context.Context, p *peer) {
		g := openGuarded(p)
		g.posted.Store(1) // tells play to release
		require.NoError(p, g.update(p.ctx, nothing))
	},
	play: func(s *stage) {
		g := openGuarded(s.join().peer)
		var finished atomic.Bool
		require.NoError(s, g.update(s.ctx, func() {
			s.spawn(func() {
				s.finish()
				finished.Store(true)
			})
			s.until(func() bool { return finished.Load() || g.posted.Load() != 0 })
		}))
		s.until(finished.Load)
		s.succeed(updater(s.ctx, s.join()))
	},
})

// The victim is the first in line for whom the roll's root has no room.
var _ = register(scenario{
	name: "lock-long-line", victim: updateAtOnce,
	play: func(s *stage) {
		var line []*call
		require.NoError(s, openGuarded(s.join().peer).update(s.ctx, func() {
			for range layout.RollListings {
				line = append(line, updater(s.ctx, s.join()))
			}
			s.resume()
		}))
		s.succeed(line...)
	},
})

// latecomer, if set, holds up the next survivor that goes to sleep with a ticket, until it is closed.
var latecomer atomic.Pointer[chan struct{}]

// The victim overtakes a ticket holder that has been called and does not come.
var _ = register(scenario{
	name: "lock-overtake", victim: updateAtOnce, repair: repairGuarded, probe: probeGuarded,
	play: func(s *stage) {
		var late *call
		come := make(chan struct{})
		require.NoError(s, openGuarded(s.join().peer).update(s.ctx, func() {
			latecomer.Store(&come)
			late = updater(s.ctx, s.join())
			s.until(func() bool { return latecomer.Load() == nil })
		}))
		s.finish()
		close(come)
		s.succeed(late)
	},
})
