package shmsync_test

import (
	"context"
	"math"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/internal/testproc/remote"
	"github.com/waitq/waitq/shmsync"
)

// eachSleep runs a test of what Cond.Wait and SleepTable.Sleep have in common.
func eachSleep(t *testing.T, test func(t *testing.T, s *stage, sleep string, wake func())) {
	t.Run("Cond", func(t *testing.T) { s := role.Stage(t); test(t, s, "Cond.Wait", s.Own.Cond.Broadcast) })
	t.Run("SleepTable", func(t *testing.T) { s := role.Stage(t); test(t, s, "Table.Sleep 7", func() { s.Own.Table.Wakeup(7) }) })
}

func TestSleepReturnsWithTheLock(t *testing.T) {
	eachSleep(t, func(t *testing.T, s *stage, sleep string, wake func()) {
		wake() // not remembered
		p := blocked(s, 1, "Mutex.Lock", sleep)[0]
		require.True(t, s.Own.Mutex.TryLock())
		wake()
		p.StillBlocked()
		s.Own.Mutex.Unlock()
		p.Expect(ok)
		require.Equal(t, p.ID, s.Own.Mutex.Holder())

		p.Block("%s", sleep)
		p.Cancel()
		p.ExpectError(context.Canceled)
		require.Equal(t, p.ID, s.Own.Mutex.Holder())

		p.Block("%s", sleep)
		p.Close()
		p.ExpectError(waitq.ErrClosed)
		require.Zero(t, s.Own.Mutex.Holder())
		require.False(t, s.Own.Mutex.OwnerDied())
	})
}

func TestSleepEndsWhenItsWakerHasGone(t *testing.T) {
	remote.EachExit(t, func(t *testing.T, exit func(*remote.Peer)) {
		eachSleep(t, func(t *testing.T, s *stage, sleep string, _ func()) {
			sleeper, waker := blocked(s, 1, "Mutex.Lock", sleep)[0], s.Spawn()
			waker.Do("Mutex.Lock")
			exit(waker)
			sleeper.Expect(ok)
			require.Equal(t, "true", sleeper.Ask("Mutex.OwnerDied"))
		})
	})
}

func TestSleepWithoutTheLockPanicsAndLeavesNoWaiter(t *testing.T) {
	eachSleep(t, func(t *testing.T, s *stage, sleep string, _ func()) {
		require.Regexp(t, `^panic: .*mutex "mutex"`, s.Spawn().Ask("%s", sleep))
		require.Zero(t, s.Own.Inner[condQueue].Len())
		require.Zero(t, s.Own.Table.Wakeup(7))
	})
}

func TestSignalWakesTheOldestAndBroadcastTheRest(t *testing.T) {
	s := role.Stage(t)
	line := blocked(s, 4, "Mutex.Lock", "Cond.Wait")
	for i, p := range line[:2] {
		s.Own.Cond.Signal()
		p.Expect(ok)
		p.Do("Mutex.Unlock")
		require.Equal(t, len(line)-1-i, s.Own.Inner[condQueue].Len())
	}
	s.Own.Cond.Broadcast()
	winner, loser := first(t, line[2], line[3])
	winner.Do("Mutex.Unlock")
	loser.Expect(ok)
}

func TestSignalAfterAWaiterIsKilled(t *testing.T) {
	s := role.Stage(t)
	survivor := s.Spawn()
	for round := range 100 {
		victim := blocked(s, 1, "Tokens.Take")[0]
		survivor.Block("Tokens.Take")
		switch round % 3 {
		case 0: // its death is known
			victim.Kill()
			survivor.StillBlocked()
		case 1: // its death may not be known yet
			victim.Process.Kill()
		}
		require.NoError(t, s.Own.Mutex.Lock(testproc.Context(t)))
		if round%3 == 2 { // the signal chooses it
			victim.Stop() // only now: word of the last death may have had it up, and holding the mutex
		}
		s.Own.Tokens.Add()
		s.Own.Mutex.Unlock()
		s.Own.Cond.Signal()
		victim.Kill()
		survivor.Expect(ok)
	}
}

func TestCondTakesAnyLocker(t *testing.T) {
	s := role.Stage(t)
	for _, l := range []ownedLock{s.Own.RWMutex, must(s.Queue("queue"))} {
		cond := must(shmsync.OpenCond(s.Segment, "cond", l))
		require.True(t, l.TryLock())
		result := start(func() error { return cond.Wait(s.Ctx) })
		s.AwaitSleepers(s.Self(), 1)
		require.Zero(t, l.Holder())
		s.Spawn().Do("Cond.Signal")
		require.NoError(t, result())
		require.Equal(t, s.Self(), l.Holder())
	}
}

func TestWakeupWakesOnlyItsChannel(t *testing.T) {
	s := role.Stage(t)
	neighbour := uint64(1)
	for shape.BucketOf(neighbour) != shape.BucketOf(0) {
		neighbour++
	}
	sleepers := blocked(s, 2, "Mutex.Lock", "Table.Sleep 0")
	others := map[uint64]*remote.Peer{neighbour: s.Spawn(), math.MaxUint64: s.Spawn()}
	for channel, p := range others {
		p.Do("Mutex.Lock")
		p.Block("Table.Sleep %d", int64(channel))
	}
	require.Zero(t, s.Own.Table.Wakeup(12345))
	require.Equal(t, 2, s.Own.Table.Wakeup(0))
	require.Zero(t, s.Own.Table.Wakeup(0))
	winner, loser := first(t, sleepers[0], sleepers[1])
	winner.Do("Mutex.Unlock")
	loser.Expect(ok)
	loser.Do("Mutex.Unlock")
	for channel, p := range others {
		p.StillBlocked()
		require.Equal(t, 1, s.Own.Table.Wakeup(channel))
		p.Expect(ok)
		p.Do("Mutex.Unlock")
	}
}

func TestWakeupDoesNotCountTheDead(t *testing.T) {
	s := role.Stage(t)
	blocked(s, 1, "Mutex.Lock", "Table.Sleep 7")[0].Kill()
	live := blocked(s, 1, "Mutex.Lock", "Table.Sleep 7")[0]
	require.Equal(t, 1, s.Own.Table.Wakeup(7))
	live.Expect(ok)
}
