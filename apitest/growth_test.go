package apitest

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/layout"
)

// Whoever reads a poisoned block reports damage, which shows work that a call has no need of without timing it.

// poison adds the blocks of a crowd, which has gone unless it stays, and returns a function that cures them.
func (w *world) poison(stays bool) (cure func()) {
	other, before := queue(w.t, w.seg, "crowded"), len(blocksOf(w.seg))
	entries := make([]*waitq.Entry, 20*layout.BlockEntries)
	for i := range entries {
		entries[i] = other.NewEntry()
		require.NoError(w.t, entries[i].Add(w.ctx))
	}
	for i := len(entries) - 1; i >= 0 && !stays; i-- {
		entries[i].Finish()
	}
	blocks := blocksOf(w.seg)
	blocks = blocks[1 : len(blocks)-before] // the newest has entries to spare
	for _, b := range blocks {
		b.Self++
	}
	return func() {
		for _, b := range blocks {
			b.Self--
		}
	}
}

var doCheckErr = newAction("err", func(_ context.Context, s *site, _ args) error { return s.seg.Err() })

func TestCallsPassOverOtherWaiters(t *testing.T) {
	for name, stays := range map[string]bool{"that have gone": false, "of another queue": true} {
		t.Run("Unlock, "+name, func(t *testing.T) {
			w := newWorld(t, processes)
			holder, p := w.agent(), w.agent()
			w.useUpThread(p)
			holder.do(doLock, args{})
			c := w.locker(doLock, p)
			defer w.poison(stays)()
			holder.do(doUnlock, args{})
			holder.do(doCheckErr, args{})
			c.returns(nil)
		})
		t.Run("Len and Waiters, "+name, func(t *testing.T) {
			w := newWorld(t, processes)
			p := w.agent()
			quitter := w.sleeper(p, exclusive)
			for range 7 {
				w.sleeper(p, exclusive)
			}
			require.NoError(t, w.q.Lock(w.ctx))
			quitter.cancel()
			quitter.returns(context.Canceled)
			defer w.poison(stays)()
			assert.Equal(t, 7, w.q.Len())
			assert.Len(t, w.q.Waiters(), 7)
			assert.NoError(t, w.seg.Err())
		})
	}
}

func TestExitsPassOverWaitersThatHaveGone(t *testing.T) {
	for name, end := range endings {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, processes)
			holder, p := w.agent(), w.agent()
			holder.do(doHalfUpdate, args{})
			c := w.locker(doRepair, p)
			defer w.poison(false)()
			end(holder)
			c.returns(errOwnerDied)
			w.awaitRetirement(holder.id)
			for range 2 { // in a used slot and in a new one
				w.agent().do(doCheckErr, args{})
			}
			assert.NoError(t, w.seg.Err())
		})
	}
}
