package shmsync_test

import (
	"cmp"
	"context"
	"flag"
	"io/fs"
	"math"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc/remote"
	"github.com/waitq/waitq/shmsync"
)

func TestLargeRequestDoesNotStarve(t *testing.T) {
	s := role.Stage(t)
	sem := s.Own.Semaphore
	require.NoError(t, sem.Acquire(s.Ctx, 3))
	large := blocked(s, 1, "Semaphore.Acquire 4")[0]
	sem.Release(2)
	large.StillBlocked()
	require.EqualValues(t, 3, sem.Available())
	require.False(t, sem.TryAcquire(1), "not even out of what this peer has just released")
	small := blocked(s, 1, "Semaphore.Acquire 1")[0]
	sem.Release(1)
	large.Expect(ok)
	small.StillBlocked()
	large.Do("Semaphore.Release 1")
	small.Expect(ok)
	require.Zero(t, sem.Available())
}

func TestOneReleaseAdmitsAllThatFit(t *testing.T) {
	s := role.Stage(t)
	require.True(t, s.Own.Semaphore.TryAcquire(permits))
	line := blocked(s, 2, "Semaphore.Acquire 2")
	s.Own.Semaphore.Release(permits)
	line[0].Expect(ok)
	line[1].Expect(ok)
}

func TestRequestThatStopsWaitingLetsTheNextIn(t *testing.T) {
	for name, quit := range quits {
		t.Run(name, func(t *testing.T) {
			s := role.Stage(t)
			require.True(t, s.Own.Semaphore.TryAcquire(1))
			large := blocked(s, 1, "Semaphore.Acquire 4")[0]
			quit(blocked(s, 1, "Semaphore.Acquire 2")[0])
			small := blocked(s, 1, "Semaphore.Acquire 1")[0]
			quit(large)
			small.Expect(ok)
			require.EqualValues(t, 2, s.Own.Semaphore.Available())
		})
	}
}

func TestPermitsComeBack(t *testing.T) {
	remote.EachExit(t, func(t *testing.T, exit func(*remote.Peer)) {
		s := role.Stage(t)
		holder := s.Spawn()
		holder.Do("Semaphore.Acquire 3")
		waiter := blocked(s, 1, "Semaphore.Acquire 2")[0]
		exit(holder)
		waiter.Expect(ok)

		heir := s.Spawn()
		require.Equal(t, holder.ID.Slot(), heir.ID.Slot())
		require.Equal(t, "2", heir.Ask("Semaphore.Available"))
		require.Contains(t, heir.Ask("Semaphore.Release 1"), "panic", "it inherits no permits")
		require.Equal(t, "false", heir.Ask("Semaphore.TryAcquire 3"), "nor a lease")
		heir.Do("Semaphore.Acquire 2")
		require.False(t, s.Own.Semaphore.TryAcquire(1))
	})
}

func TestRequestKilledJustAfterItWasChosen(t *testing.T) {
	s := role.Stage(t)
	require.True(t, s.Own.Semaphore.TryAcquire(permits))
	line := blocked(s, 2, "Semaphore.Acquire 1")
	line[0].Stop()
	s.Own.Semaphore.Release(1)
	line[0].Kill()
	line[1].Expect(ok)
}

func TestStoppedPeerKeepsItsPermitsButNotItsLease(t *testing.T) {
	s := role.Stage(t)
	sem, holder := s.Own.Semaphore, s.Spawn()
	holder.Do("Semaphore.Acquire 4")
	holder.Do("Semaphore.Release 3")
	holder.Stop()
	require.ErrorIs(t, sem.Acquire(soon(t), 4), context.DeadlineExceeded)
	require.True(t, sem.TryAcquire(3))
	holder.Continue()
	require.Equal(t, "false", holder.Ask("Semaphore.TryAcquire 1"))
}

func TestSemaphoreCounts(t *testing.T) {
	s := role.Stage(t)
	sem := s.Own.Semaphore
	err := sem.Acquire(s.Ctx, permits+1)
	require.ErrorIs(t, err, fs.ErrInvalid)
	require.ErrorContains(t, err, `semaphore "semaphore"`)
	require.ErrorContains(t, err, s.Path())
	require.False(t, sem.TryAcquire(permits+1))

	require.True(t, sem.TryAcquire(1))
	other := s.Spawn()
	for _, misuse := range []string{"Acquire -1", "TryAcquire -1", "Release -1", "Release 1"} {
		require.Regexp(t, `^panic: .* semaphore "semaphore": `, other.Ask("Semaphore.%s", misuse))
	}
	require.Panics(t, func() { sem.Release(2) })
	require.EqualValues(t, permits-1, sem.Available(), "misuse changes nothing")

	require.True(t, sem.TryAcquire(permits-1))
	require.True(t, sem.TryAcquire(0))
	require.NoError(t, sem.Acquire(s.Ctx, 0))
	sem.Release(0)
}

// Peers come and go, and leases move between them, without showing: it behaves as one number.
func TestSemaphoreAgainstASequentialModel(t *testing.T) {
	if seed := flag.Lookup("rapid.seed"); seed.Value.String() == seed.DefValue {
		require.NoError(t, cmp.Or(flag.Set("rapid.seed", "1"), flag.Set("rapid.nofailfile", "true")))
	}
	rapid.Check(t, func(t *rapid.T) {
		total := rapid.SampledFrom([]int64{1, 5, math.MaxInt64}).Draw(t, "permits")
		root := must(waitq.Anonymous())
		defer root.Close()
		file := must(root.File())
		defer file.Close()
		var peers [3]struct {
			*waitq.Segment
			sem  *shmsync.Semaphore
			held int64
		}
		join := func(i int) {
			peers[i].Segment, peers[i].held = must(waitq.FromFile(file)), 0
			peers[i].sem = must(shmsync.OpenSemaphore(peers[i].Segment, "s", total))
		}
		for i := range peers {
			join(i)
			defer func() { require.NoError(t, peers[i].Close()) }()
		}
		for range 30 {
			i := rapid.IntRange(0, len(peers)-1).Draw(t, "peer")
			p, free := &peers[i], total-peers[0].held-peers[1].held-peers[2].held
			require.Equal(t, free, p.sem.Available())
			switch action := rapid.IntRange(0, 20).Draw(t, "action"); {
			case action == 20:
				require.NoError(t, p.Close())
				join(i)
			case action%2 == 0:
				n := rapid.Int64Range(0, total).Draw(t, "acquire")
				if require.Equal(t, n <= free, p.sem.TryAcquire(n)); n <= free {
					p.held += n
				}
			default:
				n := rapid.Int64Range(0, p.held).Draw(t, "release")
				p.sem.Release(n)
				p.held -= n
			}
		}
	})
}

func TestSemaphoreWithoutPermitsAdmitsNobody(t *testing.T) {
	s := role.Stage(t)
	sem, err := shmsync.OpenSemaphore(s.Segment, "none", 0)
	require.NoError(t, err)
	require.ErrorIs(t, sem.Acquire(s.Ctx, 1), fs.ErrInvalid)
	require.False(t, sem.TryAcquire(1))
	require.Zero(t, sem.Available())
	require.ErrorIs(t, errorOf(shmsync.OpenSemaphore(s.Segment, "none", 1)), waitq.ErrMismatch)
}
