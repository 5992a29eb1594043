package shmsync_test

import (
	"context"
	"os/exec"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/testproc"
)

// This file holds a key to what fairness_test.go asks of an RWMutex.

func TestReadersShareAKeyAndNeitherSideStarves(t *testing.T) {
	s := keyRole.Stage(t)
	own, reader := s.Own.Keys, s.Spawn()
	reader.Do("Keys.RLock 1")
	require.NoError(t, own.RLock(s.Ctx, 1))
	require.True(t, own.TryRLock(1))
	require.False(t, own.TryLock(1))

	writer := keyWaiter(s, "Keys.Lock 1")
	require.False(t, own.TryRLock(1), "a waiting writer holds up new readers")
	late := keyWaiter(s, "Keys.RLock 1")
	own.RUnlock(1)
	reader.Do("Keys.RUnlock 1")
	writer.StillBlocked()
	own.RUnlock(1)
	writer.Expect(ok)
	require.False(t, own.TryRLock(1))
	writer.Do("Keys.Unlock 1")
	late.Expect(ok)
	late.Do("Keys.RUnlock 1")

	// A writer that comes back as fast as it can does not keep the waiting reader out.
	require.True(t, own.TryLock(1))
	late.Block("Keys.RLock 1")
	for own.Unlock(1); own.TryLock(1); own.Unlock(1) {
		require.NoError(t, s.Ctx.Err())
	}
	late.Expect(ok)
}

// keyRivals returns the ways of taking key 1.
func keyRivals(k numberedKeys) map[string]rival {
	lock, unlock := func(ctx context.Context) error { return k.Lock(ctx, 1) }, func() { k.Unlock(1) }
	rlock, runlock := func(ctx context.Context) error { return k.RLock(ctx, 1) }, func() { k.RUnlock(1) }
	return map[string]rival{
		"Lock":            waiting(lock, unlock),
		"TryLock":         trying(func() bool { return k.TryLock(1) }, unlock),
		"short deadlines": hurrying(lock, unlock),
		"RLock":           waiting(rlock, runlock),
		"TryRLock":        trying(func() bool { return k.TryRLock(1) }, runlock),
	}
}

// eachKeyContest gives a test a waiter's call for key 1, which the stage holds, and a rival that excludes the waiter.
func eachKeyContest(t *testing.T, test func(t *testing.T, s *keyStage, call string, r rival)) {
	for call, rivals := range map[string][]string{
		"Keys.Lock 1":  {"Lock", "TryLock", "short deadlines", "RLock", "TryRLock"},
		"Keys.RLock 1": {"Lock", "TryLock"},
	} {
		for _, name := range rivals {
			t.Run(call+" by "+name, func(t *testing.T) {
				s := keyRole.Stage(t)
				require.True(t, s.Own.Keys.TryLock(1))
				test(t, s, call, keyRivals(s.Own.Keys)[name])
			})
		}
	}
}

func requireSeldomOvertaken(t *testing.T, s *keyStage, call string, r rival) {
	p := s.SpawnWith(func(cmd *exec.Cmd) { cmd.Env = append(cmd.Env, "GOMAXPROCS=1") })
	p.Do("Slow.Compute 5")
	p.Block("%s", call)
	p.Do("Slow.Compute 0") // by now the sleeper has lost its P
	overtakes := r.overtakes(&stage{Ctx: s.Ctx}, func() { s.Own.Keys.Unlock(1) }, func() { p.Expect(ok) })
	require.LessOrEqual(t, overtakes, int64(mostOvertakes))
}

func TestBusyWaiterForAKeyIsSeldomOvertaken(t *testing.T) { eachKeyContest(t, requireSeldomOvertaken) }

func TestLongHoldsOfAKeyAmongShortOnesSeldomOvertake(t *testing.T) {
	for _, name := range []string{"TryLock", "TryRLock"} {
		t.Run(name, func(t *testing.T) {
			s := keyRole.Stage(t)
			require.True(t, s.Own.Keys.TryLock(1))
			requireSeldomOvertaken(t, s, "Keys.Lock 1", keyRivals(s.Own.Keys)[name].mixed(2))
		})
	}
}

func TestStoppedWaiterForAKeyIsGivenUpAndComesBack(t *testing.T) {
	eachKeyContest(t, func(t *testing.T, s *keyStage, call string, r rival) {
		p := keyWaiter(s, call)
		p.Stop()
		s.Own.Keys.Unlock(1)
		for range 3 * mostOvertakes {
			testproc.Eventually(t, "the rival has its way", func() bool { return r.take(s.Ctx) })
			time.Sleep(time.Millisecond)
			r.give()
		}
		p.Continue()
		p.Expect(ok)
	})
}
