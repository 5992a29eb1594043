//go:build killpoints

package sweep

import (
	"context"
	"errors"
	"io/fs"
	"runtime"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/store"
	"github.com/waitq/waitq/shmsync"
)

// This file stops the repairer in an object that it does not have open, and which others then delete.

// The victim dies in its commit on a table's shard. The repairer writes that out.
var _ = register(scenario{
	name: "settle-log", books: true, sealed: true, only: points(committed), repair: tidy,
	victim: func(v *actor) {
		t := must(shmsync.OpenLockTable(v.Segment, "doomed"))
		require.True(v, t.TryLock("spare")) // so that the next claim needs nothing of the heap
		t.Unlock("spare")
		v.pause()
		require.True(v, t.TryLock(key))
	},
	probe: func(_ context.Context, p *peer) {
		probeBooks(p)
		if err := p.Delete("doomed"); !errors.Is(err, waitq.ErrInUse) {
			require.NoError(p, err)
		}
	},
	play: func(s *stage) { s.join() },
})

// The victim dies while it waits, as the last user of a queue. The repairer unlinks its entries.
var _ = register(scenario{
	name: "settle-queue", books: true, sealed: true, only: points(pausePoint),
	victim: func(v *actor) {
		crowd := gather(v.peer, 2)
		v.pause()
		for _, e := range crowd {
			e.Finish()
		}
	},
	probe: func(_ context.Context, p *peer) {
		probeBooks(p)
		if err := p.Delete("crowd"); !errors.Is(err, waitq.ErrInUse) && !errors.Is(err, fs.ErrNotExist) {
			require.NoError(p, err)
		}
	},
	repair: func(p *peer) {
		for visits := store.Of(p.Segment).Mem().Header.Lives[p.Self().Slot()].Visits(); visits.Load() != 0; {
			runtime.Gosched() // only this peer would know if its retiring met damage
		}
		tidy(p)
	},
	play: func(s *stage) { s.join() },
})
