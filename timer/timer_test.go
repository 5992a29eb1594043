package timer_test

import (
	"context"
	"fmt"
	"io/fs"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/internal/testproc/remote"
	"github.com/waitq/waitq/timer"
)

func TestMain(m *testing.M) { testproc.Main(m) }

type handles struct {
	Timer  *timer.Timer
	Queue  *waitq.Queue // the timer's own
	Reader reader
	shared *shape.Timer
}

var role = remote.NewRole("peer", func(t require.TestingT, s *waitq.Segment) (h handles) {
	var err error
	h.Timer, err = timer.Open(s, "timer")
	require.NoError(t, err)
	h.shared, err = shape.Open[shape.Timer](shape.Object{Segment: s, Kind: shape.KindTimer, Name: "timer"}, nil)
	require.NoError(t, err)
	h.Queue, err = s.Bind(&h.shared.Head)
	require.NoError(t, err)
	h.Reader = reader{h.Timer}
	return h
})

type reader struct{ *timer.Timer }

// Sum reads until it fails.
func (r reader) Sum(ctx context.Context) (sum uint64) {
	for {
		ticks, err := r.Read(ctx)
		if sum += ticks; err != nil {
			return sum
		}
	}
}

func (h handles) next() clock.Time {
	_, s, _ := h.shared.Load()
	return s.Next
}

func soon(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Millisecond)
	t.Cleanup(cancel)
	return ctx
}

func TestTwoProcessesReadExactlyTheTicksThatElapsed(t *testing.T) {
	t.Parallel()
	const period, length = time.Millisecond, 5 * time.Second
	s := role.Stage(t)
	readers := []*remote.Peer{s.Spawn(), s.Spawn()}
	require.NoError(t, s.Own.Timer.Set(period, period))
	first := s.Own.next()
	for _, p := range readers {
		p.Say("Reader.Sum")
	}
	time.Sleep(length)
	var total uint64
	for _, p := range readers {
		p.Cancel()
		sum, err := strconv.ParseUint(p.Hear(), 10, 64)
		require.NoError(t, err)
		require.Positive(t, sum)
		total += sum
	}
	elapsed := func() uint64 { return uint64(clock.Now().Sub(first)/period) + 1 }
	// The count is exact whenever no tick falls during the last read.
	testproc.Eventually(t, "a read between two ticks", func() bool {
		before := elapsed()
		total += s.Own.Timer.TryRead()
		return before == elapsed() && assert.Equal(t, before, total) || t.Failed()
	})
	require.Equal(t, first.Add(time.Duration(total)*period), s.Own.next(), "the period has not drifted")
	t.Logf("%d ticks", total)
}

// wakeUps returns how often a process's threads have gone to sleep.
func wakeUps(t *testing.T, pid int) (n int) {
	tasks, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", pid))
	require.NoError(t, err)
	require.NotEmpty(t, tasks)
	for _, task := range tasks {
		status, _ := os.ReadFile(task) // a thread may have ended
		for _, m := range regexp.MustCompile(`ctxt_switches:\s+(\d+)`).FindAllSubmatch(status, -1) {
			switches, err := strconv.Atoi(string(m[1]))
			require.NoError(t, err)
			n += switches
		}
	}
	return n
}

func TestIdleAndFarOffTimersNeverWakeTheirReader(t *testing.T) {
	t.Parallel()
	if testproc.Emulated() {
		t.Skip("without futex_waitv, each peer's watcher looks round four times a second")
	}
	s := role.Stage(t)
	p := s.Spawn()
	p.Block("Timer.Read")
	for _, first := range []time.Duration{0, time.Hour, math.MaxInt64} {
		if first != 0 {
			require.NoError(t, s.Own.Timer.Set(first, first))
		}
		testproc.Eventually(t, "half a second without a context switch", func() bool {
			p.StillBlocked()
			before := wakeUps(t, p.PID())
			time.Sleep(500 * time.Millisecond)
			return wakeUps(t, p.PID()) == before
		})
	}
}

func TestSetStopAndGet(t *testing.T) {
	s := role.Stage(t)
	own := s.Own.Timer
	requireGet := func(next, every time.Duration) {
		t.Helper()
		gotNext, gotEvery := own.Get()
		require.LessOrEqual(t, gotNext, next)
		require.InEpsilon(t, float64(next)+1, float64(gotNext)+1, 0.01)
		require.Equal(t, every, gotEvery)
	}
	requireGet(0, 0)
	require.Zero(t, own.TryRead())

	for _, now := range []time.Duration{0, -1, math.MinInt64} {
		require.NoError(t, own.Set(now, 0))
		requireGet(0, 0)
		require.EqualValues(t, 1, own.TryRead())
		require.Zero(t, own.TryRead(), "it fires once")
	}
	for _, every := range []time.Duration{time.Hour, math.MaxInt64} {
		require.NoError(t, own.Set(0, every))
		requireGet(every, every)
		require.EqualValues(t, 1, own.TryRead())
		_, err := own.Read(soon(t))
		require.ErrorIs(t, err, context.DeadlineExceeded)
	}

	require.NoError(t, own.Set(0, 1))
	require.NoError(t, own.Set(time.Hour, time.Minute))
	require.Zero(t, own.TryRead(), "Set discards unread ticks")
	err := own.Set(0, -1)
	require.ErrorIs(t, err, fs.ErrInvalid)
	require.ErrorContains(t, err, `timer "timer"`)
	requireGet(time.Hour, time.Minute)

	require.NoError(t, own.Set(0, 1))
	require.NoError(t, own.Stop())
	require.Zero(t, own.TryRead(), "and so does Stop")
	requireGet(0, 0)
}

func TestReadIsNeverEarlyAndTakesAllThatAccrued(t *testing.T) {
	own := role.Stage(t).Own.Timer
	const first, every = 20 * time.Millisecond, time.Millisecond
	began := time.Now()
	require.NoError(t, own.Set(first, every))
	_, err := own.Read(t.Context())
	require.NoError(t, err)
	require.GreaterOrEqual(t, time.Since(began), first)
	time.Sleep(10 * every)
	ticks, err := own.Read(t.Context())
	require.NoError(t, err)
	require.GreaterOrEqual(t, ticks, uint64(10))
}

func TestSetReachesSleepersAndOneGetsTheTick(t *testing.T) {
	s := role.Stage(t)
	s.Own.shared.Current.Store(math.MaxUint64) // about to wrap
	slow, quick := s.Spawn(), s.Spawn()
	slow.Block("Timer.Read")
	quick.Block("Timer.Read")
	require.NoError(t, s.Own.Timer.Set(time.Hour, 0))
	slow.StillBlocked()
	slow.Stop()
	require.NoError(t, s.Own.Timer.Set(time.Millisecond, 0))
	quick.Expect("1")
	slow.Continue()
	slow.StillBlocked()
}

func TestTimerOutlivesItsSetterAndItsReaders(t *testing.T) {
	remote.EachExit(t, func(t *testing.T, exit func(*remote.Peer)) {
		s := role.Stage(t)
		setter := s.Spawn()
		setter.Do("Timer.Set %d %d", time.Hour, time.Minute)
		setter.Block("Timer.Read")
		exit(setter)
		heir := s.Spawn()
		require.Equal(t, setter.ID.Slot(), heir.ID.Slot())
		require.Regexp(t, `^59m\S+ 1m0s$`, heir.Ask("Timer.Get"))

		heir.Do("Timer.Set %d 0", 30*time.Millisecond)
		exit(heir)
		ticks, err := s.Own.Timer.Read(s.Ctx)
		require.NoError(t, err)
		require.EqualValues(t, 1, ticks)
	})
}

func TestSetterGoesBeforeItWakes(t *testing.T) {
	remote.EachExit(t, func(t *testing.T, exit func(*remote.Peer)) {
		s := role.Stage(t)
		p, setter := s.Spawn(), s.Spawn()
		p.Block("Timer.Read")
		draft := 2 * setter.ID.Slot() // as far as it got
		s.Own.shared.Settings[draft].Next.Store(int64(clock.Now()))
		s.Own.shared.Current.Store(s.Own.shared.Current.Load().Then(draft))
		exit(setter)
		p.Expect("1")
	})
}

func TestPeerStoppedInsideAWake(t *testing.T) {
	s := role.Stage(t)
	p, stopped := s.Spawn(), s.Spawn()
	p.Block("Timer.Read")
	stopped.Do("Queue.Lock")
	stopped.Stop()
	_, err := s.Own.Timer.Read(soon(t))
	require.ErrorIs(t, err, context.DeadlineExceeded)
	require.NoError(t, s.Own.Timer.Set(0, 0))
	stopped.Continue()
	stopped.Do("Queue.Unlock")
	p.Expect("1")
}

func TestCancelAndCloseTakeNothing(t *testing.T) {
	s := role.Stage(t)
	p := s.Spawn()
	p.Block("Timer.Read")
	p.Cancel()
	p.ExpectError(context.Canceled)
	p.Block("Timer.Read")
	p.Close()
	p.ExpectError(waitq.ErrClosed)

	require.NoError(t, s.Own.Timer.Set(0, 0))
	for _, call := range []string{"Timer.Read", "Timer.Set 0 1", "Timer.Stop"} {
		p.Say("%s", call)
		p.ExpectError(waitq.ErrClosed)
	}
	require.Equal(t, "0", p.Ask("Timer.TryRead"))
	require.Equal(t, "0s 0s", p.Ask("Timer.Get"))
	done, cancel := context.WithCancel(s.Ctx)
	cancel()
	_, err := s.Own.Timer.Read(done)
	require.ErrorIs(t, err, context.Canceled)
	require.EqualValues(t, 1, s.Own.Timer.TryRead())
}

func TestCloseRacesWithEveryCall(t *testing.T) {
	s := role.Stage(t)
	for range 10 {
		peer, h := s.Join()
		var crowd sync.WaitGroup
		for i := range 50 {
			crowd.Go(func() {
				var err error
				for err == nil {
					if _, err = h.Timer.Read(s.Ctx); err == nil && i%2 == 0 {
						err = h.Timer.Set(0, 20*time.Microsecond)
					}
					h.Timer.Get()
				}
				assert.ErrorIs(t, err, waitq.ErrClosed)
			})
		}
		require.NoError(t, s.Own.Timer.Set(0, 20*time.Microsecond))
		time.Sleep(2 * time.Millisecond)
		crowd.Go(func() { assert.NoError(t, peer.Close()) })
		require.NoError(t, peer.Close())
		crowd.Wait()
		_, err := s.Own.Timer.Read(s.Ctx)
		require.NoError(t, err)
	}
}

func TestGetNeverSeesHalfOfASet(t *testing.T) {
	s := role.Stage(t)
	_, other := s.Join()
	var setters sync.WaitGroup
	for i, h := range []handles{s.Own, s.Own, other} {
		setters.Go(func() {
			for n := range 5000 {
				d := time.Duration(1+(i+n)%3) * time.Hour
				next, every := time.Duration(0), time.Duration(0)
				if assert.NoError(t, h.Timer.Set(d, d)) {
					next, every = h.Timer.Get()
				}
				if !assert.Equal(t, every, next.Round(time.Hour)) {
					return
				}
			}
		})
	}
	setters.Wait()
}

// Under -race, this fails unless a Set orders heap data before the Read of its tick.
func TestSetHandsOverHeapData(t *testing.T) {
	s := role.Stage(t)
	_, other := s.Join()
	heap := new(int)
	go func() {
		*heap = 1
		assert.NoError(t, other.Timer.Set(0, 0))
	}()
	testproc.Eventually(t, "a tick", func() bool { return s.Own.Timer.TryRead() == 1 })
	require.Equal(t, 1, *heap)
}

func TestPeersInOtherTimeNamespacesAgree(t *testing.T) {
	unshare := []string{"unshare", "--time", "--monotonic", "86400"}
	testproc.Need(t, "time namespaces", exec.Command(unshare[0], append(unshare[1:], "true")...).Run())
	s := role.Stage(t)
	p := s.SpawnWith(func(cmd *exec.Cmd) {
		cmd.Args = append(unshare, cmd.Args...)
		cmd.Path, cmd.Err = exec.LookPath(unshare[0])
	})
	require.NoError(t, s.Own.Timer.Set(time.Hour, 0))
	require.Regexp(t, `^59m`, p.Ask("Timer.Get"))
	p.Block("Timer.Read")
	require.NoError(t, s.Own.Timer.Set(10*time.Millisecond, 0))
	p.Expect("1")
}

func TestOpenRefusesAndCallsAllocateNothing(t *testing.T) {
	s := role.Stage(t)
	_, err := timer.Open(s.Segment, "")
	require.ErrorIs(t, err, fs.ErrInvalid)
	_, err = s.Queue("taken")
	require.NoError(t, err)
	_, err = timer.Open(s.Segment, "taken")
	require.ErrorIs(t, err, waitq.ErrMismatch)

	require.Zero(t, testing.AllocsPerRun(100, func() {
		if s.Own.Timer.Set(0, time.Hour) == nil {
			_, err = s.Own.Timer.Read(s.Ctx)
			s.Own.Timer.Get()
		}
	}))
	require.NoError(t, err)
}

func TestATickDisturbsOneReaderOfAHandle(t *testing.T) {
	s := role.Stage(t)
	const readers = 50
	var begun atomic.Int32
	results := make(chan error)
	for range readers {
		go func() { begun.Add(1); _, err := s.Own.Timer.Read(s.Ctx); results <- err }()
	}
	testproc.Eventually(t, "they wait", func() bool { return begun.Load() == readers && s.Own.Queue.Len() > 0 })
	for range readers {
		require.LessOrEqual(t, s.Own.Queue.Len(), 1)
		require.NoError(t, s.Own.Timer.Set(0, 0))
		require.NoError(t, <-results)
	}
}
