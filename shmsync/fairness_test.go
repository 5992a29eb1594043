package shmsync_test

import (
	"context"
	"fmt"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/internal/testproc/host"
	"github.com/waitq/waitq/internal/testproc/remote"
	"github.com/waitq/waitq/shmsync"
)

// This file is a waiter that is slow to run, beside a rival that is always ready.

const mostOvertakes = 10

// slow is that waiter's calls.
type slow struct {
	mutex  *shmsync.Mutex
	visits *int // under the mutex
}

func (slow) Compute(n int) { host.Compute(context.Background(), n) }

// Visit holds the mutex for a millisecond. The last of all visitors keeps it, so that no later hold counts as overtaking.
func (s slow) Visit(ctx context.Context, visitors int) error {
	if err := s.mutex.Lock(ctx); err != nil {
		return err
	}
	if *s.visits++; *s.visits < visitors {
		time.Sleep(time.Millisecond)
		s.mutex.Unlock()
	}
	return nil
}

func spawnBusy(s *stage) *remote.Peer {
	p := s.SpawnWith(func(cmd *exec.Cmd) { cmd.Env = append(cmd.Env, "GOMAXPROCS=1") })
	p.Do("Slow.Compute 5")
	return p
}

// rival is one way of taking something, and of giving it back.
type rival struct {
	take func(context.Context) bool
	give func()
}

func waiting(lock func(context.Context) error, give func()) rival {
	return rival{func(ctx context.Context) bool { return lock(ctx) == nil }, give}
}

func trying(try func() bool, give func()) rival {
	return rival{func(context.Context) bool { return try() }, give}
}

func hurrying(lock func(context.Context) error, give func()) rival {
	return waiting(func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(ctx, 200*time.Microsecond)
		defer cancel()
		return lock(ctx)
	}, give)
}

// mixed puts a number of very short holds before each of r's.
func (r rival) mixed(short int) rival {
	return rival{func(ctx context.Context) bool {
		for range short {
			if !r.take(ctx) {
				return false
			}
			r.give()
		}
		return r.take(ctx)
	}, r.give}
}

// overtakes has r hold for a millisecond at a time, from just after release until served returns. It counts the holds.
func (r rival) overtakes(s *stage, release, served func()) int64 {
	ctx, cancel := context.WithCancel(s.Ctx)
	var holds atomic.Int64
	ended := start(func() error {
		for release(); ctx.Err() == nil && holds.Load() <= mostOvertakes; {
			if r.take(ctx) {
				holds.Add(1)
				time.Sleep(time.Millisecond)
				r.give()
			}
		}
		return nil
	})
	served()
	cancel()
	_ = ended() // always nil
	return holds.Load()
}

// contest is a waiter's call, which first waits for the inner lock or the write lock that block takes.
type contest struct {
	call, undo string
	block      func(handles) rival
	rivals     map[string]func(handles) rival
}

func lockMutex(h handles) rival   { return waiting(h.Mutex.Lock, h.Mutex.Unlock) }
func lockRWMutex(h handles) rival { return waiting(h.RWMutex.Lock, h.RWMutex.Unlock) }

func tryRWMutex(h handles) rival { return trying(h.RWMutex.TryLock, h.RWMutex.Unlock) }

var contests = []contest{
	{"Mutex.Lock", "Mutex.Unlock", lockMutex, map[string]func(handles) rival{
		"Lock":            lockMutex,
		"TryLock":         func(h handles) rival { return trying(h.Mutex.TryLock, h.Mutex.Unlock) },
		"short deadlines": func(h handles) rival { return hurrying(h.Mutex.Lock, h.Mutex.Unlock) },
	}},
	{"RWMutex.RLock", "RWMutex.RUnlock", lockRWMutex, map[string]func(handles) rival{"Lock": lockRWMutex, "TryLock": tryRWMutex}},
	{"RWMutex.Lock", "RWMutex.Unlock", lockRWMutex, map[string]func(handles) rival{
		"Lock":     lockRWMutex,
		"RLock":    func(h handles) rival { return waiting(h.RWMutex.RLock, h.RWMutex.RUnlock) },
		"TryRLock": func(h handles) rival { return trying(h.RWMutex.TryRLock, h.RWMutex.RUnlock) },
	}},
	{
		"Semaphore.Acquire 4", "Semaphore.Release 4",
		func(h handles) rival { return waiting(h.Inner[semaphoreGate].Lock, h.Inner[semaphoreGate].Unlock) },
		map[string]func(handles) rival{
			"Acquire": func(h handles) rival {
				return waiting(func(ctx context.Context) error { return h.Semaphore.Acquire(ctx, 1) }, func() { h.Semaphore.Release(1) })
			},
			"TryAcquire": func(h handles) rival {
				return trying(func() bool { return h.Semaphore.TryAcquire(1) }, func() { h.Semaphore.Release(1) })
			},
		},
	},
}

func TestBusyWaiterIsSeldomOvertaken(t *testing.T) {
	for _, c := range contests {
		for name, rival := range c.rivals {
			t.Run(c.call+" by "+name, func(t *testing.T) {
				s := role.Stage(t)
				p, block := spawnBusy(s), c.block(s.Own)
				require.True(t, block.take(s.Ctx))
				p.Block("%s", c.call)
				p.Do("Slow.Compute 0") // by now the sleeper has lost its P
				require.LessOrEqual(t, rival(s.Own).overtakes(s, block.give, func() { p.Expect(ok) }), int64(mostOvertakes))
				p.Do("%s", c.undo)
			})
		}
	}
}

func TestStoppedWaiterIsGivenUpAndComesBack(t *testing.T) {
	for _, c := range contests {
		for name, rival := range c.rivals {
			if name == "short deadlines" {
				continue
			}
			t.Run(c.call+" by "+name, func(t *testing.T) {
				t.Parallel()
				s := role.Stage(t)
				p, block, r := s.Spawn(), c.block(s.Own), rival(s.Own)
				require.True(t, block.take(s.Ctx))
				p.Block("%s", c.call)
				p.Stop()
				block.give()
				for range 3 * mostOvertakes {
					testproc.Eventually(t, "the rival has its way", func() bool { return r.take(s.Ctx) })
					time.Sleep(time.Millisecond)
					r.give()
				}
				p.Continue()
				p.Expect(ok)
			})
		}
	}
}

// stoppedWriter adds a peer that is in line for the write lock, which is free, and will not come for it.
func stoppedWriter(t *testing.T, s *stage) {
	require.True(t, s.Own.RWMutex.TryLock())
	p := spawnBusy(s) // so that its grace is long
	p.Block("RWMutex.Lock")
	p.Stop()
	s.Own.RWMutex.Unlock()
}

// Each read lock that overtakes must not let in all who come while it is held.
func TestOverlappingReadersShareTheAllowance(t *testing.T) {
	s := role.Stage(t)
	stoppedWriter(t, s)
	head := shape.LineOf(&shapeOf[shape.RWMutex](s.Segment, shape.KindRWMutex).Gate)
	for range 2 {
		_, h := s.Join()
		testproc.Eventually(t, "a reader overtakes", h.RWMutex.TryRLock)
		require.True(t, head.Hungry.Load() == layout.Yes || head.Serving.Load() == head.Next.Load(), "the way is open")
	}
}

// Only one goroutine of a peer is in line at a time.
func TestLastOfSeveralGoroutinesIsSeldomOvertaken(t *testing.T) {
	const goroutines = 16
	s := role.Stage(t)
	p, r := s.Spawn(), lockMutex(s.Own)
	require.True(t, r.take(s.Ctx))
	for range goroutines {
		p.Say("Slow.Visit %d", goroutines)
	}
	s.AwaitEntries(p.ID, goroutines)
	require.LessOrEqual(t, r.overtakes(s, r.give, func() {
		for range goroutines {
			p.Expect(ok)
		}
	}), int64(mostOvertakes))
}

func TestFastPathsWaitBehindAHungryLine(t *testing.T) {
	s := role.Stage(t)
	h := s.Own
	require.True(t, h.Semaphore.TryAcquire(1)) // which leaves a lease
	h.Semaphore.Release(1)
	for gate, call := range map[int]string{rwGate: "RWMutex.Lock", semaphoreGate: "Semaphore.Acquire 4"} {
		require.True(t, h.Inner[gate].TryLock())
		blocked(s, 1, call)
	}
	require.ErrorIs(t, h.RWMutex.RLock(soon(t)), context.DeadlineExceeded)
	require.False(t, h.RWMutex.TryRLock())
	require.ErrorIs(t, h.Semaphore.Acquire(soon(t), 1), context.DeadlineExceeded)
	require.False(t, h.Semaphore.TryAcquire(1))
}

// Only some holds are timed, and the long ones of a pattern may never be among them.
func TestLongHoldsAmongShortOnesSeldomOvertake(t *testing.T) {
	for _, c := range contests {
		for name, rival := range c.rivals {
			if !strings.HasPrefix(name, "Try") {
				continue
			}
			for _, short := range []int{2, 4} {
				t.Run(fmt.Sprintf("%s by %s after %d short", c.call, name, short), func(t *testing.T) {
					s := role.Stage(t)
					p, block, r := spawnBusy(s), c.block(s.Own), rival(s.Own)
					require.True(t, block.take(s.Ctx))
					p.Block("%s", c.call)
					p.Do("Slow.Compute 0")
					require.LessOrEqual(t, r.mixed(short).overtakes(s, block.give, func() { p.Expect(ok) }), int64(mostOvertakes))
					p.Do("%s", c.undo)
				})
			}
		}
	}
}

// fastPaths are the ways past each gate, by a Try call and by one with little time.
var fastPaths = map[int]func(handles) (try, hurry rival){
	rwGate: func(h handles) (_, _ rival) {
		return trying(h.RWMutex.TryRLock, h.RWMutex.RUnlock), hurrying(h.RWMutex.RLock, h.RWMutex.RUnlock)
	},
	semaphoreGate: func(h handles) (_, _ rival) {
		release := func() { h.Semaphore.Release(1) }
		return trying(func() bool { return h.Semaphore.TryAcquire(1) }, release),
			hurrying(func(ctx context.Context) error { return h.Semaphore.Acquire(ctx, 1) }, release)
	},
}

// A waiter leaves the line when it gets the gate, and may lose its CPU before it has barred the fast path.
func TestFastPathsSeldomOvertakeTheHolderOfTheGate(t *testing.T) {
	for gate, ways := range fastPaths {
		t.Run(fmt.Sprint("gate ", gate), func(t *testing.T) {
			s := role.Stage(t)
			var first rival
			var later []rival
			for range 3 {
				_, h := s.Join()
				try, hurry := ways(h)
				require.True(t, try.take(s.Ctx)) // which leaves a lease
				try.give()
				first, later = try, append(later, hurry, try)
			}
			for holder := range 2 { // the first must leave nothing behind that bars the way past the second
				require.NoError(t, s.Own.Inner[gate].Lock(s.Ctx))
				require.True(t, first.take(s.Ctx), "holder %d", holder)
				time.Sleep(time.Millisecond)
				first.give()
				for i, r := range later {
					require.False(t, r.take(s.Ctx), "holder %d, rival %d", holder, i)
				}
				s.Own.Inner[gate].Unlock()
			}
		})
	}
}
