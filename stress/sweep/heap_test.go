//go:build killpoints

package sweep

import (
	"context"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
)

// This file is the ways to take memory, and to give it back.

const (
	small ware = 1 << 10
	large ware = 160 << 10 // it has its own hand, and its pages go back to the system
)

func points(names ...killpoint.Name) []killpoint.Name { return names }

// registerAlloc sweeps the creation of a ware where some memory has been freed, and requires that it leaves some runs.
func registerAlloc(name string, w ware, freed, runs int, reaches ...killpoint.Name) {
	register(w.scenario(scenario{
		name: "alloc-" + name, sealed: true, reaches: reaches,
		victim: func(v *actor) {
			if registerOf(v.peer); freed > 0 {
				use(v.peer, "freed", freed)
			}
			v.pause()
			h := w.open(v.peer)
			v.pause()
			h.release()
		},
		play: func(s *stage) { requireRuns(s, runs) },
	}))
}

// requireRuns lets the victim finish. If nothing disturbed it, it must have changed the number of free runs by so many.
func requireRuns(s *stage, change int) {
	s.join()
	before := len(must(s.inspect().FreeRuns()))
	if s.finish(); s.undisturbed {
		require.Len(s, must(s.inspect().FreeRuns()), before+change, "the set-up took another path")
	}
}

// registerFree sweeps the deletion of a ware between two free runs.
func registerFree(name string, w ware, before, after int, reaches ...killpoint.Name) {
	register(w.scenario(scenario{
		name: "free-" + name, sealed: true, reaches: reaches,
		victim: func(v *actor) {
			put(v.peer, "before", before)
			w.leave(v.peer)
			put(v.peer, "after", after)
			require.NoError(v, v.Delete("before"))
			require.NoError(v, v.Delete("after"))
			v.pause()
			discard(v.peer)
		},
		play: func(s *stage) { requireRuns(s, -1) },
	}))
}

func init() {
	registerAlloc("top", small, 0, 0, "alloc/taken")
	registerAlloc("warm", small, 8<<10, 0, "heap/taken")
	registerAlloc("hole", 16<<10, int(large), 0, "heap/backed")
	registerAlloc("tail", large, 8<<10, -1, "alloc/taken") // the run at the top is too short, and is added to
	registerFree("merge", small, 1<<10, 1<<10, "delete/gathered")
	registerFree("punch", large, 8<<10, 8<<10, "heap/punched")
	registerFree("between-holes", 16<<10, int(large), int(large), "heap/punched")
}

// A survivor has committed its release of the ware, and is held up. The victim writes that out before it deletes the ware.
var _ = register(small.scenario(scenario{
	name: "help", sealed: true, reaches: points("change/helping", "delete/gathered"),
	victim: func(v *actor) {
		registerOf(v.peer)
		v.pause()
		discard(v.peer)
	},
	play: func(s *stage) {
		author := small.open(s.join().peer)
		defer s.stall(committed, author.release)()
		s.finish()
	},
}))

// The victim is its slot's first peer, so it lays a card, a block and a desk, which the books do not know until they are linked.
var _ = register(small.scenario(scenario{
	name: "join-sealed", cold: true, reaches: points("heap/furnished", "desk/enrolled"),
	victim: func(v *actor) {
		v.pause()
		v.open()
		registerOf(v.peer)
	},
	repair: (*peer).open,
	play:   func(s *stage) { use(s.join().peer, "seal", 1) },
}))

// The victim joins a segment whose only room is free memory. Having no desk, it takes that with the log that guests share.
var _ = register(scenario{
	name: "join-full", books: true, cold: true, only: points(logged, committed, "heap/reused"),
	reaches: points("heap/reused", "heap/furnished"),
	victim: func(v *actor) {
		killpoint.OnReach(func(point killpoint.Name) {
			if v.reach(point); point == "join/seated" {
				v.pause()
			}
		})
		v.pause()
		var err error
		if v.Segment, err = waitq.Open(v.path); err != nil {
			require.ErrorIs(v, err, waitq.ErrNoSpace) // canaries have taken the room
		}
	},
	repair: (*peer).open,
	probe:  func(_ context.Context, p *peer) { probeBooks(p) },
	play: func(s *stage) {
		creator := (&peer{reporter: s.reporter, ctx: s.ctx, path: s.path}).another(waitq.WithMaxSize(512 << 10))
		defer creator.Close()
		s.join()
		spares := []*survivor{s.join(), s.join(), s.join()}
		use(creator, "seal", 1)
		// A peer that is stopped while it gives pages back keeps that whole run, so a probe needs another.
		put(creator, "freed", 16<<10)
		put(creator, "ballast", 200<<10)
		put(creator, "room", 100<<10)
		var err error
		for q := must(creator.Queue("crowd")); err == nil; {
			err = q.NewEntry().Add(s.ctx)
		}
		require.ErrorIs(s, err, waitq.ErrNoSpace)
		require.NoError(s, creator.Delete("freed"))
		require.NoError(s, creator.Delete("room"))
		s.resume()
		for _, p := range spares { // later peers need their slots: a stopped guest keeps the log, and canaries the room
			require.NoError(s, p.Close())
		}
		s.finish()
	},
})

// gather adds waiters to the queue "crowd".
func gather(p *peer, waiters int) []*waitq.Entry { return gatherIn(p, "crowd", waiters) }

func gatherIn(p *peer, queue string, waiters int) (crowd []*waitq.Entry) {
	q := must(p.Queue(queue))
	for range waiters {
		e := q.NewEntry()
		require.NoError(p, e.Add(p.ctx))
		crowd = append(crowd, e)
	}
	return crowd
}

// probeCrowd needs a second block, and takes an idle one if there is any.
func probeCrowd(_ context.Context, p *peer) {
	probeBooks(p)
	for _, e := range gatherIn(p, "aside", layout.BlockEntries+1) {
		e.Finish()
	}
}

func crowdScenario(s scenario) scenario {
	s.books, s.sealed, s.repair, s.probe = true, true, tidy, probeCrowd
	return s
}

// The victim's next block comes from free memory.
var _ = register(crowdScenario(scenario{
	name: "crowd-grows", only: points("heap/reused", "block/added", committed), reaches: points("heap/reused"),
	victim: func(v *actor) {
		var crowd []*waitq.Entry
		for !v.reached("block/added") { // it adopts the idle ones first
			crowd = append(crowd, gather(v.peer, layout.BlockEntries)...)
		}
		use(v.peer, "freed", 8<<10)
		v.pause()
		for _, e := range append(crowd, gather(v.peer, 1)...) {
			e.Finish()
		}
	},
	play: func(s *stage) { s.join() },
}))

// The victim's crowd leaves, and a tenth of a second later the victim gives up the one block too many.
var _ = register(crowdScenario(scenario{
	name: "crowd-trimmed", only: points("block/disowned"), reaches: points("block/disowned"),
	victim: func(v *actor) {
		const keptBlocks = 4
		crowd := gather(v.peer, keptBlocks*layout.BlockEntries+1)
		v.pause()
		for _, e := range crowd {
			e.Finish()
		}
		<-v.cancelledAt("block/disowned").Done()
		gather(v.peer, 1)[0].Finish() // which waits for the trimming to end
	},
	play: func(s *stage) { s.join() },
}))

// The victim closes with a crowd, and frees its blocks, which lie apart.
var _ = register(crowdScenario(scenario{
	name: "crowd-culled", reaches: points("block/disowned", "cull/unlinked", "chore/reclaimed"),
	victim: func(v *actor) {
		gather(v.peer, usedSlots*layout.BlockEntries)
		put(v.peer, "wedge", 1<<10)
		gather(v.peer, 2*layout.BlockEntries)
		v.pause()
		require.NoError(v, v.Close())
	},
	play: func(s *stage) { s.join() },
}))
