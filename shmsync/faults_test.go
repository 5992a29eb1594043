package shmsync_test

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"math"
	"math/rand/v2"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/shmsync"
)

// This file is the rules that all the primitives share.

// dawdle takes up to a quarter of a millisecond, so that a race goes now one way and now the other.
func dawdle() {
	for end := time.Now().Add(rand.N(time.Microsecond << rand.N(9))); time.Now().Before(end); {
		runtime.Gosched()
	}
}

// holding makes a call under l.
func holding(ctx context.Context, l shmsync.Locker, call func() error) error {
	if err := l.Lock(ctx); err != nil {
		return err
	}
	defer l.Unlock()
	return call()
}

// then calls release if err is nil.
func then(err error, release func()) error {
	if err == nil {
		release()
	}
	return err
}

// blockingCalls is every call that can block. Each gives back any lock or permit that it took.
func (h handles) blockingCalls() map[string]func(context.Context) error {
	return map[string]func(context.Context) error{
		"Mutex.Lock":    func(ctx context.Context) error { return then(h.Mutex.Lock(ctx), h.Mutex.Unlock) },
		"RWMutex.Lock":  func(ctx context.Context) error { return then(h.RWMutex.Lock(ctx), h.RWMutex.Unlock) },
		"RWMutex.RLock": func(ctx context.Context) error { return then(h.RWMutex.RLock(ctx), h.RWMutex.RUnlock) },
		"Semaphore.Acquire": func(ctx context.Context) error {
			return then(h.Semaphore.Acquire(ctx, 2), func() { h.Semaphore.Release(2) })
		},
		"Completion.Wait": h.Completion.Wait,
		"Barrier.Wait":    func(ctx context.Context) error { _, err := h.Barrier.Wait(ctx); return err },
		"Cond.Wait": func(ctx context.Context) error {
			return holding(context.Background(), h.Mutex, func() error { return h.Cond.Wait(ctx) })
		},
		"SleepTable.Sleep": func(ctx context.Context) error {
			return holding(context.Background(), h.Mutex, func() error { return h.Table.Sleep(ctx, 7) })
		},
	}
}

// promptCalls makes each call that does not block.
func (h handles) promptCalls() {
	if h.Mutex.TryLock() {
		h.Mutex.MarkConsistent()
		h.Mutex.Unlock()
	}
	if h.RWMutex.TryLock() {
		h.RWMutex.MarkConsistent()
		h.RWMutex.Unlock()
	}
	if h.RWMutex.TryRLock() {
		h.RWMutex.RUnlock()
	}
	if h.Semaphore.TryAcquire(1) {
		h.Semaphore.Release(1)
	}
	_, _, _, _ = h.Mutex.OwnerDied(), h.RWMutex.OwnerDied(), h.Mutex.Holder(), h.RWMutex.Holder()
	h.Semaphore.Available()
	h.Cond.Signal()
	h.Cond.Broadcast()
	h.Table.Wakeup(7)
	h.Completion.Complete()
	h.Completion.TryWait()
	h.Completion.CompleteAll()
	h.Completion.Completed()
	h.Completion.Reset()
	h.Barrier.Reset()
	h.Barrier.Leave()
}

func TestDoneContextTakesNothing(t *testing.T) {
	s := role.Stage(t)
	s.Own.Completion.Complete()
	for _, timeout := range []time.Duration{0, -1, math.MinInt64} {
		ctx, cancel := context.WithTimeout(s.Ctx, timeout)
		for name, call := range s.Own.blockingCalls() {
			require.ErrorIs(t, call(ctx), context.DeadlineExceeded, name)
		}
		cancel()
	}
	require.True(t, s.Own.Mutex.TryLock())
	require.True(t, s.Own.RWMutex.TryLock())
	require.True(t, s.Own.Semaphore.TryAcquire(permits))
	require.True(t, s.Own.Completion.TryWait())
	fill(t, s)
}

func TestLongestDeadlineSleeps(t *testing.T) {
	s := role.Stage(t)
	holder := s.Spawn()
	holder.Do("RWMutex.Lock")
	holder.Do("Semaphore.Acquire 4")
	for name, call := range s.Own.blockingCalls() {
		if name == "Mutex.Lock" {
			holder.Do("Mutex.Lock")
		}
		ctx, cancel := context.WithTimeout(t.Context(), math.MaxInt64)
		result := start(func() error { return call(ctx) })
		s.AwaitSleepers(s.Self(), 1)
		cancel()
		require.ErrorIs(t, result(), context.Canceled, name)
		if name == "Mutex.Lock" {
			holder.Do("Mutex.Unlock")
		}
	}
}

func TestCancellingDoesNotSwallowAWakeUp(t *testing.T) {
	for _, c := range []struct {
		wait, undo string
		post       []string
	}{
		{wait: "Completion.Wait", post: []string{"Completion.Complete"}},
		{wait: "Tokens.Take", post: []string{"Tokens.Add", "Cond.Signal"}},
		{wait: "Semaphore.Acquire 4", undo: "Semaphore.Release 4"},
		{wait: "Mutex.Lock", undo: "Mutex.Unlock"},
		{wait: "RWMutex.Lock", undo: "RWMutex.Unlock"},
	} {
		t.Run(c.wait, func(t *testing.T) {
			s := role.Stage(t)
			poster, quitter, behind := s.Spawn(), s.Spawn(), s.Spawn()
			for range 40 {
				post := c.post
				if c.undo != "" {
					poster.Do("%s", c.wait)
					post = []string{c.undo}
				}
				quitter.Block("%s", c.wait)
				behind.Block("%s", c.wait)
				for _, call := range post[:len(post)-1] {
					poster.Do("%s", call)
				}
				race := []func(){func() { poster.Say("%s", post[len(post)-1]) }, quitter.Cancel}
				rand.Shuffle(2, func(i, j int) { race[i], race[j] = race[j], race[i] })
				race[0]()
				dawdle()
				race[1]()
				poster.Expect(ok)
				switch won := quitter.Hear() == ok; {
				case won && c.undo != "":
					quitter.Do("%s", c.undo)
				case won:
					behind.StillBlocked()
					for _, call := range post {
						poster.Do("%s", call)
					}
				}
				if behind.Expect(ok); c.undo != "" {
					behind.Do("%s", c.undo)
				}
			}
		})
	}
}

// A call without a context returns while the peer is stopped, and has taken effect when that resumes.
func TestPeerStoppedInsideAWake(t *testing.T) {
	for _, c := range []struct {
		queue      int
		hold       []string
		wait       []string
		wake, want string
	}{
		{rwDrain, []string{"RWMutex.RLock"}, []string{"RWMutex.Lock"}, "RWMutex.RUnlock", ok},
		{semaphoreDrain, []string{"Semaphore.Acquire 4"}, []string{"Semaphore.Acquire 1"}, "Semaphore.Release 4", ok},
		{condQueue, nil, []string{"Mutex.Lock", "Cond.Wait"}, "Cond.Signal", ok},
		{completionQueue, nil, []string{"Completion.Wait"}, "Completion.Complete", ok},
		{barrierQueue, nil, []string{"Barrier.Wait"}, "Barrier.Reset", shmsync.ErrBroken.Error()},
	} {
		t.Run(c.wake, func(t *testing.T) {
			s := role.Stage(t)
			waker, stopped := s.Spawn(), s.Spawn()
			for _, call := range c.hold {
				waker.Do("%s", call)
			}
			waiter := blocked(s, 1, c.wait...)[0]
			stopped.Do("Inner.Lock %d", c.queue)
			stopped.Stop()
			waker.Do("%s", c.wake)
			stopped.Continue()
			stopped.Do("Inner.Unlock %d", c.queue)
			require.True(t, strings.HasSuffix(waiter.Hear(), c.want))
		})
	}
}

func TestDeadlinesHoldWhileAStoppedPeerHasEveryInnerLock(t *testing.T) {
	s := role.Stage(t)
	require.True(t, s.Own.RWMutex.TryLock())
	s.Own.RWMutex.Unlock()
	stopped := s.Spawn()
	for i := range s.Own.Inner {
		stopped.Do("Inner.Lock %d", i)
	}
	stopped.Stop()
	for name, call := range s.Own.blockingCalls() {
		if name != "Mutex.Lock" {
			require.ErrorIs(t, call(soon(t)), context.DeadlineExceeded, name)
		}
	}
	s.Own.promptCalls()
	stopped.Kill()
	require.True(t, s.Own.Semaphore.TryAcquire(permits))
	require.True(t, s.Own.RWMutex.TryLock())
	require.False(t, s.Own.RWMutex.OwnerDied())
}

func TestCloseRacesWithEveryCall(t *testing.T) {
	s := role.Stage(t)
	other := s.Spawn()
	for range 20 {
		peer, h := s.Join()
		var crowd sync.WaitGroup
		for range 6 {
			for name, call := range h.blockingCalls() {
				crowd.Go(func() {
					err := call(s.Ctx)
					for ; err == nil || errors.Is(err, shmsync.ErrBroken); err = call(s.Ctx) {
						runtime.Gosched()
					}
					assert.ErrorIs(t, err, waitq.ErrClosed, name)
				})
			}
			crowd.Go(func() {
				for h.promptCalls(); peer.Err() == nil; h.promptCalls() {
					runtime.Gosched()
				}
			})
		}
		time.Sleep(rand.N(3 * time.Millisecond))
		crowd.Go(func() { assert.NoError(t, peer.Close()) })
		require.NoError(t, peer.Close())
		crowd.Wait()

		for _, call := range []string{"Mutex.Lock", "Mutex.Unlock", "RWMutex.Lock", "RWMutex.Unlock", "Semaphore.Acquire 4", "Semaphore.Release 4"} {
			other.Do("%s", call)
		}
	}
}

func TestCallsAfterClose(t *testing.T) {
	s := role.Stage(t)
	peer, h := s.Join()
	require.NoError(t, peer.Close())
	h.promptCalls()
	h.Completion.Complete()
	for name, call := range h.blockingCalls() {
		require.ErrorIs(t, call(s.Ctx), waitq.ErrClosed, name)
	}
	require.ErrorIs(t, h.Barrier.Join(), waitq.ErrClosed)
	require.Equal(t, make([]bool, 7), []bool{
		h.Mutex.TryLock(), h.RWMutex.TryLock(), h.RWMutex.TryRLock(), h.Semaphore.TryAcquire(1),
		h.Semaphore.TryAcquire(0), h.Completion.TryWait(), h.Completion.Completed(),
	})
	h.Mutex.Unlock()
	h.RWMutex.Unlock()
	h.RWMutex.RUnlock()
	h.Semaphore.Release(1)
	for kind, open := range openers {
		require.ErrorIs(t, open(peer, "new"), waitq.ErrClosed, kind)
	}
	require.False(t, s.Own.Completion.Completed())
}

func TestCloseLosesNoComplete(t *testing.T) {
	s := role.Stage(t)
	const posted = 1 << 30
	shared := shapeOf[shape.Completion](s.Segment, shape.KindCompletion)
	for range 50 {
		shared.Done.Store(posted)
		peer, h := s.Join()
		taken := int64(0)
		result := start(func() error {
			for ; ; taken++ {
				if err := h.Completion.Wait(s.Ctx); err != nil {
					return err
				}
			}
		})
		testproc.Eventually(t, "it takes one", func() bool { return shared.State().Pending < posted })
		require.NoError(t, peer.Close())
		require.ErrorIs(t, result(), waitq.ErrClosed)
		require.Equal(t, posted-taken, shared.State().Pending)
	}
}

func errorOf[T any](_ T, err error) error { return err }

var openers = map[shape.Kind]func(*waitq.Segment, string) error{
	shape.KindMutex:   func(s *waitq.Segment, name string) error { return errorOf(shmsync.OpenMutex(s, name)) },
	shape.KindRWMutex: func(s *waitq.Segment, name string) error { return errorOf(shmsync.OpenRWMutex(s, name)) },
	shape.KindCond: func(s *waitq.Segment, name string) error {
		return errorOf(shmsync.OpenCond(s, name, new(shmsync.Mutex)))
	},
	shape.KindSemaphore:  func(s *waitq.Segment, name string) error { return errorOf(shmsync.OpenSemaphore(s, name, 1)) },
	shape.KindCompletion: func(s *waitq.Segment, name string) error { return errorOf(shmsync.OpenCompletion(s, name)) },
	shape.KindBarrier:    func(s *waitq.Segment, name string) error { return errorOf(shmsync.OpenBarrier(s, name, 1)) },
	shape.KindSleepTable: func(s *waitq.Segment, name string) error { return errorOf(shmsync.OpenSleepTable(s, name)) },
}

func TestOpenRefuses(t *testing.T) {
	s := role.Stage(t).Segment
	for kind, open := range openers {
		require.ErrorIs(t, open(s, ""), fs.ErrInvalid, kind)
		require.ErrorIs(t, open(s, "tokens"), waitq.ErrMismatch, kind)
	}
	require.ErrorIs(t, errorOf(shmsync.OpenSemaphore(s, "semaphore", permits+1)), waitq.ErrMismatch)
	require.ErrorIs(t, errorOf(shmsync.OpenBarrier(s, "barrier", parties+1)), waitq.ErrMismatch)
	before := s.Objects()
	for _, n := range []int{0, -1, math.MinInt} {
		require.ErrorIs(t, errorOf(shmsync.OpenSemaphore(s, "new", int64(min(n, -1)))), fs.ErrInvalid)
		require.ErrorIs(t, errorOf(shmsync.OpenBarrier(s, "new", n)), fs.ErrInvalid)
	}
	require.ErrorIs(t, errorOf(shmsync.OpenBarrier(s, "new", 1<<20)), fs.ErrInvalid)
	require.ErrorIs(t, errorOf(shmsync.OpenCond(s, "new", nil)), fs.ErrInvalid)
	require.Equal(t, before, s.Objects())
}

func TestDamagedObjectsNeitherFaultNorHang(t *testing.T) {
	s := role.Stage(t)
	random := rand.NewChaCha8([32]byte{})
	for range 10 {
		// The root package's own tests damage the Heads.
		for kind, heads := range map[shape.Kind]int{shape.KindRWMutex: 2, shape.KindSemaphore: 2, shape.KindCompletion: 1, shape.KindBarrier: 1} {
			must(random.Read(must(s.Lookup(string(kind), string(kind)))[heads*128:]))
		}
		for _, call := range s.Own.blockingCalls() {
			func() {
				defer func() { // a damaged count can look like misuse
					cause := recover()
					require.IsType(t, "", cmp.Or[any](cause, ""))
				}()
				_ = call(soon(t)) // any result will do
			}()
		}
	}
}

func TestCallsThatNeedNotWaitAllocateNothing(t *testing.T) {
	s := role.Stage(t)
	h := s.Own
	calls, alone := h.blockingCalls(), must(shmsync.OpenBarrier(s.Segment, "alone", 1))
	require.Zero(t, testing.AllocsPerRun(100, func() {
		h.promptCalls()
		h.Completion.Complete()
		for _, name := range [...]string{"Mutex.Lock", "RWMutex.Lock", "RWMutex.RLock", "Semaphore.Acquire", "Completion.Wait"} {
			must(0, calls[name](s.Ctx))
		}
		must(alone.Wait(s.Ctx))
	}))
}
