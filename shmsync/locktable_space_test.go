package shmsync_test

import (
	"context"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/race"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/internal/testproc/remote"
	"github.com/waitq/waitq/shmsync"
)

// This file is the memory that a LockTable takes, and gives back.

// keptPages is the free pages that a segment may keep, and as much again for pages that are partly in use.
const keptPages = 2 * 128 << 10

func realSize(s *waitq.Segment) int64 {
	var st unix.Stat_t
	check(unix.Stat(s.Path(), &st))
	return st.Blocks * 512
}

func manyKeys() int {
	if testing.Short() || race.Enabled {
		return 10_000
	}
	return 100_000
}

func TestEmptyTableIsSmall(t *testing.T) {
	const tables = 64 // so that the steps in which a segment grows do not count
	s := keyRole.Stage(t)
	before := realSize(s.Segment)
	for i := range tables {
		table := must(shmsync.OpenLockTable(s.Segment, strconv.Itoa(i)))
		require.True(t, table.TryLock("key"))
		table.Unlock("key")
	}
	assert.LessOrEqual(t, realSize(s.Segment)-before, int64(tables*64<<10))
}

func TestManyKeysAreHeldAtOnceAndLeaveNothing(t *testing.T) {
	s, n := keyRole.Stage(t), manyKeys()
	own, holder := s.Own.Keys, s.Spawn()
	before := realSize(s.Segment)
	holder.Do("Keys.Hold %d", n)
	require.NoError(t, s.Check())
	for i := range n {
		if own.TryLock(i) || !own.TryLock(n+i) {
			require.FailNow(t, "a key was taken for another", "%d or %d", i, n+i)
		}
		own.Unlock(n + i)
	}
	holder.Do("Keys.Drop %d", n)
	assert.LessOrEqual(t, realSize(s.Segment), before+keptPages)
}

func TestKeysOfAHolderThatHasGoneLeaveNothingOnceRepaired(t *testing.T) {
	remote.EachExit(t, func(t *testing.T, exit func(*remote.Peer)) {
		s, n := keyRole.Stage(t), manyKeys()/4
		own, holder := s.Own.Keys, s.Spawn()
		before := realSize(s.Segment)
		holder.Do("Keys.Hold %d", n)
		exit(holder)
		// Nobody asks again for those that it was reading.
		for i := 0; i < n; i += 2 {
			require.True(t, own.TryLock(i) && own.OwnerDied(i))
			own.MarkConsistent(i)
			own.Unlock(i)
		}
		assert.LessOrEqual(t, realSize(s.Segment), before+keptPages)
	})
}

func TestDeletedTableTakesItsKeysAlong(t *testing.T) {
	s := keyRole.Stage(t)
	holder := s.Spawn()
	before := realSize(s.Segment)
	holder.Do("Keys.Hold %d", manyKeys()/4)
	keyWaiter(s, "Keys.Lock 0").Kill()
	s.Release("keys")
	require.ErrorIs(t, s.Delete("keys"), waitq.ErrInUse)
	holder.Kill()
	require.NoError(t, s.Delete("keys"))
	assert.LessOrEqual(t, realSize(s.Segment), before+keptPages)
	assert.False(t, must(shmsync.OpenLockTable(s.Segment, "keys")).OwnerDied("0"))
}

func TestKeysInAFullSegment(t *testing.T) {
	ctx, path := testproc.Context(t), testproc.SegmentPath(t)
	s, other := must(waitq.Open(path, waitq.WithMaxSize(1<<20))), must(waitq.Open(path))
	defer s.Close()
	defer other.Close()
	own, theirs := must(shmsync.OpenLockTable(s, "keys")), must(shmsync.OpenLockTable(other, "keys"))
	var held []string
	for _, padding := range []string{strings.Repeat("/", 4000), ""} {
		for {
			key := padding + strconv.Itoa(len(held))
			if err := own.Lock(ctx, key); err != nil {
				require.ErrorIs(t, err, waitq.ErrNoSpace)
				break
			}
			held = append(held, key)
		}
	}
	refused := strings.Repeat("r", 4000)
	require.ErrorIs(t, theirs.RLock(ctx, refused), waitq.ErrNoSpace)
	require.False(t, theirs.TryLock(refused) || theirs.TryRLock(refused))
	require.NoError(t, s.Check())

	// A key that is held can still be waited for.
	require.ErrorIs(t, theirs.Lock(soon(t), held[0]), context.DeadlineExceeded)
	locked := start(func() error { return theirs.Lock(ctx, held[0]) })
	for _, key := range held {
		own.Unlock(key)
	}
	require.NoError(t, locked())
	require.True(t, own.TryLock(refused), "nothing was taken")
	require.NoError(t, errorOf(s.Object("blob", "large", 600<<10, nil)))
	require.NoError(t, s.Check())
}
