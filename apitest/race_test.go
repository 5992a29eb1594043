//go:build race

package apitest

import (
	"context"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/backstop"
	"github.com/waitq/waitq/internal/fence"
	"github.com/waitq/waitq/internal/testproc"
)

// A handOver runs use on two goroutines, one after the other, with only the segment between them.
type handOver func(ctx context.Context, from, to *site, use func()) (give, take func() error)

// byWake has the taker wait in some way for a wake that follows the giver's use.
func byWake(wait func(context.Context, *site) error) handOver {
	return func(ctx context.Context, from, to *site, use func()) (give, take func() error) {
		give = func() error {
			for !from.q.Active() {
			}
			use()
			// The detector cannot see the flag, so a wait that ended on that alone would be reported.
			from.q.Wake()
			from.Open[0].Store(true)
			from.q.Wake()
			return nil
		}
		take = func() error { err := wait(ctx, to); use(); return err }
		return give, take
	}
}

func byLock(lock func(context.Context, *waitq.Queue) error, times int) handOver {
	return func(ctx context.Context, from, to *site, use func()) (give, take func() error) {
		guarded := func(q *waitq.Queue) func() error {
			return func() error {
				for range times {
					if err := lock(ctx, q); err != nil {
						return err
					}
					use()
					q.Unlock()
				}
				return nil
			}
		}
		return guarded(from.q), guarded(to.q)
	}
}

func lockQueue(ctx context.Context, q *waitq.Queue) error { return q.Lock(ctx) }

var handOvers = map[string]handOver{
	"Lock":          byLock(lockQueue, 1),
	"unfenced Lock": byLock(lockQueue, 2*fence.Often),
	"TryLock": byLock(func(_ context.Context, q *waitq.Queue) error {
		for !q.TryLock() {
		}
		return nil
	}, 1),
	"Wait": byWake(func(ctx context.Context, s *site) error { return s.q.Wait(ctx, s.Open[0].Load) }),
	"WaitAny": byWake(func(ctx context.Context, s *site) error {
		return waitq.WaitAny(ctx, []*waitq.Queue{exitQueue(s.seg), s.q}, s.Open[0].Load)
	}),
	"WaitLocked": byWake(func(ctx context.Context, s *site) error {
		return waitForms(s.q)["WaitLocked"](ctx, s.Open[0].Load)
	}),
	"Entry": byWake(func(ctx context.Context, s *site) error {
		e := s.q.NewEntry()
		if err := e.Prepare(ctx); err != nil {
			return err
		}
		return e.Schedule(ctx)
	}),
	"Notify": byWake(func(_ context.Context, s *site) error {
		ch := make(chan struct{}, 1)
		_, err := s.q.Notify(ch)
		<-ch
		return err
	}),
	"nothing": func(_ context.Context, from, to *site, use func()) (give, take func() error) {
		give = func() error { use(); from.Open[0].Store(true); return nil }
		take = func() error {
			for !to.Open[0].Load() {
			}
			use()
			return nil
		}
		return give, take
	},
}

var heapData int

var handOverRole = testproc.NewRole("hand-over", func(c *testproc.Child) {
	var sites [2]*site
	for i := range sites {
		seg, err := waitq.Open(c.Args[0])
		require.NoError(c, err)
		sites[i] = siteOf(c, seg)
	}
	give, take := handOvers[c.Args[1]](context.Background(), sites[0], sites[1], func() { heapData++ })
	var both sync.WaitGroup
	for _, side := range []func() error{give, take} {
		both.Go(func() { require.NoError(c, side()) })
	}
	both.Wait()
})

func TestHandOversOrderHeapData(t *testing.T) {
	testproc.Backstops(t, backstop.Light|backstop.SecondLook)
	for name := range handOvers {
		t.Run(name, func(t *testing.T) {
			p := handOverRole.Start(t, testproc.SegmentPath(t), name)
			if name != "nothing" {
				p.Wait()
				return
			}
			_, report := p.Exit()
			assert.Contains(t, report, "DATA RACE", "the control must be reported")
		})
	}
}
