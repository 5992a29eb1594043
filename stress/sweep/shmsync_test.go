//go:build killpoints

package sweep

import (
	"context"
	"sync/atomic"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/fence"
	"github.com/waitq/waitq/shmsync"
)

// This file is the locks of package shmsync, its semaphore and its conditions.

// draft says who is half-way through an update under a lock.
type draft struct {
	*peer
	author *atomic.Uint64
}

func openDraft(p *peer) draft { return draft{p, must(waitq.Var[atomic.Uint64](p.Segment, "author"))} }

type draftLock interface {
	shmsync.Locker
	OwnerDied() bool
	MarkConsistent()
}

// check needs the lock.
func (d draft) check(l draftLock) {
	if other := waitq.PeerID(d.author.Load()); other != 0 {
		require.False(d, d.Alive(other), "exclusion: peer %d is still writing", other)
		require.True(d, l.OwnerDied(), "a writer was cut short, and OwnerDied does not say so")
	}
}

func (d draft) write(ctx context.Context, l draftLock, midway func()) error {
	if err := l.Lock(ctx); err != nil {
		return err
	}
	d.check(l)
	d.author.Store(uint64(d.Self()))
	midway()
	d.author.Store(0)
	l.MarkConsistent()
	l.Unlock()
	return nil
}

// A loan takes something, calls midway, and gives it back.
type loan func(ctx context.Context, p *peer, midway func()) error

func mutexOf(p *peer) *shmsync.Mutex     { return must(shmsync.OpenMutex(p.Segment, "mutex")) }
func rwmutexOf(p *peer) *shmsync.RWMutex { return must(shmsync.OpenRWMutex(p.Segment, "rwmutex")) }

func semaphoreOf(p *peer) *shmsync.Semaphore {
	return must(shmsync.OpenSemaphore(p.Segment, "semaphore", 3))
}

func lockMutex(ctx context.Context, p *peer, midway func()) error {
	return openDraft(p).write(ctx, mutexOf(p), midway)
}

func lockToWrite(ctx context.Context, p *peer, midway func()) error {
	return openDraft(p).write(ctx, rwmutexOf(p), midway)
}

func lockToRead(ctx context.Context, p *peer, midway func()) error {
	return reader(p)(ctx, midway)
}

// A borrower is a loan that keeps its handle from one call to the next.
type borrower func(ctx context.Context, midway func()) error

func reader(p *peer) borrower {
	m, d := rwmutexOf(p), openDraft(p)
	return func(ctx context.Context, midway func()) error {
		if err := m.RLock(ctx); err != nil {
			return err
		}
		defer m.RUnlock()
		d.check(m)
		midway()
		d.check(m)
		return nil
	}
}

// borrowPermits takes n of three. Use it only for loans that exclude each other.
func borrowPermits(n int64) loan {
	return func(ctx context.Context, p *peer, midway func()) error { return permitHolder(p, n)(ctx, midway) }
}

func permitHolder(p *peer, n int64) borrower {
	sem, d := semaphoreOf(p), openDraft(p)
	return func(ctx context.Context, midway func()) error {
		if err := sem.Acquire(ctx, n); err != nil {
			return err
		}
		defer sem.Release(n)
		require.False(p, p.Alive(waitq.PeerID(d.author.Swap(uint64(p.Self())))), "more permits are out than there are")
		midway()
		d.author.Store(0)
		return nil
	}
}

func (l loan) start(p *survivor) *call {
	return p.start(func() error { return l(p.ctx, p.peer, nothing) })
}

// against returns a scenario in which the victim takes this loan and survivors take rival.
func (l loan) against(name string, rival loan, play func(*stage)) scenario {
	return rivalry(name, rival, play, func(v *actor) {
		_, _, _, _ = mutexOf(v.peer), rwmutexOf(v.peer), semaphoreOf(v.peer), openDraft(v.peer) // the repairer's opening is swept
		v.pause()
		require.NoError(v, l(v.ctx, v.peer, v.pause))
	})
}

func rivalry(name string, rival loan, play func(*stage), victim func(*actor)) scenario {
	return scenario{
		name: name, victim: victim,
		repair: func(p *peer) { require.NoError(p, rival(p.ctx, p, nothing)) },
		probe:  func(ctx context.Context, p *peer) { p.inTime(rival(ctx, p, nothing)) },
		play: func(s *stage) {
			play(s)
			s.finish()
			s.succeed(rival.start(s.join()))
		},
	}
}

// registerLoan sweeps a loan as the holder for whom a rival waits, and as a waiter with a rival behind it.
func registerLoan(name string, l, rival loan) {
	register(l.against(name+"-holder", rival, holdAgainst(rival)))
	register(l.against(name+"-waiter", rival, waitAmong(rival)))
}

// holdAgainst is the play in which a rival waits for the victim.
func holdAgainst(rival loan) func(*stage) {
	return func(s *stage) {
		s.resume()
		behind := rival.start(s.join())
		s.finish()
		s.succeed(behind)
	}
}

// waitAmong is the play in which the victim waits for one rival, with another behind it.
func waitAmong(rival loan) func(*stage) {
	return func(s *stage) {
		var behind *call
		require.NoError(s, rival(s.ctx, s.join().peer, func() {
			s.resume()
			behind = rival.start(s.join())
		}))
		s.finish()
		s.succeed(behind)
	}
}

// registerUnfenced sweeps a holder that has released so often that it leaves out the fence, while a rival sleeps.
func registerUnfenced(name string, open func(*peer) borrower, rival loan) {
	const fenced = "account/last-unit"
	register(rivalry(name+"-unfenced", rival, func(s *stage) {
		behind := rival.start(s.join())
		require.False(s, behind.done(), "exclusion: the rival did not wait")
		s.finish()
		s.succeed(behind)
	}, func(v *actor) {
		borrow, releases := open(v.peer), 0
		for ; v.timesAt(fenced) == releases; releases++ {
			require.NoError(v, borrow(v.ctx, nothing))
		}
		require.Greater(v, releases, fence.Often, "the set-up took another path")
		require.NoError(v, borrow(v.ctx, v.pause))
		require.False(v, v.reached(fenced), "the release kept its fence")
	}))
}

// registerLeased sweeps a second Acquire, which has the lease of the first and goes past the gate.
func registerLeased(rival loan) {
	register(rivalry("semaphore-leased", rival, holdAgainst(rival), func(v *actor) {
		borrow := permitHolder(v.peer, 1)
		v.pause()
		require.NoError(v, borrow(v.ctx, nothing))
		require.NoError(v, borrow(v.ctx, v.pause))
	}))
}

func init() {
	registerLoan("mutex", lockMutex, lockMutex)
	registerLoan("rwmutex-reader", lockToRead, lockToWrite)
	registerLoan("rwmutex-writer", lockToWrite, lockToRead)
	registerLoan("semaphore", borrowPermits(2), borrowPermits(3))
	registerLeased(borrowPermits(3))
	registerUnfenced("rwmutex", reader, lockToWrite)
	registerUnfenced("semaphore", func(p *peer) borrower { return permitHolder(p, 1) }, borrowPermits(3))
}

// latch is a flag under a mutex, which is waited for through a Cond or a SleepTable.
type latch struct {
	mutex *shmsync.Mutex
	open  *atomic.Bool
	sleep func(context.Context) error
	wake  func()
}

func latchOf(p *peer) latch {
	return latch{mutex: mutexOf(p), open: must(waitq.Var[atomic.Bool](p.Segment, "open"))}
}

func condLatch(p *peer) latch {
	l := latchOf(p)
	cond := must(shmsync.OpenCond(p.Segment, "cond", l.mutex))
	l.sleep, l.wake = cond.Wait, cond.Signal
	return l
}

func tableLatch(p *peer) latch {
	l := latchOf(p)
	table := must(shmsync.OpenSleepTable(p.Segment, "table"))
	l.sleep = func(ctx context.Context) error { return table.Sleep(ctx, 7, l.mutex) }
	l.wake = func() { table.Wakeup(7) }
	return l
}

// pass waits until the latch is open, and wakes the next.
func (l latch) pass(ctx context.Context) error {
	err := l.mutex.Lock(ctx)
	if err != nil {
		return err
	}
	for err == nil && !l.open.Load() {
		err = l.sleep(ctx)
	}
	l.mutex.Unlock()
	l.wake()
	return err
}

func (l latch) lift(p *peer) {
	require.NoError(p, l.mutex.Lock(p.ctx))
	l.open.Store(true)
	l.mutex.Unlock()
	l.wake()
}

func registerLatch(name string, open func(*peer) latch) {
	passer := func(p *survivor) *call { return p.start(func() error { return open(p.peer).pass(p.ctx) }) }
	probe := func(ctx context.Context, p *peer) { p.inTime(lockMutex(ctx, p, nothing)) }
	register(scenario{
		name: name + "-waiter", probe: probe,
		victim: func(v *actor) { l := open(v.peer); v.pause(); require.NoError(v, l.pass(v.ctx)) },
		play: func(s *stage) {
			s.resume()
			behind, p := passer(s.join()), s.join()
			open(p.peer).lift(p.peer)
			s.succeed(behind)
		},
	})
	register(scenario{
		name: name + "-waker", probe: probe,
		victim: func(v *actor) { l := open(v.peer); v.pause(); l.lift(v.peer) },
		play: func(s *stage) {
			waiter, p := passer(s.join()), s.join()
			if s.finish(); !open(p.peer).open.Load() {
				open(p.peer).lift(p.peer)
			}
			s.succeed(waiter)
		},
	})
}

func init() {
	registerLatch("cond", condLatch)
	registerLatch("sleeptable", tableLatch)
}
