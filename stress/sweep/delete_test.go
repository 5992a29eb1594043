//go:build killpoints

package sweep

import (
	"context"
	"errors"
	"fmt"
	"io/fs"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
)

// This file is openings, the sealing, Delete and temporary objects.

// The victim opens and releases a ware that another peer made. Before the sealing, a probe seals the segment under it.
func init() {
	for _, sealed := range []bool{false, true} {
		register(small.scenario(scenario{
			name: fmt.Sprint("opening-sealed-", sealed), sealed: sealed, reaches: points("opening/made", "opening/undone"),
			victim: func(v *actor) {
				registerOf(v.peer)
				v.pause()
				h := small.open(v.peer)
				v.pause()
				h.release()
			},
			play: func(s *stage) {
				p := s.join()
				small.leave(p.peer)
				if s.resume(); !s.died() {
					require.ErrorIs(s, p.Delete(wareName), waitq.ErrInUse)
				}
			},
		}))
	}
}

// The victim creates the ware in the first directory. A probe seals the segment meanwhile, and creates the same name.
var _ = register(small.scenario(scenario{
	name: "seal-under-creator", reaches: points("object/published"),
	victim: func(v *actor) {
		registerOf(v.peer)
		v.pause()
		small.leave(v.peer)
	},
}))

// kin share a root of the first directory with the ware. In this order they make three levels, with a fork.
var kin = []string{"n2826", "n2042", "n3036", "n2416"}

// The victim's Delete seals the segment, and imports objects that a survivor has open.
var _ = register(small.scenario(scenario{
	name: "seal-import", reaches: points("seal/barring", "seal/imported", "delete/gathered"),
	victim: func(v *actor) {
		registerOf(v.peer)
		v.pause()
		discard(v.peer)
	},
	repair: discard,
	play: func(s *stage) {
		p := s.join()
		for i, name := range kin {
			mem := must(p.Object("kin", name, 100, filled(byte(i+1))))
			p.kept = append(p.kept, func() {
				p.requireWhole(mem, byte(i+1))
				other := s.join()
				require.ErrorIs(s, other.Delete(name), waitq.ErrInUse)
				mem[0] = 0
				require.Equal(s, mem, must(other.Lookup("kin", name)), "one name has two holders")
				require.NoError(s, other.Close())
			})
		}
		small.leave(p.peer)
	},
}))

// The victim seals a segment that has no object, so no later Delete has a reason to finish its work.
var _ = register(scenario{
	name: "seal-empty", books: true, reaches: points("seal/done"), repair: tidy,
	only:  points("seal/asked", "seal/required", "seal/barring", "seal/done", "seal/imported"),
	probe: func(_ context.Context, p *peer) { probeBooks(p) },
	victim: func(v *actor) {
		v.pause()
		tableOf(v.peer)
	},
	play:    func(s *stage) { s.join() },
	verdict: func(s *stage) { tableOf(s.join().peer) },
})

func discardQueue(p *peer) {
	if err := p.Delete("queue"); !errors.Is(err, fs.ErrNotExist) {
		require.NoError(p, err)
	}
}

// The victim deletes a queue that still links two entries: one of a peer that has closed, and one of a survivor's, which waits again.
var _ = register(scenario{
	name: "delete-strays", books: true, sealed: true, reaches: points("delete/unlinked"), repair: tidy,
	probe: func(_ context.Context, p *peer) { probeBooks(p); discardQueue(p) },
	victim: func(v *actor) {
		registerOf(v.peer)
		v.pause()
		discardQueue(v.peer)
	},
	play: func(s *stage) {
		quitter, holder := s.join(), s.join()
		held, e := must(holder.Queue("queue")), must(quitter.Queue("queue")).NewEntry()
		require.NoError(s, e.Add(s.ctx))
		require.NoError(s, held.NewEntry().Add(s.ctx))
		require.NoError(s, held.Lock(s.ctx))
		e.Finish()
		quitter.Release("queue")
		require.NoError(s, holder.Close())
		s.finish()
		discardQueue(quitter.peer)
		waiter := taker(quitter)
		openCounter(s.join().peer).post(1)
		s.succeed(waiter)
	},
})

// The victim deletes the ware while a closing peer is following links, and frees it only when that has finished.
var _ = register(small.scenario(scenario{
	name: "delete-deferred", sealed: true, reaches: points("delete/deferred", "delete/gathered"),
	victim: func(v *actor) {
		small.leave(v.peer)
		v.pause()
		discard(v.peer)
		v.pause()
		tidy(v.peer)
	},
	play: func(s *stage) {
		s.join()
		visitor, free := s.join(), must(s.inspect().FreeRuns())
		defer s.stall("retire/gone", func() { require.NoError(s, visitor.Close()) })()
		if s.resume(); s.undisturbed {
			require.False(s, must(s.inspect().Named(wareName)))
			require.Equal(s, free, must(s.inspect().FreeRuns()), "it was freed under a visit")
		}
	},
}))

// openTemporary makes p the only user of a temporary ware.
func openTemporary(p *peer) holding {
	creator := p.another(waitq.Temporary())
	first := small.open(creator)
	defer creator.Close()
	defer first.signOut()
	return small.open(p)
}

// requireEnded requires that the temporary ware, which was the first, has gone with its last user. No look-up helps it to.
func requireEnded(s *stage) {
	s.letGo()
	if must(s.inspect().Named(wareName)) {
		h := small.open(s.join().peer)
		require.Greater(s, h.mark, byte(1), "a temporary object has outlived its users")
		require.Less(s, uint32(h.mark), h.register.marks.Load(), "a temporary object was left for a look-up to delete")
		h.release()
	}
	small.verdict(s)
}

var _ = register(small.scenario(scenario{
	name: "temporary-release", sealed: true, reaches: points("delete/gathered"), verdict: requireEnded,
	victim: func(v *actor) {
		h := openTemporary(v.peer)
		v.pause()
		h.release()
	},
}))

// The victim closes with a temporary object and a key.
var _ = register(small.scenario(scenario{
	name: "temporary-close", sealed: true, reaches: points("annex/orphaned", "delete/gathered", "desk/left"), verdict: requireEnded,
	victim: func(v *actor) {
		h := openTemporary(v.peer)
		require.NoError(v, tableOf(v.peer).RLock(v.ctx, key))
		v.pause()
		h.signOut()
		require.NoError(v, v.Close())
	},
}))

// The victim creates a temporary object, in a second peer that dies with it.
var _ = register(small.scenario(scenario{
	name: "temporary-create", sealed: true, reaches: points("record/published"),
	only: points("record/written", "record/published", committed), verdict: requireEnded,
	victim: func(v *actor) {
		creator := v.another(waitq.Temporary())
		registerOf(creator)
		v.pause()
		small.leave(creator)
	},
}))
