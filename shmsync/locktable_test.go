package shmsync_test

import (
	"context"
	"fmt"
	"io/fs"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/race"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/internal/testproc/remote"
	"github.com/waitq/waitq/shmsync"
)

// keyHandles has a role of its own, since a LockTable seals its segment.
type keyHandles struct {
	Keys numberedKeys
	Slow slow
}

type keyStage = remote.Stage[keyHandles]

var keyRole = remote.NewRole("keys", func(_ require.TestingT, s *waitq.Segment) keyHandles {
	return keyHandles{Keys: numberedKeys{must(shmsync.OpenLockTable(s, "keys")), must(waitq.Var[keyCounts](s, "counts"))}}
})

// numberedKeys takes numbers for keys, as a remote call must.
type numberedKeys struct {
	table  *shmsync.LockTable
	counts *keyCounts
}

// keyCounts is guarded by the keys with its indexes.
type keyCounts [3]struct{ Begun, Ended int }

func (k numberedKeys) Lock(ctx context.Context, n int) error {
	return k.table.Lock(ctx, strconv.Itoa(n))
}
func (k numberedKeys) RLock(ctx context.Context, n int) error {
	return k.table.RLock(ctx, strconv.Itoa(n))
}
func (k numberedKeys) TryLock(n int) bool   { return k.table.TryLock(strconv.Itoa(n)) }
func (k numberedKeys) TryRLock(n int) bool  { return k.table.TryRLock(strconv.Itoa(n)) }
func (k numberedKeys) Unlock(n int)         { k.table.Unlock(strconv.Itoa(n)) }
func (k numberedKeys) RUnlock(n int)        { k.table.RUnlock(strconv.Itoa(n)) }
func (k numberedKeys) OwnerDied(n int) bool { return k.table.OwnerDied(strconv.Itoa(n)) }
func (k numberedKeys) MarkConsistent(n int) { k.table.MarkConsistent(strconv.Itoa(n)) }

// Hold takes the first n keys, the odd ones for reading.
func (k numberedKeys) Hold(ctx context.Context, n int) (err error) {
	for i := 0; i < n && err == nil; i++ {
		if i%2 == 0 {
			err = k.Lock(ctx, i)
		} else {
			err = k.RLock(ctx, i)
		}
	}
	return err
}

// Drop undoes Hold.
func (k numberedKeys) Drop(n int) {
	for i := range n {
		if i%2 == 0 {
			k.Unlock(i)
		} else {
			k.RUnlock(i)
		}
	}
}

// Count adds to each count so many times, and reads it in between.
func (k numberedKeys) Count(ctx context.Context, times int) error {
	for i := range times * len(k.counts) {
		n := i % len(k.counts)
		c := &k.counts[n]
		if err := k.Lock(ctx, n); err != nil {
			return err
		}
		c.Begun++
		runtime.Gosched()
		c.Ended++
		k.Unlock(n)
		if err := k.RLock(ctx, n); err != nil {
			return err
		}
		seen := *c
		if k.RUnlock(n); seen.Begun != seen.Ended {
			return fmt.Errorf("a reader of key %d saw %+v", n, seen)
		}
	}
	return nil
}

// keyWaiter spawns a peer that goes to sleep in a call.
func keyWaiter(s *keyStage, call string) *remote.Peer {
	p := s.Spawn()
	p.Block("%s", call)
	return p
}

func TestKeyExcludesOnlyItself(t *testing.T) {
	s := keyRole.Stage(t)
	own, other := s.Own.Keys, s.Spawn()
	require.True(t, own.TryLock(1))
	require.False(t, own.TryLock(1) || own.TryRLock(1), "it is not reentrant")
	require.ErrorIs(t, own.Lock(soon(t), 1), context.DeadlineExceeded)
	require.ErrorIs(t, own.RLock(soon(t), 1), context.DeadlineExceeded)
	require.Equal(t, "false", other.Ask("Keys.TryLock 1"))
	require.Equal(t, "false", other.Ask("Keys.TryRLock 1"))
	other.Do("Keys.Lock 2")
	require.True(t, must(shmsync.OpenLockTable(s.Segment, "another table")).TryLock("1"))

	other.Block("Keys.Lock 1")
	second := must(shmsync.OpenLockTable(s.Segment, "keys"))
	require.NoError(t, start(func() error { second.Unlock("1"); return nil })(), "any goroutine and handle may unlock")
	other.Expect(ok)
	require.False(t, own.TryRLock(1) || own.OwnerDied(1))
}

func TestKeysGuardCountsBetweenProcesses(t *testing.T) {
	const processes, goroutines, times = 3, 2, 500
	s := keyRole.Stage(t)
	var all []*remote.Peer
	for range processes {
		all = append(all, s.Spawn())
	}
	for i := range processes * goroutines {
		all[i%processes].Say("Keys.Count %d", times)
	}
	for i := range processes * goroutines {
		all[i%processes].Expect(ok)
	}
	for _, c := range s.Own.Keys.counts {
		assert.Equal(t, processes*goroutines*times, c.Ended)
	}
}

func TestKeysAreComparedWhole(t *testing.T) {
	s := keyRole.Stage(t)
	_, other := s.Join()
	keys := []string{"", "\x00", "\x00\x00", "a\x00", "A", "\xff\xfe", "\u00e9", "e\u0301"}
	for _, size := range []int{1, 7, 8, 9, 31, 32, 33, 63, 64, 65, 255, 256, 257, 4095, 4096} {
		same := strings.Repeat("a", size)
		keys = append(keys, same)
		for i, at := range []int{0, size / 2, size - 1} {
			keys = append(keys, same[:at]+strconv.Itoa(i)+same[at+1:])
		}
	}
	for _, key := range keys {
		require.True(t, s.Own.Keys.table.TryLock(key), "%q", key)
	}
	for _, key := range keys {
		require.False(t, other.Keys.table.TryRLock(key), "%q", key)
		s.Own.Keys.table.Unlock(strings.Clone(key))
		require.True(t, other.Keys.table.TryLock(key), "%q", key)
	}
}

func TestOverlongKeyIsInvalid(t *testing.T) {
	s := keyRole.Stage(t)
	table, key := s.Own.Keys.table, strings.Repeat("k", 4097)
	for _, err := range []error{table.Lock(s.Ctx, key), table.RLock(s.Ctx, key)} {
		require.ErrorIs(t, err, fs.ErrInvalid)
		assert.ErrorContains(t, err, s.Path())
		assert.ErrorContains(t, err, `"keys"`)
	}
	assert.False(t, table.TryLock(key) || table.TryRLock(key) || table.OwnerDied(key))
	assert.True(t, table.TryLock(key[:4096]), "nothing was taken")
	assert.Panics(t, func() { table.Unlock(key) })
}

func TestKeyMisusePanics(t *testing.T) {
	s := keyRole.Stage(t)
	own, p := s.Own.Keys, s.Spawn()
	require.NoError(t, own.Hold(s.Ctx, 2))
	p.Do("Keys.Lock 2")
	p.Do("Keys.RLock 3")
	for _, call := range []string{"Unlock 0", "RUnlock 0", "Unlock 1", "RUnlock 1", "RUnlock 2", "Unlock 3", "Unlock 4", "RUnlock 4"} {
		verb, _, _ := strings.Cut(call, " ")
		assert.Regexp(t, `^panic: waitq: segment ".*"keys".*\b`+verb, p.Ask("Keys.%s", call))
	}
	for n := range 4 {
		require.False(t, own.TryLock(n), "key %d is still held", n)
	}
	own.Drop(2)
	p.Do("Keys.Unlock 2")
	p.Do("Keys.RUnlock 3")
	for n := range 5 {
		require.True(t, own.TryLock(n), "key %d", n)
	}
}

func TestDoneContextTakesNoKey(t *testing.T) {
	own := keyRole.Stage(t).Own.Keys
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	require.Equal(t, context.Canceled, own.Lock(ctx, 1))
	require.Equal(t, context.Canceled, own.RLock(ctx, 1))
	require.True(t, own.TryLock(1))
}

func TestKeyPassesOnFromAHolderThatHasGone(t *testing.T) {
	remote.EachExit(t, func(t *testing.T, exit func(*remote.Peer)) {
		s := keyRole.Stage(t)
		own, holder := s.Own.Keys, s.Spawn()
		holder.Do("Keys.Lock 1")
		holder.Do("Keys.Lock 2")
		holder.Do("Keys.Unlock 2")
		a, b := keyWaiter(s, "Keys.Lock 1"), keyWaiter(s, "Keys.Lock 1")
		exit(holder)
		winner, loser := first(t, a, b)
		require.Equal(t, "true", winner.Ask("Keys.OwnerDied 1"))
		winner.Do("Keys.Unlock 1")
		loser.Expect(ok)
		loser.Do("Keys.Unlock 1")
		require.True(t, own.OwnerDied(1), "it outlasts the key's holders")
		require.False(t, own.OwnerDied(2))

		require.NoError(t, own.RLock(s.Ctx, 1))
		require.True(t, own.OwnerDied(1))
		own.RUnlock(1)
		loser.Do("Keys.Lock 1")
		loser.Do("Keys.MarkConsistent 1")
		require.False(t, own.OwnerDied(1))
		loser.Do("Keys.Unlock 1")
		require.False(t, own.OwnerDied(1))
	})
}

func TestKeyThatNobodyAwaitsRemembersItsDeadWriter(t *testing.T) {
	const held = 1000
	remote.EachExit(t, func(t *testing.T, exit func(*remote.Peer)) {
		s := keyRole.Stage(t)
		own, holder := s.Own.Keys, s.Spawn()
		holder.Do("Keys.Hold %d", held)
		exit(holder)
		heir := s.Spawn()
		require.Equal(t, holder.ID.Slot(), heir.ID.Slot())
		require.Contains(t, heir.Ask("Keys.Unlock 0"), "panic", "a slot's next peer inherits nothing")
		require.Contains(t, heir.Ask("Keys.RUnlock 1"), "panic")
		for n := range held {
			require.Equal(t, n%2 == 0, own.OwnerDied(n), "key %d", n)
			require.True(t, own.TryLock(n), "key %d", n)
			require.Equal(t, n%2 == 0, own.OwnerDied(n), "key %d", n)
		}
	})
}

func TestReadersOfAKeyLearnOfADeadWriter(t *testing.T) {
	s := keyRole.Stage(t)
	writer := s.Spawn()
	writer.Do("Keys.Lock 1")
	readers := []*remote.Peer{keyWaiter(s, "Keys.RLock 1"), keyWaiter(s, "Keys.RLock 1")}
	writer.Kill()
	for _, reader := range readers {
		reader.Expect(ok)
		require.Equal(t, "true", reader.Ask("Keys.OwnerDied 1"))
	}
}

func TestReaderOfAKeyThatHasGoneIsDropped(t *testing.T) {
	remote.EachExit(t, func(t *testing.T, exit func(*remote.Peer)) {
		s := keyRole.Stage(t)
		reader, stayer := s.Spawn(), s.Spawn()
		reader.Do("Keys.RLock 1")
		reader.Do("Keys.RLock 1")
		stayer.Do("Keys.RLock 1")
		writer := keyWaiter(s, "Keys.Lock 1")
		exit(reader)
		writer.StillBlocked()
		exit(stayer)
		writer.Expect(ok)
		require.False(t, s.Own.Keys.OwnerDied(1))
	})
}

func TestKeyIsFreeOnceItsHolderIsReaped(t *testing.T) {
	s := keyRole.Stage(t)
	own := s.Own.Keys
	for range 10 {
		holder := s.Spawn()
		holder.Do("Keys.Hold 3")
		holder.Process.Kill()
		require.True(t, own.TryLock(1) && own.TryLock(0) && own.TryRLock(2))
		own.Unlock(1)
		own.Unlock(0)
		own.RUnlock(2)
	}
}

func TestStoppedHolderOfAKeyIsNotRobbed(t *testing.T) {
	s := keyRole.Stage(t)
	own, holder := s.Own.Keys, s.Spawn()
	holder.Do("Keys.Hold 2")
	holder.Stop()
	s.Spawn().Kill()
	for n := range 2 {
		require.ErrorIs(t, own.Lock(soon(t), n), context.DeadlineExceeded)
		require.False(t, own.TryLock(n) || own.OwnerDied(n))
	}
	require.True(t, own.TryRLock(1))
	for n := 2; n < 2000; n++ {
		require.True(t, own.TryLock(n), "it holds up no other key")
	}
	holder.Continue()
	holder.Do("Keys.Drop 2")
	require.NoError(t, own.Lock(s.Ctx, 0))
}

func TestKeyOutlivesItsWaiters(t *testing.T) {
	for _, call := range []string{"Keys.Lock 1", "Keys.RLock 1"} {
		s := keyRole.Stage(t)
		own := s.Own.Keys
		require.True(t, own.TryLock(1))
		quitters := map[string]*remote.Peer{}
		for how := range quits {
			quitters[how] = keyWaiter(s, call)
		}
		stopped, last := keyWaiter(s, call), keyWaiter(s, "Keys.Lock 1")
		for how, quit := range quits {
			quit(quitters[how])
		}
		stopped.StillBlocked()
		stopped.Stop()
		own.Unlock(1)
		last.Expect(ok)
		require.False(t, own.OwnerDied(1), "no waiter held it")
		stopped.Continue()
		last.Do("Keys.Unlock 1")
		stopped.Expect(ok)
	}
}

func TestWriterThatStopsWaitingForAKeyLetsReadersIn(t *testing.T) {
	for name, quit := range quits {
		t.Run(name, func(t *testing.T) {
			s := keyRole.Stage(t)
			require.True(t, s.Own.Keys.TryRLock(1))
			writer, reader := keyWaiter(s, "Keys.Lock 1"), keyWaiter(s, "Keys.RLock 1")
			quit(writer)
			reader.Expect(ok)
			require.False(t, s.Own.Keys.OwnerDied(1), "it never wrote")
		})
	}
}

func TestCancelledWaiterTakesNoKeyThatIsReleasedAfterwards(t *testing.T) {
	s := keyRole.Stage(t)
	peer, other := s.Join()
	for i := range 60 {
		wait := []func(context.Context, int) error{other.Keys.Lock, other.Keys.RLock}[i%2]
		require.NoError(t, s.Own.Keys.Lock(s.Ctx, 1))
		ctx, cancel := context.WithCancel(s.Ctx)
		result := start(func() error { return wait(ctx, 1) })
		s.AwaitSleepers(peer.Self(), 1)
		cancel()
		s.Own.Keys.Unlock(1)
		require.ErrorIs(t, result(), context.Canceled)
	}
}

// A stopped peer cannot go back to sleep, so a wake-up would stay to be seen.
func TestReleaseWakesOnlyItsKeysWaiters(t *testing.T) {
	const each = 200 // so that keys which the table keeps together are on both sides
	s := keyRole.Stage(t)
	own, bystander, waiter := s.Own.Keys, s.Spawn(), s.Spawn()
	for n := range 2 * each {
		require.True(t, own.TryLock(n))
		[]*remote.Peer{bystander, waiter}[n/each].Say("Keys.%s %d", []string{"Lock", "RLock"}[n%2], n)
	}
	s.AwaitSleepers(waiter.ID, each)
	s.AwaitSleepers(bystander.ID, each)
	bystander.Stop()
	for n := range each {
		own.Unlock(each + n)
		waiter.Expect(ok)
	}
	s.AwaitSleepers(bystander.ID, each)
}

func TestKeysAfterClose(t *testing.T) {
	s := keyRole.Stage(t)
	peer, closed := s.Join()
	require.NoError(t, closed.Keys.Hold(s.Ctx, 2))
	require.NoError(t, peer.Close())
	require.NoError(t, s.Own.Keys.Hold(s.Ctx, 2))

	assert.ErrorIs(t, closed.Keys.Lock(s.Ctx, 2), waitq.ErrClosed)
	assert.ErrorIs(t, closed.Keys.RLock(s.Ctx, 2), waitq.ErrClosed)
	assert.False(t, closed.Keys.TryLock(2) || closed.Keys.TryRLock(2) || closed.Keys.OwnerDied(0))
	closed.Keys.MarkConsistent(0)
	closed.Keys.Drop(4)
	assert.True(t, s.Own.Keys.OwnerDied(0))
	assert.False(t, s.Own.Keys.TryLock(0) || s.Own.Keys.TryLock(1))
}

func TestCloseRacesWithEveryCallOnKeys(t *testing.T) {
	const keys = 5
	s := keyRole.Stage(t)
	for round := range 40 {
		peer, h := s.Join()
		var done atomic.Int64
		var results []func() error
		for g := range 12 {
			results = append(results, start(func() error {
				for k, n := h.Keys, g; ; n = (n + 1) % keys {
					try, lock, unlock := k.TryLock, k.Lock, k.Unlock
					if g%2 == 0 {
						try, lock, unlock = k.TryRLock, k.RLock, k.RUnlock
					}
					if g%3 == 0 || !try(n) {
						if err := lock(s.Ctx, n); err != nil {
							return err
						}
					}
					if runtime.Gosched(); g%2 != 0 && k.OwnerDied(n) {
						k.MarkConsistent(n)
					}
					unlock(n)
					done.Add(1)
				}
			}))
		}
		testproc.Eventually(t, "they are busy", func() bool { return done.Load() >= int64(10*round) })
		require.NoError(t, peer.Close())
		for _, result := range results {
			require.ErrorIs(t, result(), waitq.ErrClosed)
		}
		for n := range 12 {
			require.NoError(t, s.Own.Keys.Lock(s.Ctx, n))
			s.Own.Keys.Unlock(n)
		}
		require.NoError(t, s.Check())
	}
}

// Under -race, this fails unless each hand-over orders Go heap data, though the key is forgotten in between.
func TestKeysGuardHeapData(t *testing.T) {
	s := keyRole.Stage(t)
	_, other := s.Join()
	heap := new(keyCounts)
	var both sync.WaitGroup
	for _, h := range []keyHandles{s.Own, other} {
		both.Go(func() { check(numberedKeys{h.Keys.table, heap}.Count(s.Ctx, turns)) })
	}
	both.Wait()
	assert.Equal(t, 2*turns, heap[0].Ended)
}

var keyAllocations = testproc.NewRole("key-allocations", func(c *testproc.Child) {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	table := must(shmsync.OpenLockTable(must(waitq.Anonymous()), "keys"))
	var keys []string
	for n := range 1000 {
		keys = append(keys, strings.Repeat("/", n%5*1000)+strconv.Itoa(n))
	}
	// Each run has a key that the table has never seen.
	require.Zero(c, testing.AllocsPerRun(len(keys)-1, func() {
		key := keys[0]
		keys = keys[1:]
		check(table.Lock(ctx, key))
		wrong := table.TryLock(key) || table.TryRLock(key) || table.OwnerDied(key)
		table.MarkConsistent(key)
		table.Unlock(key)
		check(table.RLock(ctx, key))
		if wrong || !table.TryRLock(key) {
			c.Errorf("a quick call gave the wrong answer")
		}
		table.RUnlock(key)
		table.RUnlock(key)
	}))
})

func TestQuickCallsOnKeysAllocateNothing(t *testing.T) {
	if race.Enabled {
		t.Skip("the race detector changes what escapes")
	}
	keyAllocations.Start(t).Wait()
}
