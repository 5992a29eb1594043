//go:build killpoints

package store_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/liveness"
	"github.com/waitq/waitq/internal/store"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/shmsync"
)

// These tests need two things to happen at chosen steps, where the sweep has one. They hold one goroutine of this process at a kill point.

func TestMain(m *testing.M) { testproc.Main(m) }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func open(t *testing.T, path string, opts ...waitq.Option) *waitq.Segment {
	seg := must(waitq.Open(path, opts...))
	t.Cleanup(func() { assert.NoError(t, seg.Close()) })
	return seg
}

func sealed(t *testing.T) *waitq.Segment {
	seg := open(t, testproc.SegmentPath(t))
	must(seg.Queue("first"))
	seg.Release("first")
	require.NoError(t, seg.Delete("first"))
	return seg
}

// holdAt holds the first goroutine that comes to a point.
func holdAt(t *testing.T, point killpoint.Name) (await, resume func()) {
	var reached atomic.Bool
	resumed := make(chan struct{})
	resume = sync.OnceFunc(func() { close(resumed) })
	killpoint.OnReach(func(name killpoint.Name) {
		if name == point && reached.CompareAndSwap(false, true) {
			<-resumed
		}
	})
	t.Cleanup(resume)
	return func() { testproc.Eventually(t, "it reaches "+string(point), reached.Load) }, resume
}

func booksOf(seg *waitq.Segment) *layout.Books { return &store.Of(seg).Mem().Header.Books }

var waiterRole = testproc.NewRole("waiter", func(c *testproc.Child) {
	require.NoError(c, must(must(waitq.Open(c.Args[0])).Queue("q")).NewEntry().Add(context.Background()))
	c.Say("queued")
	c.Hear()
})

func TestDeleteLeavesTheLinksOfARetirerAlone(t *testing.T) {
	retirer := sealed(t)
	victim := waiterRole.Start(t, retirer.Path())
	victim.Expect("queued")
	await, resume := holdAt(t, "tidy/begun")
	victim.Kill()
	await()

	deleter := open(t, retirer.Path())
	require.NoError(t, deleter.Delete("q"))
	assert.NotZero(t, uint32(booksOf(deleter).Annexes.Load()), "its memory must wait")
	resume()
	testproc.Eventually(t, "its memory is freed", func() bool { return uint32(booksOf(deleter).Annexes.Load()) == 0 })
	assert.NoError(t, retirer.Check())
}

var lockerRole = testproc.NewRole("locker", func(c *testproc.Child) {
	table, armed := must(shmsync.OpenLockTable(must(waitq.Open(c.Args[0])), "table")), false
	killpoint.OnReach(func(name killpoint.Name) {
		if armed = armed || name == "annex/taken"; armed && name == "change/committed" {
			c.Say("committed")
			c.Hear()
		}
	})
	table.TryLock("key")
})

func TestLateHelperDoesNotWriteWhereATableWas(t *testing.T) {
	helper := sealed(t)
	victim := lockerRole.Start(t, helper.Path())
	victim.Expect("committed")
	await, resume := holdAt(t, "change/helping")
	victim.Kill()
	await()

	other := open(t, helper.Path())
	require.NoError(t, other.Delete("table"))
	canary := must(other.Object("canary", "canary", 62_000, nil))
	resume()
	helper.Objects() // which waits for its chores
	assert.Equal(t, len(canary), bytes.Count(canary, []byte{0}))
	assert.NoError(t, other.Check())
}

func crowd(t *testing.T, seg *waitq.Segment, name string) (leave func()) {
	q, entries := must(seg.Queue(name)), make([]*waitq.Entry, 700)
	for i := range entries {
		entries[i] = q.NewEntry()
		require.NoError(t, entries[i].Add(t.Context()))
	}
	return func() {
		for _, e := range entries {
			e.Finish()
		}
	}
}

func TestCloserIsNotLedIntoAnotherPeersChain(t *testing.T) {
	first := open(t, testproc.SegmentPath(t))
	second, closer := open(t, first.Path()), open(t, first.Path())
	heard := make(chan struct{}, 1)
	defer must(must(first.Queue("exits")).Notify(heard, waitq.WatchExits()))()
	leave := crowd(t, first, "a")
	await, resume := holdAt(t, "retire/told")
	go closer.Close() //nolint:errcheck // the clean-up closes it again
	await()

	leave()
	testproc.Eventually(t, "its blocks are given up", func() bool {
		owned := 0
		require.NoError(t, arena.Blocks(store.Of(first).Mem(), func(b *layout.Block) {
			if b.Owner.Load() == layout.PeerID(first.Self()) {
				owned++
			}
		}))
		return owned <= 5
	})
	crowd(t, second, "b")
	resume()
	testproc.Eventually(t, "the older waiter hears of the exit", func() bool { return len(heard) == 1 })
}

// clientWithObjects returns a peer whose Close deletes them all.
func clientWithObjects(t *testing.T, path string) *waitq.Segment {
	client := open(t, path, waitq.Temporary())
	for i := range 200 {
		must(client.Queue(fmt.Sprint(i)))
	}
	return client
}

func TestStoppedRetirerDefersFreeingAndNothingElse(t *testing.T) {
	holder := sealed(t)
	leaver, onlooker, client := open(t, holder.Path()), open(t, holder.Path()), clientWithObjects(t, holder.Path())
	await, resume := holdAt(t, "retire/gone")
	closed := make(chan error, 1)
	go func() { closed <- leaver.Close() }()
	await()

	require.NoError(t, client.Close())
	assert.Empty(t, onlooker.Objects())
	assert.NotZero(t, uint32(booksOf(holder).Annexes.Load()))
	resume()
	require.NoError(t, <-closed)
	testproc.Eventually(t, "their memory is freed", func() bool { return uint32(booksOf(holder).Annexes.Load()) == 0 })
}

func TestStoppedLockerDefersNoFreeing(t *testing.T) {
	holder := sealed(t)
	visitor, client := open(t, holder.Path()), clientWithObjects(t, holder.Path())
	held, wanted := must(shmsync.OpenMutex(holder, "m")), must(shmsync.OpenMutex(visitor, "m"))
	require.True(t, held.TryLock())
	await, resume := holdAt(t, "roll/joined")
	locked := make(chan error, 1)
	go func() { locked <- wanted.Lock(testproc.Context(t)) }()
	await()

	require.NoError(t, client.Close())
	assert.Len(t, visitor.Objects(), 1)
	assert.Zero(t, uint32(booksOf(holder).Annexes.Load()))
	resume()
	held.Unlock()
	require.NoError(t, <-locked)
}

func TestRefusedSealingTakesItsBarsOff(t *testing.T) {
	sealer := open(t, testproc.SegmentPath(t))
	elder, m := open(t, sealer.Path()), store.Of(sealer).Mem()
	must(sealer.Queue("q"))
	sealer.Release("q")
	await, resume := holdAt(t, "seal/barring")
	refused := make(chan error, 1)
	go func() { refused <- sealer.Delete("q") }()
	await()

	m.Header.Lives[elder.Self().Slot()].Badge().Store(0) // as if an earlier release had only now taken that seat
	resume()
	require.ErrorIs(t, <-refused, waitq.ErrInUse)
	assert.Zero(t, m.Header.Required.Load())
	for slot := range m.Header.Cards {
		if ref := m.Header.Cards[slot].Load(); ref != 0 {
			assert.Equal(t, ref, must(liveness.Card(m, layout.NewPeerID(0, slot))).Self.Load())
		}
	}
}

func TestGateThatIsLentToAPeerThatHasGoneIsRecalled(t *testing.T) {
	writer := sealed(t)
	lender, next := open(t, writer.Path()), open(t, writer.Path())
	lock := func(ctx context.Context, seg *waitq.Segment) <-chan error {
		table, result := must(shmsync.OpenLockTable(seg, "table")), make(chan error, 1)
		go func() { result <- table.Lock(ctx, "key") }()
		return result
	}
	// asleep is false while the sleeper has a reason to rise, or keeps its own time.
	asleep := func() (found bool) {
		require.NoError(t, arena.Entries(store.Of(next).Mem(), func(e arena.Entry) {
			s := e.Read()
			found = found || s.State.Owner() == layout.PeerID(next.Self()) && s.State&layout.Waiting != 0 &&
				s.State&layout.Bed != layout.Awake && !s.State.Roused() && s.Key == layout.AwaitsRelease
		}))
		return found
	}
	require.NoError(t, <-lock(t.Context(), writer))
	await, goOn := holdAt(t, "lock/taken")
	ctx, giveUp := context.WithCancel(t.Context())
	lent := lock(ctx, lender)
	await()
	locked := lock(testproc.Context(t), next)
	testproc.Eventually(t, "the next sleeps", asleep)
	await, resume := holdAt(t, "key/seen")
	goOn()
	await()
	require.NoError(t, writer.Close())
	testproc.Eventually(t, "it sleeps again", asleep)

	giveUp()
	resume()
	assert.ErrorIs(t, <-lent, context.Canceled)
	assert.NoError(t, <-locked)
}

func TestDeleteUncoversNoTwinFromBeforeTheSealing(t *testing.T) {
	sealer := open(t, testproc.SegmentPath(t))
	create := func(name string) (finish func()) {
		seg, done := open(t, sealer.Path()), make(chan error, 1)
		await, resume := holdAt(t, "object/written")
		go func() { _, err := seg.Queue(name); done <- errors.Join(err, seg.Close()) }()
		await()
		return func() { resume(); require.NoError(t, <-done) }
	}
	finishTwin, finishOther := create("q"), create("other")
	must(shmsync.OpenLockTable(sealer, "table"))
	must(sealer.Queue("q"))
	sealer.Release("q")
	finishTwin()

	assert.ErrorIs(t, sealer.Delete("q"), waitq.ErrInUse, "the other creator holds up the import")
	finishOther()
	require.NoError(t, sealer.Delete("q"))
	assert.ErrorIs(t, sealer.Delete("q"), fs.ErrNotExist)
}
