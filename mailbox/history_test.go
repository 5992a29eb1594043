package mailbox

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/precedence"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/testproc"
)

// event is one call in a history. A body is one letter.
type event struct {
	Call, Body, Outcome string
	// These are readings of a shared counter. Two processes' clocks can differ by more than a call takes.
	Began, Ended int64
}

// gaveUp is the Outcome of a Try call whose patience ran out. A peer that the scheduler keeps waiting for that long is as good as stopped.
const gaveUp = "gave up"

// queueModel is a bounded FIFO queue that can be stopped. It is its own state.
type queueModel struct {
	capacity int
	bodies   string
	stopped  bool
}

func (q queueModel) step(e event) (ok bool, next queueModel) {
	switch {
	case e.Call == "stop":
		q.stopped = true
		return true, q
	case e.Outcome == ErrStopped.Error():
		return q.stopped && (e.Call == "send" || q.bodies == ""), q
	case e.Outcome == ErrFull.Error():
		return len(q.bodies) == q.capacity, q
	case e.Outcome == ErrEmpty.Error():
		return q.bodies == "", q
	case e.Outcome != "ok":
		return e.Outcome == gaveUp || e.Outcome == context.DeadlineExceeded.Error(), q
	case e.Call == "send":
		q.bodies += e.Body
		return !q.stopped && len(q.bodies) <= q.capacity, q
	case q.bodies == "":
		return false, q
	}
	ok, q.bodies = q.bodies[:1] == e.Body, q.bodies[1:]
	return ok, q
}

func linearizable(capacity int, events []event) porcupine.CheckResult {
	var history []porcupine.Operation
	for _, e := range events {
		history = append(history, porcupine.Operation{Input: e, Call: e.Began, Return: e.Ended})
	}
	return porcupine.CheckOperationsTimeout(porcupine.Model{
		Init: func() any { return queueModel{capacity: capacity} },
		Step: func(state, input, _ any) (bool, any) { return state.(queueModel).step(input.(event)) },
	}, history, testproc.Patience)
}

// randomCall makes one call, and records it.
func randomCall(m *Mailbox, order *atomic.Int64, random *rand.Rand, stop bool) event {
	ctx, cancel := context.WithTimeout(context.Background(), 100*time.Microsecond)
	defer cancel()
	start, e := clock.Now(), event{Call: "receive", Began: order.Add(1)}
	msg, err := Message{Body: []byte{'a' + byte(random.IntN(26))}}, error(nil)
	switch choice := random.IntN(8); {
	case stop:
		e.Call = "stop"
		m.Stop()
	case choice < 3:
		e.Call, err = "send", m.TrySend(msg.Body)
	case choice < 4:
		e.Call, err = "send", m.Send(ctx, msg.Body)
	case choice < 7:
		msg, err = m.TryReceive(nil)
	default:
		msg, err = m.Receive(ctx, nil)
	}
	e.Ended, e.Body, e.Outcome = order.Add(1), string(msg.Body), outcome(err)
	if (errors.Is(err, ErrFull) || errors.Is(err, ErrEmpty)) && clock.Now().Sub(start) >= precedence.Patience {
		e.Outcome = gaveUp
	}
	return e
}

var historian = testproc.NewRole("historian", func(c *testproc.Child) {
	const calls = 400
	s, random := join(c, c.Args[0], Config{}).obj.Segment, rand.New(rand.NewPCG(uint64(c.Int(1)), 0))
	order, err := waitq.Var[atomic.Int64](s, "order")
	require.NoError(c, err)
	for {
		m, err := Open(s, c.Hear(), Config{})
		require.NoError(c, err)
		var events []event
		for i := range calls {
			events = append(events, randomCall(m, order, random, c.Int(1) == 0 && i == calls-20))
		}
		line, err := json.Marshal(events)
		require.NoError(c, err)
		c.Say("%s", line)
	}
})

func TestHistoriesAreThoseOfAQueue(t *testing.T) {
	s := newScene(t, Config{})
	var peers []*testproc.Process
	for i := range 4 {
		peers = append(peers, historian.Start(t, s.path, strconv.Itoa(i)))
	}
	for round := range 24 {
		capacity := 1 + round%3
		_, err := Open(s.obj.Segment, fmt.Sprint(round), Config{Capacity: capacity, MaxSize: 1})
		require.NoError(t, err)
		for _, p := range peers {
			p.Say("%d", round)
		}
		var all []event
		for _, p := range peers {
			var events []event
			require.NoError(t, json.Unmarshal([]byte(p.Hear()), &events))
			all = append(all, events...)
		}
		require.Equal(t, porcupine.Ok, linearizable(capacity, all), "round %d", round)
	}
}

func TestModelRejectsWrongHistories(t *testing.T) {
	a, b := event{"send", "a", "ok", 1, 2}, event{"send", "b", "ok", 3, 4}
	for what, history := range map[string][]event{
		"out of order":     {a, b, {"receive", "b", "ok", 5, 6}},
		"delivered twice":  {a, {"receive", "a", "ok", 3, 4}, {"receive", "a", "ok", 5, 6}},
		"falsely empty":    {a, {"receive", "", ErrEmpty.Error(), 3, 4}},
		"falsely full":     {a, {"send", "b", ErrFull.Error(), 3, 4}},
		"over capacity":    {a, b, {"send", "c", "ok", 5, 6}},
		"sent after Stop":  {{"stop", "", "ok", 1, 2}, b},
		"stopped too soon": {a, {"stop", "", "ok", 3, 4}, {"receive", "", ErrStopped.Error(), 5, 6}},
	} {
		assert.Equal(t, porcupine.Illegal, linearizable(2, history), what)
	}
}

// The only free slot is with a receiver that has taken its message, so the mailbox is not full.
func TestTrySendWaitsForASlotOnItsWayBack(t *testing.T) {
	s := newScene(t, Config{Capacity: 1})
	s.post("a")
	front, err := s.box.Queued.Front()
	require.NoError(t, err)
	require.True(t, s.take(&s.box.Queued, front, shape.Claimed))
	freed := make(chan error)
	time.AfterFunc(time.Millisecond, func() { freed <- s.free(held{front.Slot, front.Index}) })
	began := clock.Now()
	if err := s.TrySend(nil); err != nil {
		assert.GreaterOrEqual(t, clock.Now().Sub(began), precedence.Patience, "it gave up at once: %v", err)
	}
	require.NoError(t, <-freed)
}

const messagesEach = 20_000

var counter = testproc.NewRole("counter", func(c *testproc.Child) {
	m := join(c, c.Args[0], Config{})
	for i := range messagesEach {
		require.NoError(c, m.Send(context.Background(), fmt.Append(nil, c.Int(1)*messagesEach+i)))
	}
})

var collector = testproc.NewRole("collector", func(c *testproc.Child) {
	m, ctx := join(c, c.Args[0], Config{}), context.Background()
	got, last := []int{}, map[int]int{}
	note := func(msg Message) error {
		n, err := strconv.Atoi(string(msg.Body))
		if n < last[n/messagesEach] {
			c.Errorf("%d came after %d", n, last[n/messagesEach])
		}
		got, last[n/messagesEach] = append(got, n), n
		return err
	}
	var err error
	for err == nil {
		var msg Message
		if len(got)%2 == 0 {
			err = m.Process(ctx, note)
		} else if msg, err = m.Receive(ctx, nil); err == nil {
			err = note(msg)
		}
	}
	require.Equal(c, ErrStopped, err)
	line, err := json.Marshal(got)
	require.NoError(c, err)
	c.Say("%s", line)
})

func TestFourToFourExactlyOnce(t *testing.T) {
	s := newScene(t, Config{Capacity: 50, MaxSize: 8})
	var senders, receivers []*testproc.Process
	for i := range 4 {
		senders, receivers = append(senders, counter.Start(t, s.path, strconv.Itoa(i))), append(receivers, collector.Start(t, s.path))
	}
	for _, p := range senders {
		p.Wait()
	}
	s.Stop()
	times := make([]int, 4*messagesEach)
	for _, p := range receivers {
		var got []int
		require.NoError(t, json.Unmarshal([]byte(p.Hear()), &got))
		for _, n := range got {
			times[n]++
		}
	}
	for n, count := range times {
		require.Equal(t, 1, count, "deliveries of message %d", n)
	}
}

// Such peers skip the mailbox's own pauses too, and sleep whenever it is full or empty.
func TestStreamBetweenPeersThatNeverSpin(t *testing.T) {
	const pairs, each = 2, 5000
	s := newScene(t, Config{Capacity: 16, MaxSize: 8})
	var times [pairs * each]atomic.Int32
	var all sync.WaitGroup
	for pair := range pairs {
		sender, receiver := join(t, s.path, Config{}, waitq.WithSpin(0)), join(t, s.path, Config{}, waitq.WithSpin(0))
		all.Go(func() {
			for i := range each {
				if !assert.NoError(t, sender.Send(s.ctx, fmt.Append(nil, pair*each+i))) {
					return
				}
			}
		})
		all.Go(func() {
			var next [pairs]int
			for range each {
				msg, err := receiver.Receive(s.ctx, nil)
				n, garbled := strconv.Atoi(string(msg.Body))
				if !assert.NoError(t, cmp.Or(err, garbled)) || !assert.GreaterOrEqual(t, n, next[n/each], "out of order") {
					return
				}
				next[n/each] = n + 1
				times[n].Add(1)
			}
		})
	}
	all.Wait()
	require.NoError(t, s.ctx.Err(), "a call slept until its deadline")
	for n := range times {
		require.EqualValues(t, 1, times[n].Load(), "deliveries of message %d", n)
	}
	s.requireWhole()
}
