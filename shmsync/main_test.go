package shmsync_test

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/internal/testproc/remote"
	"github.com/waitq/waitq/shmsync"
)

func TestMain(m *testing.M) { testproc.Main(m) }

const (
	permits = 4
	parties = 4
	ok      = remote.OK
)

// handles is one of each primitive, which every peer of a test opens.
type handles struct {
	Mutex      *shmsync.Mutex
	RWMutex    *shmsync.RWMutex
	Cond       *shmsync.Cond
	Semaphore  *shmsync.Semaphore
	Completion *shmsync.Completion
	Barrier    *shmsync.Barrier // of four parties
	Pair       *shmsync.Barrier // of two
	Table      table
	Tokens     tokens
	Inner      inner
	Sandbox    sandbox
	Slow       slow
}

type stage = remote.Stage[handles]

var role = remote.NewRole("peer", func(_ require.TestingT, s *waitq.Segment) (h handles) {
	h.Mutex = must(shmsync.OpenMutex(s, "mutex"))
	h.RWMutex = must(shmsync.OpenRWMutex(s, "rwmutex"))
	h.Cond = must(shmsync.OpenCond(s, "cond", h.Mutex))
	h.Semaphore = must(shmsync.OpenSemaphore(s, "semaphore", permits))
	h.Completion = must(shmsync.OpenCompletion(s, "completion"))
	h.Barrier = must(shmsync.OpenBarrier(s, "barrier", parties))
	h.Pair = must(shmsync.OpenBarrier(s, "pair", 2))
	h.Table = table{must(shmsync.OpenSleepTable(s, "table")), h.Mutex}
	h.Tokens = tokens{must(waitq.Var[atomic.Int64](s, "tokens")), h.Mutex, h.Cond}
	h.Sandbox = sandbox{h.RWMutex, h.Semaphore}
	h.Slow = slow{h.Mutex, new(int)}
	h.Inner = inner{
		must(s.Bind(&shapeOf[shape.RWMutex](s, shape.KindRWMutex).Gate)),
		must(s.Bind(&shapeOf[shape.Semaphore](s, shape.KindSemaphore).Gate)),
		must(s.Bind(&shapeOf[shape.RWMutex](s, shape.KindRWMutex).Drain)),
		must(s.Bind(&shapeOf[shape.Semaphore](s, shape.KindSemaphore).Drain)),
		must(s.Bind(&shapeOf[shape.Cond](s, shape.KindCond).Head)),
		must(s.Bind(&shapeOf[shape.Completion](s, shape.KindCompletion).Head)),
		must(s.Bind(&shapeOf[shape.Barrier](s, shape.KindBarrier).Head)),
	}
	return h
})

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// shapeOf returns the memory of the object that is named after its kind.
func shapeOf[T any](s *waitq.Segment, kind shape.Kind) *T {
	return must(shape.View[T](must(s.Lookup(string(kind), string(kind)))))
}

// table gives Sleep its lock.
type table struct {
	*shmsync.SleepTable
	held shmsync.Locker
}

func (t table) Sleep(ctx context.Context, channel uint64) error {
	return t.SleepTable.Sleep(ctx, channel, t.held)
}

// tokens is the usual use of a Cond.
type tokens struct {
	count *atomic.Int64
	mutex *shmsync.Mutex
	cond  *shmsync.Cond
}

// Add does not signal.
func (t tokens) Add() { t.count.Add(1) }

func (t tokens) Take(ctx context.Context) error {
	if err := t.mutex.Lock(ctx); err != nil {
		return err
	}
	defer t.mutex.Unlock()
	for t.count.Load() == 0 {
		if err := t.cond.Wait(ctx); err != nil {
			return err
		}
	}
	t.count.Add(-1)
	return nil
}

// inner is the primitives' own queues, whose locks a peer holds for a moment inside a call.
type inner []*waitq.Queue

func (in inner) Lock(ctx context.Context, i int) error { return in[i].Lock(ctx) }
func (in inner) Unlock(i int)                          { in[i].Unlock() }

// The indexes of an inner.
const (
	rwGate = iota
	semaphoreGate
	rwDrain
	semaphoreDrain
	condQueue
	completionQueue
	barrierQueue
)

// soon returns a context whose deadline a blocked call will meet.
func soon(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Millisecond)
	t.Cleanup(cancel)
	return ctx
}

// start makes a call on another goroutine, and returns a function that waits for its error.
func start(call func() error) (result func() error) {
	done := make(chan error, 1)
	go func() { done <- call() }()
	return func() error { return <-done }
}

// blocked spawns n peers, each of which makes the calls and goes to sleep in the last.
func blocked(s *stage, n int, calls ...string) (peers []*remote.Peer) {
	for range n {
		p := s.Spawn()
		for _, call := range calls[:len(calls)-1] {
			p.Do("%s", call)
		}
		p.Block("%s", calls[len(calls)-1])
		peers = append(peers, p)
	}
	return peers
}

// first returns the peer that answers first, and the other.
func first(t *testing.T, a, b *remote.Peer) (winner, loser *remote.Peer) {
	t.Helper()
	var answer string
	select {
	case answer = <-a.Lines():
	case answer = <-b.Lines():
		a, b = b, a
	case <-time.After(testproc.Patience):
	}
	require.Equal(t, ok, answer)
	return a, b
}
