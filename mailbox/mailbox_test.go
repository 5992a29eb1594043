package mailbox

import (
	"context"
	"fmt"
	"io/fs"
	"math"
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

func TestConfig(t *testing.T) {
	s := newScene(t, Config{Capacity: 3})
	assert.Equal(t, 4096, s.state().MaxSize)
	assert.Equal(t, 256, newScene(t, Config{MaxSize: 1}).state().Capacity)
	_, err := s.obj.Queue("queue")
	require.NoError(t, err)

	for _, c := range []struct {
		name string
		cfg  Config
		err  error
		text string
	}{
		{name, Config{}, nil, ""},
		{name, Config{MaxSize: 4096}, nil, ""},
		{name, Config{Capacity: 4}, waitq.ErrMismatch, "its Capacity is 3 messages, not 4"},
		{name, Config{Capacity: 3, MaxSize: 4095}, waitq.ErrMismatch, "its MaxSize is 4096 bytes, not 4095"}, // the same size of object
		{name, Config{Capacity: 1, MaxSize: 1}, waitq.ErrMismatch, "its Capacity is 3 messages, not 1, and its MaxSize is 4096 bytes, not 1"},
		{"queue", Config{}, waitq.ErrMismatch, `"queue"`},
		{"", Config{}, fs.ErrInvalid, "1 to 255"},
		{"new", Config{Capacity: -1}, fs.ErrInvalid, "1 to 1073741824"},
		{"new", Config{MaxSize: math.MinInt}, fs.ErrInvalid, "1 to 2147483647"},
		{"new", Config{Capacity: math.MaxInt, MaxSize: math.MaxInt}, fs.ErrInvalid, "1 to 1073741824"},
		{"new", Config{Capacity: 1 << 30, MaxSize: math.MaxInt32}, waitq.ErrNoSpace, "limit of 1073741824"},
		{"new", Config{Capacity: 1 << 20}, waitq.ErrNoSpace, "limit of 1073741824"},
	} {
		_, err := Open(s.obj.Segment, c.name, c.cfg)
		if assert.ErrorIs(t, err, c.err, "%+v", c); err != nil {
			assert.ErrorContains(t, err, c.text)
			assert.ErrorContains(t, err, s.path)
		}
	}
}

func TestRacingCreatorsAgree(t *testing.T) {
	path := testproc.SegmentPath(t)
	peers := []*Mailbox{join(t, path, Config{}), join(t, path, Config{})}
	for round := range 50 {
		var both sync.WaitGroup
		both.Go(func() {
			_, err := Open(peers[0].obj.Segment, fmt.Sprint(round), Config{MaxSize: 8})
			assert.NoError(t, err, "a zero field takes the rival's value")
		})
		if _, err := Open(peers[1].obj.Segment, fmt.Sprint(round), Config{Capacity: 2, MaxSize: 8}); err != nil {
			assert.ErrorIs(t, err, waitq.ErrMismatch)
		}
		both.Wait()
	}
}

func TestMessagesOutliveTheirSenderInOrder(t *testing.T) {
	s := newScene(t, Config{Capacity: 3, MaxSize: 5})
	sender := s.start("self")
	from := sender.Hear()
	bodies := []string{"first", "", "3"}
	for _, body := range bodies {
		sender.Say("send %s", body)
		sender.Expect("ok")
	}
	sender.Kill()
	assert.Equal(t, 3, s.Len())
	assert.Equal(t, ErrFull, s.TrySend(nil))

	buf := make([]byte, 2, 4)
	for _, body := range bodies {
		msg, err := s.TryReceive(buf)
		require.NoError(t, err)
		assert.Equal(t, []string{body + "#1", from}, []string{describe(msg, nil), fmt.Sprint(msg.From)})
		assert.Equal(t, len(body) <= cap(buf), &msg.Body[:1][0] == &buf[0], "Body is in buf if it fits")
	}
	_, err := s.TryReceive(buf)
	assert.Equal(t, ErrEmpty, err)
	s.requireWhole()
}

func TestTooLarge(t *testing.T) {
	s := newScene(t, Config{Capacity: 1, MaxSize: 5})
	s.post("12345")
	for _, err := range []error{s.Send(s.ctx, []byte("123456")), s.TrySend([]byte("123456"))} {
		assert.ErrorIs(t, err, ErrTooLarge)
		assert.ErrorContains(t, err, `mailbox "box": the message is too large: it has 6 bytes, and MaxSize is 5`)
	}
}

func TestFullBlocksSendersInOrder(t *testing.T) {
	s := newScene(t, Config{Capacity: 1})
	s.post("a")
	first, second := s.block(s.senders.Queue, "send b"), s.block(s.senders.Queue, "send c")
	s.expect("a#1")
	first.Expect("ok")
	assert.Equal(t, 1, s.senders.Len())
	s.expect("b#1", "c#1")
	second.Expect("ok")
}

func TestOneMessageWakesOneReceiver(t *testing.T) {
	s := newScene(t, Config{})
	first, second := s.block(s.receivers.Queue, "receive"), s.block(s.receivers.Queue, "process")
	// A waiter that is already woken does not count, and a stopped one cannot arm itself again.
	first.Stop()
	second.Stop()
	s.post("a")
	assert.Equal(t, 1, s.receivers.WakeAll(), "receivers that the message left asleep")
	first.Continue()
	first.Expect("a#1")
	second.Continue()
	s.post("b")
	second.Expect("b#1")
}

func TestFailedMessageGoesToTheBack(t *testing.T) {
	for how, result := range map[string]string{"fail": errHandler.Error(), "panic": "panic: told to", "close": waitq.ErrClosed.Error(), "kill": ""} {
		t.Run(how, func(t *testing.T) {
			s := newScene(t, Config{Capacity: 2})
			s.post("a", "b")
			handler := s.start("process")
			handler.Expect("a#1")
			if how == "kill" {
				handler.Kill()
			} else {
				handler.Say("%s", how)
				handler.Expect(result)
			}
			testproc.Eventually(t, "it returns", func() bool { return s.Len() == 2 })
			s.expect("b#1")
			require.Equal(t, errHandler, s.Process(s.ctx, func(msg Message) error {
				assert.Equal(t, "a#2", describe(msg, nil))
				assert.Len(t, msg.Body, cap(msg.Body), "an append must not write to the segment")
				return errHandler
			}))
			s.expect("a#3")
			s.requireWhole()
		})
	}
}

func TestHandlerThatEndsItsGoroutine(t *testing.T) {
	s := newScene(t, Config{})
	s.post("a")
	var wg sync.WaitGroup
	wg.Go(func() { _ = s.Process(s.ctx, func(Message) error { runtime.Goexit(); return nil }) })
	wg.Wait()
	s.expect("a#2")
}

func TestNilHandlerIsMisuse(t *testing.T) {
	s := newScene(t, Config{})
	assert.PanicsWithValue(t, fmt.Sprintf(`waitq: segment %q: mailbox "box": Process with a nil handler`, s.path), func() { _ = s.Process(s.ctx, nil) })
}

func TestSlowHandlerHoldsUpOnlyItsMessage(t *testing.T) {
	s := newScene(t, Config{Capacity: 2})
	s.post("slow")
	handler := s.start("process")
	handler.Expect("slow#1")
	handler.Stop()
	for i := range 100 { // many laps of both rings
		require.Zero(t, s.Len())
		s.post(fmt.Sprint(i))
		require.Equal(t, ErrFull, s.TrySend(nil))
		s.expect(fmt.Sprint(i, "#1"))
	}
	s.post("x")
	sender := s.block(s.senders.Queue, "send y")
	handler.Continue()
	handler.Say("succeed")
	handler.Expect("ok")
	sender.Expect("ok")
	s.expect("x#1", "y#1")
	s.requireWhole()
}

func TestStopFailsSendsAndLetsReceiversDrain(t *testing.T) {
	s := newScene(t, Config{Capacity: 2})
	s.post("a", "b")
	sender := s.block(s.senders.Queue, "send c")
	s.Stop()
	s.Stop()
	sender.Expect(ErrStopped.Error())
	s.expect("a#1")
	sender.Say("send d")
	sender.Expect(ErrStopped.Error())
	assert.Equal(t, ErrStopped, join(t, s.path, Config{}).TrySend(nil))
	s.expect("b#1", ErrStopped.Error())
	_, err := s.TryReceive(nil)
	assert.Equal(t, ErrStopped, err)
	assert.Equal(t, ErrStopped, s.Process(s.ctx, func(Message) error { return errHandler }))
}

func TestStopWaitsForHandlers(t *testing.T) {
	for _, how := range []string{"succeed", "fail", "kill"} {
		t.Run(how, func(t *testing.T) {
			s := newScene(t, Config{})
			s.post("a")
			handler := s.start("process")
			handler.Expect("a#1")
			s.Stop()
			_, err := s.TryReceive(nil)
			require.Equal(t, ErrEmpty, err)
			first, second := s.block(s.receivers.Queue, "receive"), s.block(s.receivers.Queue, "receive")
			want := []string{ErrStopped.Error(), "a#2"}
			switch how {
			case "kill":
				handler.Kill()
			case "succeed":
				want[1] = want[0]
				fallthrough
			default:
				handler.Say("%s", how)
			}
			assert.ElementsMatch(t, want, []string{first.Hear(), second.Hear()})
		})
	}
}

func TestDoneContextTakesNothing(t *testing.T) {
	s := newScene(t, Config{})
	s.post("a")
	ctx, cancel := context.WithCancel(s.ctx)
	cancel()
	_, err := s.Receive(ctx, nil)
	for _, err := range []error{err, s.Send(ctx, nil), s.Process(ctx, func(Message) error { return nil })} {
		assert.Equal(t, context.Canceled, err)
	}
	s.expect("a#1")
	s.requireWhole()
}

func TestCancellationAndCloseEndEveryWait(t *testing.T) {
	for _, want := range []error{context.Canceled, waitq.ErrClosed} {
		for _, call := range []string{"send", "receive", "process"} {
			t.Run(call+"/"+want.Error(), func(t *testing.T) {
				s := newScene(t, Config{Capacity: 1})
				m, q := join(t, s.path, Config{}), s.receivers.Queue
				if call == "send" {
					s.post("a")
					q = s.senders.Queue
				}
				ctx, cancel := context.WithCancel(s.ctx)
				defer cancel()
				result := make(chan error)
				go func() { result <- perform(ctx, m, call) }()
				s.awaitLen(q, 1)
				if strings.Contains(want.Error(), "closed") {
					require.NoError(t, m.obj.Close())
				} else {
					cancel()
				}
				assert.Equal(t, want, <-result)
				if call == "send" {
					s.expect("a#1")
				}
				s.requireWhole()
			})
		}
	}
}

func perform(ctx context.Context, m *Mailbox, call string) (err error) {
	switch call {
	case "send":
		err = m.Send(ctx, []byte("x"))
	case "receive":
		_, err = m.Receive(ctx, nil)
	case "process":
		err = m.Process(ctx, func(Message) error { return nil })
	}
	return err
}

func TestNoAllocation(t *testing.T) {
	s := newScene(t, Config{Capacity: 2})
	body, buf, failures := []byte("message"), make([]byte, 16), 0
	count := func(want, err error) {
		if err != want { //nolint:errorlint // they come bare
			failures++
		}
	}
	second := func(_ Message, err error) error { return err }
	assert.Zero(t, testing.AllocsPerRun(200, func() {
		count(nil, s.Send(s.ctx, body))
		count(nil, s.TrySend(body))
		count(ErrFull, s.TrySend(body))
		count(errHandler, s.Process(s.ctx, func(Message) error { return errHandler }))
		count(nil, s.Process(s.ctx, func(msg Message) error { copy(buf, msg.Body); return nil }))
		count(nil, second(s.Receive(s.ctx, buf)))
		count(ErrEmpty, second(s.TryReceive(buf)))
		failures += s.Len()
	}))
	assert.Zero(t, failures)
}

// racer hands a heap variable between two peers. It polls, so that no queue orders them.
var racer = testproc.NewRole("racer", func(c *testproc.Child) {
	from, to := join(c, c.Args[0], Config{}), join(c, c.Args[0], Config{})
	how, shared := c.Args[1], 0
	var wg sync.WaitGroup
	wg.Go(func() {
		for how != "control" && to.Len() == 0 && !to.stopped() {
			runtime.Gosched()
		}
		if how != "control" {
			_ = perform(context.Background(), to, strings.Replace(how, "stop", "receive", 1))
		}
		shared++
	})
	if shared++; how == "stop" {
		from.Stop()
	} else {
		require.NoError(c, from.TrySend(nil))
	}
	wg.Wait()
	c.Say("%d", shared)
})

func TestHandOverOrdersTheHeap(t *testing.T) {
	for _, how := range []string{"receive", "process", "stop"} {
		p := racer.Start(t, testproc.SegmentPath(t), how)
		p.Expect("2")
		p.Wait()
	}
	_, report := racer.Start(t, testproc.SegmentPath(t), "control").Exit()
	assert.Equal(t, race.Enabled, strings.Contains(report, "DATA RACE"))
}
