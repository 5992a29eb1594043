package apitest

import (
	"context"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/race"
	"github.com/waitq/waitq/internal/testproc"
)

// This file and agent_test.go are the stage on which most tests play.

func TestMain(m *testing.M) { testproc.Main(m) }

// board is the shared data that the tests' conditions are about.
type board struct {
	Tokens atomic.Int64      // a waiter that takes one returns
	Open   [128]atomic.Bool  // by waiter: it may return
	Tests  [128]atomic.Int64 // by waiter: the calls of its condition
	Stuck  atomic.Int64      // actions that have reached the point where they stall

	Left, Right int64 // equal whenever the queue's lock is free
	Ball        int64 // written by plain stores
}

// cond returns the condition of waiter id.
func (b *board) cond(id int) func() bool {
	return func() bool {
		b.Tests[id].Add(1)
		return b.Open[id].Load() || b.takeToken()
	}
}

func (b *board) takeToken() bool {
	for n := b.Tokens.Load(); n > 0; n = b.Tokens.Load() {
		if b.Tokens.CompareAndSwap(n, n-1) {
			return true
		}
	}
	return false
}

func (b *board) openAll() {
	for i := range b.Open {
		b.Open[i].Store(true)
	}
}

// site is one peer's handles on a test's segment.
type site struct {
	*board
	seg *waitq.Segment
	q   *waitq.Queue
}

func siteOf(t require.TestingT, seg *waitq.Segment) *site {
	b, err := waitq.Var[board](seg, "board")
	require.NoError(t, err)
	return &site{board: b, seg: seg, q: queue(t, seg, "jobs")}
}

// place is where a world's other parties run.
type place string

const (
	goroutines place = "goroutines" // of the test's own peer
	peers      place = "peers"      // in the test's process, and never spinning
	processes  place = "processes"
)

// world is a fresh segment, with the test as its first peer.
type world struct {
	*site
	t       *testing.T
	ctx     context.Context
	place   place
	config  agentConfig // of each process
	waiters int         // that have been given numbers
}

func newWorld(t *testing.T, where place, opts ...waitq.Option) *world {
	t.Helper()
	path := testproc.SegmentPath(t)
	seg := open(t, path, opts...)
	t.Cleanup(func() {
		if seg.Err() == nil {
			assert.NoError(t, seg.Check())
		}
	})
	ctx, cancel := context.WithTimeout(t.Context(), 4*testproc.Patience) // it spans all the steps of a test
	t.Cleanup(cancel)
	return &world{site: siteOf(t, seg), t: t, ctx: ctx, place: where, config: agentConfig{Path: path}}
}

// everywhere runs a scenario in each place.
func everywhere(t *testing.T, scenario func(*testing.T, *world)) {
	in(t, scenario, goroutines, peers, processes)
}

// betweenPeers runs a scenario in which the parties must be different peers.
func betweenPeers(t *testing.T, scenario func(*testing.T, *world)) { in(t, scenario, peers, processes) }

func in(t *testing.T, scenario func(*testing.T, *world), places ...place) {
	for _, where := range places {
		t.Run(string(where), func(t *testing.T) { scenario(t, newWorld(t, where)) })
	}
}

func (w *world) eventually(what string, cond func() bool) {
	w.t.Helper()
	testproc.Eventually(w.t, what, cond)
}

// settle waits until the queue has n waiters, all asleep.
func (w *world) settle(n int) {
	w.t.Helper()
	w.eventually("the waiters sleep", func() bool { return w.q.Len() == n && sleepersOf(w.q) == n })
}

// sleeper has p begin a wait, and returns once that is asleep at the back of the queue.
func (w *world) sleeper(p *agent, how args) *call {
	w.t.Helper()
	return w.sleeperIn(doWait, p, how)
}

func (w *world) sleeperIn(a action, p *agent, how args) *call {
	w.t.Helper()
	how.ID = w.waiters % len(w.Open)
	w.waiters++
	w.Open[how.ID].Store(false)
	before := w.q.Len()
	c := p.start(a, how)
	w.eventually("the new waiter sleeps", func() bool { return w.q.Len() > before && sleepersOf(w.q) > before })
	return c
}

// locker has p call an action that begins with Lock, and returns once that is asleep.
func (w *world) locker(a action, p *agent) *call {
	w.t.Helper()
	before := lockSleepers(w.q)
	c := p.start(a, args{})
	w.eventually("the new locker sleeps", func() bool { return lockSleepers(w.q) > before })
	return c
}

// retested runs step, and returns those of waiters that tested their conditions because of it.
// The conditions must stay false.
func (w *world) retested(waiters []*call, step func()) (indexes []int) {
	w.t.Helper()
	before := make([]int64, len(waiters))
	for i, c := range waiters {
		before[i] = w.Tests[c.args.ID].Load()
	}
	step()
	w.settle(len(waiters))
	for i, c := range waiters {
		if w.Tests[c.args.ID].Load() != before[i] {
			indexes = append(indexes, i)
		}
	}
	return indexes
}

// awaitRetirement waits until a peer has gone and every waiter has been told.
func (w *world) awaitRetirement(id waitq.PeerID) {
	w.t.Helper()
	w.eventually("the peer is retired", func() bool {
		return headerOf(w.seg).Seats[id.Slot()].Load().Peer() != layout.PeerID(id)
	})
}

func (w *world) events(e layout.Event) int { return int(headerOf(w.seg).Events[e].Load()) }

// modest lowers the default size limit under an emulator, which takes time for each page that is mapped.
func modest(opts ...waitq.Option) []waitq.Option {
	if testproc.Emulated() {
		return append([]waitq.Option{waitq.WithMaxSize(64 << 20)}, opts...)
	}
	return opts
}

func open(t testing.TB, name string, opts ...waitq.Option) *waitq.Segment {
	t.Helper()
	seg, err := waitq.Open(name, modest(opts...)...)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, seg.Close()) })
	return seg
}

func anonymous(t testing.TB) *waitq.Segment {
	t.Helper()
	seg, err := waitq.Anonymous(modest()...)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, seg.Close()) })
	return seg
}

func queue(t require.TestingT, seg *waitq.Segment, name string) *waitq.Queue {
	q, err := seg.Queue(name)
	require.NoError(t, err)
	return q
}

func never() bool  { return false }
func always() bool { return true }

func cancelled() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}

// brief is a timeout that a test means to expire.
const brief = 10 * time.Millisecond

func briefly(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), brief)
	t.Cleanup(cancel)
	return ctx
}

// spawn runs f on a goroutine, and returns where its result will be.
func spawn(f func() error) <-chan error {
	result := make(chan error, 1)
	go func() { result <- f() }()
	return result
}

func receive[T any](t testing.TB, ch <-chan T) (v T) {
	t.Helper()
	select {
	case v = <-ch:
	case <-time.After(testproc.Patience):
		require.FailNow(t, "nothing came")
	}
	return v
}

// hurried says whether time is short, or everything is ten times slower.
func hurried() bool { return testing.Short() || race.Enabled }

// scaled returns n, or a tenth of it when hurried.
func scaled(n int) int {
	if hurried() {
		return max(n/10, 1)
	}
	return n
}

// panicOf returns the message with which f panics.
func panicOf(t *testing.T, f func()) (message string) {
	t.Helper()
	defer func() {
		var ok bool
		message, ok = recover().(string)
		require.True(t, ok, "it must panic with a message")
	}()
	f()
	return ""
}

// busy is what a child with a long job says at each step, since silence counts as a hang.
const busy = "busy"

func expectAfterWork(t *testing.T, p *testproc.Process, want string) {
	t.Helper()
	line := p.Hear()
	for line == busy {
		line = p.Hear()
	}
	require.Equal(t, want, line)
}

func readFile(t require.TestingT, path string) []byte {
	content, err := os.ReadFile(path)
	require.NoError(t, err)
	return content
}

// needKernel skips what a user-mode emulator cannot do, or would do for itself as well.
func needKernel(t *testing.T, what string) {
	t.Helper()
	if testproc.Emulated() {
		t.Skipf("an emulator has no %s", what)
	}
}
