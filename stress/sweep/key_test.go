//go:build killpoints

package sweep

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/keys"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/shmsync"
)

// This file is locks by key.

const key = "key"

// neighbour is a key whose claims are in the same tree as key's.
var neighbour = sync.OnceValue(func() string {
	const trees = layout.Shards * layout.Shelves * layout.ShelfRoots
	for i := 0; ; i++ {
		if other := fmt.Sprint("neighbour ", i); uint32(keys.HashOf(other))%trees == uint32(keys.HashOf(key))%trees {
			return other
		}
	}
})

func tableOf(p *peer) *shmsync.LockTable { return must(shmsync.OpenLockTable(p.Segment, "keys")) }

// lockOtherKeys has no deadline, since no stopped peer has these.
func lockOtherKeys(p *peer) {
	t := tableOf(p)
	require.NoError(p, t.Lock(p.ctx, neighbour()))
	require.True(p, t.TryRLock("stranger"))
	require.False(p, t.OwnerDied(neighbour()))
	t.Unlock(neighbour())
	t.RUnlock("stranger")
}

// keyLock is key as a [draftLock].
type keyLock struct {
	draft
	table  *shmsync.LockTable
	reader *atomic.Uint64 // the last to have come, until it leaves
}

func keyOf(p *peer) keyLock {
	return keyLock{openDraft(p), tableOf(p), must(waitq.Var[atomic.Uint64](p.Segment, "reader"))}
}

func (l keyLock) Unlock()         { l.table.Unlock(key) }
func (l keyLock) OwnerDied() bool { return l.table.OwnerDied(key) }
func (l keyLock) MarkConsistent() { l.table.MarkConsistent(key) }

func (l keyLock) Lock(ctx context.Context) error {
	err := l.table.Lock(ctx, key)
	if err == nil {
		require.False(l, l.Alive(waitq.PeerID(l.reader.Load())), "exclusion: a peer is still reading")
	}
	return err
}

func writeKey(ctx context.Context, p *peer, midway func()) error {
	l := keyOf(p)
	return l.write(ctx, l, midway)
}

func readKey(ctx context.Context, p *peer, midway func()) error {
	l := keyOf(p)
	if err := l.table.RLock(ctx, key); err != nil {
		return err
	}
	defer l.table.RUnlock(key)
	l.reader.Store(uint64(p.Self()))
	defer l.reader.CompareAndSwap(uint64(p.Self()), 0)
	l.check(l)
	midway()
	l.check(l)
	return nil
}

// requireFree requires that the key can be had at once, and that no claim outlasts its repair.
func requireFree(s *stage) {
	l := keyOf(s.join().peer)
	require.True(s, l.table.TryLock(key))
	require.True(s, s.died() || !l.OwnerDied(), "nobody has died")
	l.check(l)
	l.MarkConsistent()
	require.False(s, l.OwnerDied())
	l.Unlock()
	require.Zero(s, must(s.inspect().Claims("keys")), "a key that nobody holds takes memory")
}

// registerKey sweeps a victim that takes the key as l does, and survivors that take it as rival does.
func registerKey(name string, l, rival loan, play func(*stage), reaches ...killpoint.Name) {
	register(keyScenario(name, rival, play, reaches, func(v *actor) {
		keyOf(v.peer)
		v.pause()
		require.NoError(v, l(v.ctx, v.peer, v.pause))
	}))
}

func keyScenario(name string, rival loan, play func(*stage), reaches []killpoint.Name, victim func(*actor)) scenario {
	s := rivalry("key-"+name, rival, play, victim)
	s.books, s.sealed, s.reaches, s.verdict = true, true, reaches, requireFree
	s.repair = func(p *peer) {
		tidy(p) // so that the victim's claims are orphans
		require.NoError(p, rival(p.ctx, p, nothing))
	}
	s.probe = func(ctx context.Context, p *peer) {
		probeBooks(p)
		p.inTime(rival(ctx, p, nothing))
	}
	return s
}

// leaveClaims has a reader close with its hold, and then a writer in the middle of its update.
func leaveClaims(s *stage) {
	reader, writer := keyOf(s.join().peer), keyOf(s.join().peer)
	require.NoError(s, reader.table.RLock(s.ctx, neighbour()))
	require.NoError(s, writer.Lock(s.ctx))
	writer.author.Store(uint64(writer.Self()))
	require.NoError(s, reader.Close())
	require.NoError(s, writer.Close())
}

func init() {
	registerKey("free", writeKey, writeKey, func(s *stage) { s.join() }, "annex/taken", "key/taken", "key/given")
	registerKey("writer-holder", writeKey, readKey, holdAgainst(readKey), "key/recalled")
	registerKey("reader-holder", readKey, writeKey, holdAgainst(writeKey))
	registerKey("writer-waiter", writeKey, readKey, waitAmong(readKey), "key/first")
	registerKey("reader-waiter", readKey, writeKey, waitAmong(writeKey), "key/lent", "key/first")
	registerKey("heir", writeKey, readKey, func(s *stage) {
		s.join()
		leaveClaims(s)
		s.finish()
		s.succeed(loan(writeKey).start(s.join())) // the victim may have died before its repair
	}, "annex/adopted", "key/reaped", "annex/entrusted", "key/buried")
}

// The victim is the last user of a table, of a key's line and of a spare claim. It releases the table, and deletes it with a dead writer's mark.
var _ = register(scenario{
	name: "key-delete", books: true, sealed: true, reaches: points("opening/undone", "delete/gathered"), repair: tidy,
	probe: func(_ context.Context, p *peer) { probeBooks(p) },
	victim: func(v *actor) {
		open := func(p *peer) *shmsync.LockTable { return must(shmsync.OpenLockTable(p.Segment, "doomed")) }
		other, t := v.another(), open(v.peer)
		require.NoError(v, open(other).Lock(v.ctx, key))
		require.ErrorIs(v, t.Lock(v.cancelledAt("wait/asleep"), key), context.Canceled)
		require.NoError(v, other.Close())
		require.True(v, t.TryRLock(key))
		t.RUnlock(key)
		v.pause()
		v.Release("doomed")
		require.NoError(v, v.Delete("doomed"))
	},
	play: func(s *stage) { s.join() },
})
