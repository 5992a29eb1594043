package waitq_test

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/testproc"
)

// A nap keeps its P. Here it lasts an hour, so whatever relies on its running out is a hang. The
// napper has a process to itself, because the count is a process's and a stalled collector stops one whole.

const napperProcs = 4

var (
	doLimitNappers = newAction("limit-nappers", func(_ context.Context, _ *site, a args) error {
		if n := waitq.Nappers(); n < 0 || n > a.N {
			return fmt.Errorf("%d are counted as napping", n)
		}
		return nil
	})
	doCollect = newAction("collect", func(context.Context, *site, args) error { runtime.GC(); return nil })
	doBeBusy  = newAction("be-busy", func(ctx context.Context, _ *site, _ args) error {
		for ctx.Err() == nil {
			runtime.Gosched()
		}
		return ctx.Err()
	})
)

// napper is an agent with Ps to spare, and one way for it to sleep.
type napper struct {
	*agent
	sleep  func() *call // returns once the call is asleep
	admit  func()       // lets the call succeed
	expire action       // sleeps until its timeout
}

func (w *world) napper(nap time.Duration) napper {
	w.config.Nap = nap
	return napper{agent: w.process(func(cmd *exec.Cmd) { cmd.Env = append(cmd.Env, fmt.Sprint("GOMAXPROCS=", napperProcs)) })}
}

func (w *world) nappingWaiter(nap time.Duration) napper {
	p := w.napper(nap)
	p.sleep = func() *call { return w.sleeper(p.agent, ordinary) }
	p.admit = func() { w.openAll(); w.q.WakeAll() }
	p.expire = doWaitTimeout
	return p
}

func (w *world) nappingLocker(nap time.Duration) napper {
	p := w.napper(nap)
	require.NoError(w.t, w.q.Lock(w.ctx))
	p.sleep = func() *call { return w.locker(doLock, p.agent) }
	p.admit = w.q.Unlock
	p.expire = doLockInVain
	return p
}

func eachNapper(t *testing.T, nap time.Duration, scenario func(*testing.T, napper)) {
	t.Run("waiter", func(t *testing.T) { scenario(t, newWorld(t, processes).nappingWaiter(nap)) })
	t.Run("ticket holder", func(t *testing.T) { scenario(t, newWorld(t, processes).nappingLocker(nap)) })
}

// noneNap returns an error unless the agent's count of nappers is zero.
func (p napper) noneNap() error { return p.start(doLimitNappers, args{N: 0}).err() }

// nap returns a call that is napping. One that met a runnable goroutine goes without, and is made again.
func (p napper) nap() (c *call) {
	p.w.t.Helper()
	p.w.eventually("a call naps", func() bool {
		if c = p.sleep(); p.noneNap() != nil {
			return true
		}
		c.cancel()
		c.returns(context.Canceled)
		return false
	})
	return c
}

func TestNapDoesNotStallTheCollector(t *testing.T) {
	eachNapper(t, time.Hour, func(t *testing.T, p napper) {
		c := p.nap()
		p.do(doCollect, args{})
		require.False(t, c.ended())
		p.admit()
		c.returns(nil)
	})
}

func TestEveryWayOutEndsANap(t *testing.T) {
	for name, leave := range map[string]func(napper){
		"success": func(p napper) { c := p.nap(); p.admit(); c.returns(nil) },
		"cancel":  func(p napper) { c := p.nap(); c.cancel(); c.returns(context.Canceled) },
		"Close":   func(p napper) { c := p.nap(); p.do(doClose, args{}); c.returns(waitq.ErrClosed) },
		"timeout": func(p napper) { p.start(p.expire, args{Timeout: 3 * brief}).returns(context.DeadlineExceeded) },
	} {
		t.Run(name, func(t *testing.T) {
			eachNapper(t, time.Hour, func(t *testing.T, p napper) {
				leave(p)
				assert.NoError(t, p.noneNap())
			})
		})
	}
}

// sleepsOn requires that c gives up its P, and can still be woken.
func (p napper) sleepsOn(c *call) {
	p.w.eventually("the nap ends", func() bool { return p.noneNap() == nil })
	require.False(p.w.t, c.ended())
	p.admit()
	c.returns(nil)
	assert.NoError(p.w.t, p.noneNap())
}

func TestNapGivesWayToRunnableGoroutines(t *testing.T) {
	eachNapper(t, time.Hour, func(_ *testing.T, p napper) {
		c := p.nap()
		for range 2 * napperProcs {
			p.start(doBeBusy, args{})
		}
		p.sleepsOn(c)
	})
}

func TestNapRunsOut(t *testing.T) {
	eachNapper(t, brief, func(_ *testing.T, p napper) { p.sleepsOn(p.sleep()) })
}

func TestNappersKeepAtMostHalfThePs(t *testing.T) {
	p := newWorld(t, processes).nappingWaiter(time.Hour)
	calls := []*call{p.nap()}
	for range napperProcs {
		calls = append(calls, p.sleep())
		p.do(doLimitNappers, args{N: napperProcs / 2})
	}
	p.admit()
	allReturn(nil, calls...)
	assert.NoError(t, p.noneNap())
}

var doJudgeLockNaps = newAction("judge-lock-naps", func(_ context.Context, s *site, _ args) error {
	if !s.q.LockNapsPaid() {
		return errors.New("a nap ended before its wait")
	}
	return nil
})

// The runtime interrupts a nap every 10 ms, and this many turns take longer than that to go unclaimed.
func TestNappingTicketHolderSkipsAbsentTickets(t *testing.T) {
	testproc.Eventually(t, "a round in which the nap lasts until the skip", func() bool {
		w := newWorld(t, processes)
		p := w.nappingLocker(time.Hour)
		defer p.Kill()
		w.q.Shared().Next.Add(100)
		c := p.nap()
		p.admit()
		c.returns(nil)
		require.Equal(t, 1, w.events(layout.EventSkip))
		require.NoError(t, p.noneNap())
		return p.start(doJudgeLockNaps, args{}).err() == nil
	})
}
