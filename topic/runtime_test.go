package topic

import (
	"context"
	"runtime"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/race"
	"github.com/waitq/waitq/internal/testproc"
)

// This file is how a topic gets on with Go's heap, race detector and synctest.

// tally counts the calls that went wrong. It allocates nothing, as an assertion would.
type tally struct{ wrong int }

func (c *tally) want(want, got error) {
	if got != want { //nolint:errorlint // they come bare
		c.wrong++
	}
}

func TestNoAllocation(t *testing.T) {
	s := newScene(t, usual)
	subs := []*Subscriber{s.subscribe("ordinary"), s.subscribe("lossy")}
	body, buf, calls := spell(largest), make([]byte, room/4), tally{}
	assert.Zero(t, testing.AllocsPerRun(20, func() {
		for range 3 { // more than a lap, since AllocsPerRun rounds down
			calls.want(nil, s.WaitSubscribers(s.ctx, 2))
			calls.want(errCaller, s.Compose(s.ctx, len(body), func([]byte) error { return errCaller }))
			calls.want(nil, s.Compose(s.ctx, len(body), func(b []byte) error { copy(b, body); return nil }))
			calls.want(nil, s.Publish(s.ctx, body))
			calls.want(nil, s.TryPublish(body))
			calls.want(nil, s.TryPublish(body))
			calls.want(ErrFull, s.TryPublish(body))
			for _, sub := range subs {
				calls.want(errCaller, sub.Process(s.ctx, func(Message) error { return errCaller }))
				calls.want(nil, sub.Process(s.ctx, func(m Message) error { copy(buf, m.Body); return nil }))
				calls.want(nil, errOf(sub.Receive(s.ctx, buf)))
				calls.want(nil, errOf(sub.TryReceive(buf)))
				calls.want(ErrEmpty, errOf(sub.TryReceive(buf)))
			}
		}
	}))
	assert.Zero(t, calls.wrong)
}

// nudger is a context that runs nudge when a call looks at it for the second time, which that does only once it has begun to wait.
type nudger struct {
	context.Context
	looks int
	nudge func()
}

func (c *nudger) Err() error {
	if c.looks++; c.looks == 2 {
		c.nudge()
	}
	return c.Context.Err()
}

// waitingCalls returns the calls that wait in a queue. Only those that receive use sub.
func waitingCalls(p peer, sub *Subscriber, queue string) []func(context.Context) error {
	body := spell(kilo)
	if queue == "publishers" {
		return []func(context.Context) error{
			func(ctx context.Context) error { return p.Publish(ctx, body) },
			func(ctx context.Context) error {
				return p.Compose(ctx, len(body), func(b []byte) error { copy(b, body); return nil })
			},
		}
	}
	return []func(context.Context) error{
		func(ctx context.Context) error { return errOf(sub.Receive(ctx, body)) },
		func(ctx context.Context) error {
			return sub.Process(ctx, func(m Message) error { copy(body, m.Body); return nil })
		},
	}
}

func eachWaitingQueue(t *testing.T, test func(t *testing.T, queue string)) {
	if race.Enabled {
		t.Skip("the race detector empties pools at random")
	}
	for _, queue := range []string{"publishers", "ordinary", "lossy"} {
		t.Run(queue, func(t *testing.T) { test(t, queue) })
	}
}

func TestNoAllocationInAWaitThatEndsWithoutSleep(t *testing.T) {
	eachWaitingQueue(t, func(t *testing.T, queue string) {
		s, calls := newScene(t, usual), tally{}
		sub := s.subscribe(queue) // an ordinary one, for the publishers
		ctx := &nudger{Context: s.ctx, nudge: func() { calls.want(nil, s.TryPublish(nil)) }}
		if queue == "publishers" {
			s.fillUp(kilo)
			ctx.nudge = func() { calls.want(nil, sub.Process(s.ctx, accept)) }
		}
		for _, call := range waitingCalls(s.peer, sub, queue) {
			assert.Zero(t, testing.AllocsPerRun(100, func() {
				ctx.looks = 0
				if calls.want(nil, call(ctx)); ctx.looks < 2 {
					calls.wrong++
				}
			}))
		}
		assert.Zero(t, calls.wrong)
	})
}

const sleepsEach = 16

// accountant counts the allocations of calls that sleep, once their context has become a regular.
var accountant = testproc.NewRole("accountant", func(c *testproc.Child) {
	p, queue, calls := join(c, c.Args[0], Config{}), c.Args[1], tally{}
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	sub, err := p.Subscribe(kinds[queue])
	require.NoError(c, err)
	for _, call := range waitingCalls(p, sub, queue) {
		for _, ctx := range []context.Context{context.Background(), ctx} {
			sleep := func() { calls.want(nil, call(ctx)) }
			for range sleepsEach / 2 {
				sleep()
			}
			require.Zero(c, testing.AllocsPerRun(sleepsEach/2-1, sleep))
		}
	}
	require.Zero(c, calls.wrong)
})

func TestNoAllocationInALoopThatSleeps(t *testing.T) {
	eachWaitingQueue(t, func(t *testing.T, queue string) {
		s := newScene(t, usual)
		sub := s.subscribe("ordinary")
		s.fillUp(kilo)
		p := accountant.Start(t, s.path, queue)
		for range 4 * sleepsEach {
			s.asleep(queue, 1)
			if s.skip(sub, 1); queue != "publishers" {
				s.post(kilo)
			}
		}
		p.Wait()
	})
}

// racer hands a heap variable between two peers. It polls, so that no queue orders them.
var racer = testproc.NewRole("racer", func(c *testproc.Child) {
	from, to := join(c, c.Args[0], usual), join(c, c.Args[0], usual)
	ctx, how, shared := context.Background(), c.Args[2], 0
	sub, err := to.Subscribe(kinds[c.Args[1]])
	require.NoError(c, err)
	var taker sync.WaitGroup
	taker.Go(func() {
		for to.stored.End.Load() == 1 && to.stored.Joins.Load() < 2 {
			runtime.Gosched()
		}
		switch how {
		case "Receive":
			require.NoError(c, errOf(sub.Receive(ctx, nil)))
		case "Process":
			require.NoError(c, sub.Process(ctx, func(Message) error { shared++; return nil }))
			return
		case "WaitSubscribers":
			require.NoError(c, to.WaitSubscribers(ctx, 2))
		}
		shared++
	})
	switch how {
	case "Process":
		err = from.Compose(ctx, 0, func([]byte) error { shared++; return nil })
	case "WaitSubscribers":
		shared++
		_, err = from.Subscribe()
	default:
		shared++
		err = from.TryPublish(nil)
	}
	require.NoError(c, err)
	taker.Wait()
	c.Say("%d", shared)
})

func TestHandOverOrdersTheHeap(t *testing.T) {
	for _, how := range []string{"ordinary Receive", "ordinary Process", "ordinary WaitSubscribers", "lossy Receive", "lossy Process"} {
		p := racer.Start(t, append([]string{testproc.SegmentPath(t)}, strings.Fields(how)...)...)
		p.Expect("2")
		p.Wait()
	}
	_, report := racer.Start(t, testproc.SegmentPath(t), "ordinary", "control").Exit()
	assert.Equal(t, race.Enabled, strings.Contains(report, "DATA RACE"))
}

func TestWaitsInABubble(t *testing.T) {
	eachWait(t, func(t *testing.T, s standstill) {
		inBubble := func(want error) func() {
			wait := testproc.InBubble(t, func(t *testing.T) { assert.ErrorIs(t, s.call(context.Background()), want) })
			s.asleep(s.queue, 1)
			return wait
		}
		wait := inBubble(nil)
		s.skip(s.laggard, 1)
		crowd := s.start("lossy 7")
		if _, receives := kinds[s.queue]; receives {
			s.post(kilo)
		}
		wait()
		crowd.Kill()

		// What the handle made in that bubble must serve outside it, and in the next.
		ctx, cancel := context.WithCancel(s.ctx)
		outside := s.sleeper(s.queue, func() error { return s.call(ctx) })
		cancel()
		require.ErrorIs(t, outside(), context.Canceled)
		wait = inBubble(waitq.ErrClosed)
		require.NoError(t, s.Close())
		wait()
	})
}

func TestWholeLifeInABubble(t *testing.T) {
	path := testproc.SegmentPath(t)
	testproc.InBubble(t, func(t *testing.T) {
		p := join(t, path, Config{Bytes: 256})
		sub, err := p.Subscribe()
		require.NoError(t, err)
		var publishers sync.WaitGroup
		for range 3 {
			publishers.Go(func() { assert.NoError(t, p.stream(t.Context(), 100)) })
		}
		for seq := uint64(1); seq <= 300; seq++ {
			m, err := sub.Receive(t.Context(), nil)
			require.NoError(t, err)
			require.Equal(t, seq, m.Seq)
		}
		publishers.Wait()
		require.NoError(t, p.Close())
	})()
}
