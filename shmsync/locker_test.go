package shmsync_test

import (
	"context"
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc/remote"
	"github.com/waitq/waitq/shmsync"
)

// This file is what a Mutex and the write side of an RWMutex have in common.

type ownedLock interface {
	shmsync.Locker
	TryLock() bool
	Holder() waitq.PeerID
	OwnerDied() bool
	MarkConsistent()
}

// eachLock gives a test the lock's name among the handles, and the stage's own handle on it.
func eachLock(t *testing.T, test func(t *testing.T, s *stage, name string, own ownedLock)) {
	t.Run("Mutex", func(t *testing.T) { s := role.Stage(t); test(t, s, "Mutex", s.Own.Mutex) })
	t.Run("RWMutex", func(t *testing.T) { s := role.Stage(t); test(t, s, "RWMutex", s.Own.RWMutex) })
}

func TestLockExcludes(t *testing.T) {
	eachLock(t, func(t *testing.T, s *stage, name string, own ownedLock) {
		require.Zero(t, own.Holder())
		require.True(t, own.TryLock())
		require.False(t, own.TryLock(), "it is not reentrant")
		require.ErrorIs(t, own.Lock(soon(t)), context.DeadlineExceeded)
		other := s.Spawn()
		require.Equal(t, "false", other.Ask("%s.TryLock", name))
		require.Regexp(t, `^panic: waitq: segment ".*".* (rw)?mutex "(rw)?mutex": Unlock by a peer that does not hold`, other.Ask("%s.Unlock", name))
		other.Block("%s.Lock", name)
		require.Equal(t, s.Self(), own.Holder())

		require.NoError(t, start(func() error { own.Unlock(); return nil })(), "any goroutine may unlock")
		other.Expect(ok)
		require.Equal(t, other.ID, own.Holder())
		require.False(t, own.OwnerDied())
	})
}

func TestLockPassesOnFromAHolderThatHasGone(t *testing.T) {
	remote.EachExit(t, func(t *testing.T, exit func(*remote.Peer)) {
		eachLock(t, func(t *testing.T, s *stage, name string, own ownedLock) {
			holder := s.Spawn()
			holder.Do("%s.Lock", name)
			line := blocked(s, 2, name+".Lock")
			exit(holder)
			winner, loser := first(t, line[0], line[1])
			require.Equal(t, "true", winner.Ask("%s.OwnerDied", name))
			winner.Do("%s.Unlock", name)
			loser.Expect(ok)
			require.Equal(t, "true", loser.Ask("%s.OwnerDied", name), "nobody has marked it consistent")
			loser.Do("%s.MarkConsistent", name)
			loser.Do("%s.Unlock", name)
			require.False(t, own.OwnerDied())
		})
	})
}

func TestTryLockTakesOver(t *testing.T) {
	eachLock(t, func(t *testing.T, s *stage, name string, own ownedLock) {
		holder := s.Spawn()
		holder.Do("%s.Lock", name)
		holder.Kill()
		require.True(t, own.OwnerDied())
		require.Equal(t, holder.ID, own.Holder())
		heir := s.Spawn()
		require.Equal(t, holder.ID.Slot(), heir.ID.Slot())
		require.Contains(t, heir.Ask("%s.Unlock", name), "panic", "a slot's next peer inherits nothing")
		require.True(t, own.TryLock())
		require.True(t, own.OwnerDied())
	})
}

func TestLockOutlivesItsWaiters(t *testing.T) {
	eachLock(t, func(t *testing.T, s *stage, name string, own ownedLock) {
		require.True(t, own.TryLock())
		line := blocked(s, 5, name+".Lock")
		line[0].Kill()
		line[1].Cancel()
		line[1].ExpectError(context.Canceled)
		line[2].Close()
		line[2].ExpectError(waitq.ErrClosed)
		line[3].Stop()
		own.Unlock()
		line[4].Expect(ok)
		require.False(t, own.OwnerDied(), "no waiter held it")
		line[3].Continue()
		line[4].Do("%s.Unlock", name)
		line[3].Expect(ok)
	})
}

func TestStoppedHolderIsNotRobbed(t *testing.T) {
	eachLock(t, func(t *testing.T, s *stage, name string, own ownedLock) {
		holder := s.Spawn()
		holder.Do("%s.Lock", name)
		holder.Stop()
		s.Spawn().Kill()
		require.ErrorIs(t, own.Lock(soon(t)), context.DeadlineExceeded)
		require.False(t, own.TryLock())
		require.Equal(t, fmt.Sprint(holder.ID), s.Spawn().Ask("%s.Holder", name))
		holder.Continue()
		holder.Do("%s.Unlock", name)
		require.NoError(t, own.Lock(s.Ctx))
		require.False(t, own.OwnerDied())
	})
}

func TestStd(t *testing.T) {
	s := role.Stage(t)
	peer, h := s.Join()
	for _, l := range []ownedLock{h.Mutex, h.RWMutex, must(peer.Queue("queue"))} {
		shmsync.Std(l).Lock()
		require.Equal(t, peer.Self(), l.Holder())
		shmsync.Std(l).Unlock()
		require.Zero(t, l.Holder())
	}
	require.NoError(t, peer.Close())
	require.PanicsWithError(t, waitq.ErrClosed.Error(), shmsync.Std(h.Mutex).Lock)
}

func TestTryCallsSucceedOnceTheHolderIsReaped(t *testing.T) {
	s := role.Stage(t)
	h := s.Own
	tryToWrite := trying(h.RWMutex.TryLock, h.RWMutex.Unlock)
	for range 15 {
		for _, c := range []struct {
			held string
			rival
		}{
			{"Mutex.Lock", trying(h.Mutex.TryLock, h.Mutex.Unlock)},
			{"RWMutex.Lock", tryToWrite},
			{"RWMutex.RLock", tryToWrite},
			{"RWMutex.Lock", trying(h.RWMutex.TryRLock, h.RWMutex.RUnlock)},
			{"Semaphore.Acquire 1", trying(func() bool { return h.Semaphore.TryAcquire(permits) }, func() { h.Semaphore.Release(permits) })},
		} {
			holder := s.Spawn()
			holder.Do("%s", c.held)
			require.False(t, c.take(s.Ctx), c.held)
			holder.Process.Kill()
			require.True(t, c.take(s.Ctx), c.held)
			c.give()
		}
	}
}

func TestCancelledWaiterTakesNothingThatIsReleasedAfterwards(t *testing.T) {
	s := role.Stage(t)
	peer, h := s.Join()
	acquire := func(sem *shmsync.Semaphore) func(context.Context) error {
		return func(ctx context.Context) error { return sem.Acquire(ctx, permits) }
	}
	for name, c := range map[string]struct {
		hold rival
		wait func(context.Context) error
	}{
		"Mutex":     {lockMutex(s.Own), h.Mutex.Lock},
		"reader":    {lockRWMutex(s.Own), h.RWMutex.RLock},
		"writer":    {waiting(s.Own.RWMutex.RLock, s.Own.RWMutex.RUnlock), h.RWMutex.Lock},
		"Semaphore": {waiting(acquire(s.Own.Semaphore), func() { s.Own.Semaphore.Release(permits) }), acquire(h.Semaphore)},
	} {
		for range 30 {
			require.True(t, c.hold.take(s.Ctx), name)
			ctx, cancel := context.WithCancel(s.Ctx)
			result := start(func() error { return c.wait(ctx) })
			s.AwaitSleepers(peer.Self(), 1)
			cancel()
			c.hold.give()
			require.ErrorIs(t, result(), context.Canceled, name)
		}
	}
}
