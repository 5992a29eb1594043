package topic

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/shape"
)

func TestZeroFieldsAreTheExistingTopicsOrTheDefaults(t *testing.T) {
	s := newScene(t, Config{})
	assert.Equal(t, []int{8 << 20, 0}, []int{s.state().Bytes, s.state().History})
	assert.InEpsilon(t, 1.75*(8<<20)+210<<10, len(s.mem), 0.05)
	require.NoError(t, errOf(Open(s.seg, name, Config{Bytes: 8 << 20})))

	s = newScene(t, Config{Bytes: 100, History: 2})
	for _, cfg := range []Config{{}, {Bytes: 100}, {History: 2}, {Bytes: 100, History: 2}} {
		other, err := Open(s.seg, name, cfg)
		require.NoError(t, err)
		assert.NoError(t, other.TryPublish(make([]byte, 25)))
		assert.ErrorIs(t, other.TryPublish(make([]byte, 26)), ErrTooLarge)
	}
	s.start("ordinary").ask("poll", "3 \x00*25")
}

func TestRefusedOpenChangesNothing(t *testing.T) {
	s := newScene(t, Config{Bytes: 100, History: 2})
	s.post("kept")
	for cfg, want := range map[Config]string{
		{Bytes: 101}:             "its Bytes is 100, not 101",
		{History: 1}:             "its History is 2 messages, not 1",
		{Bytes: 99, History: 30}: "its Bytes is 100, not 99, and its History is 2 messages, not 30",
	} {
		err := errOf(Open(s.seg, name, cfg))
		assert.ErrorIs(t, err, waitq.ErrMismatch)
		assert.ErrorContains(t, err, want)
	}
	for _, cfg := range []Config{{Bytes: -1}, {History: -1}, {Bytes: shape.TopicMaxBytes + 1}, {Bytes: math.MaxInt}, {Bytes: math.MinInt}} {
		assert.ErrorIs(t, errOf(Open(s.seg, name, cfg)), fs.ErrInvalid, "%+v", cfg)
		assert.ErrorIs(t, errOf(Open(s.seg, "new", cfg)), fs.ErrInvalid, "%+v", cfg)
	}
	assert.Len(t, s.seg.Objects(), 1)
	s.expect(s.subscribe("ordinary"), "1 kept")
	require.NoError(t, errors.Join(s.Close(), s.seg.Delete(name)))
}

func TestTopicThatTheSegmentCannotHold(t *testing.T) {
	seg, err := waitq.Anonymous(waitq.WithMaxSize(4 << 20))
	require.NoError(t, err)
	defer seg.Close()
	for _, cfg := range []Config{{}, {Bytes: shape.TopicMaxBytes}} {
		require.ErrorIs(t, errOf(Open(seg, name, cfg)), waitq.ErrNoSpace)
	}
	require.NoError(t, errOf(Open(seg, name, usual)))
}

func TestEverySizeArrivesWholeAlignedAndInPlace(t *testing.T) {
	for _, size := range []int{1, 3, 4, 31, 100, 1001, 4096} {
		s := newScene(t, Config{Bytes: size})
		subs := []*Subscriber{s.subscribe("ordinary"), s.subscribe("lossy")}
		for i := range max(size/4+1, 100) {
			want := make([]byte, i%(size/4+1))
			for j := range want {
				want[j] = byte(i + j)
			}
			var written []byte
			require.NoError(t, s.Compose(s.ctx, len(want), func(body []byte) error { written = body; copy(body, want); return nil }))
			require.Equal(t, []int{len(want), len(want)}, []int{len(written), cap(written)})
			require.True(t, len(want) == 0 || within(s.mem, written) && addressOf(written)%8 == 0)
			for _, sub := range subs {
				require.NoError(t, sub.Process(s.ctx, func(m Message) error {
					require.Equal(t, Message{Body: want, From: s.seg.Self(), Seq: uint64(i + 1)}, m)
					require.Equal(t, len(want), cap(m.Body), "append must not reach the next message")
					require.True(t, len(want) == 0 || addressOf(m.Body) == addressOf(written), "it was copied")
					return nil
				}))
			}
		}
	}
}

func TestRefusedMessageLeavesNoTrace(t *testing.T) {
	s := newScene(t, usual)
	c := s.start("ordinary")
	unused := func([]byte) error { return errCaller }
	for _, err := range []error{
		s.Publish(s.ctx, make([]byte, room/4+1)), s.TryPublish(make([]byte, room/4+1)),
		s.Compose(s.ctx, room/4+1, unused), s.Compose(s.ctx, 1<<32+1, unused), s.Compose(s.ctx, math.MaxInt, unused),
	} {
		assert.ErrorIs(t, err, ErrTooLarge)
		assert.ErrorContains(t, err, "the limit is 16384")
	}
	assert.ErrorIs(t, s.Compose(s.ctx, -1, unused), fs.ErrInvalid)
	assert.Panics(t, func() { _ = s.Compose(s.ctx, 1, nil) })
	require.Equal(t, 4, s.fillUp(largest))
	assert.ErrorIs(t, s.Publish(s.ctx, make([]byte, room/4+1)), ErrTooLarge, "it does not wait first")
	c.ask("poll", "1 "+largest)
	require.NoError(t, s.Close(), "no call is still counted")
}

func TestReceiveAppendsToTheStartOfItsBuffer(t *testing.T) {
	eachKind(t, func(t *testing.T, kind string) {
		s := newScene(t, usual)
		sub := s.subscribe(kind)
		s.start("publish fits", "publish too long", "publish ", "publish copied")
		buf := []byte("1234567")
		fits, err := sub.Receive(s.ctx, buf[:2])
		require.NoError(t, err)
		assert.Equal(t, "fits567", string(buf))
		assert.Equal(t, addressOf(buf), addressOf(fits.Body))
		assert.Equal(t, "2 too long", describe(sub.TryReceive(buf[:7:7])))
		empty, err := sub.TryReceive(buf)
		require.NoError(t, err)
		assert.Equal(t, []int{0, cap(buf)}, []int{len(empty.Body), cap(empty.Body)})
		copied, err := sub.Receive(s.ctx, nil)
		s.laps(sub)
		assert.Equal(t, "4 copied", describe(copied, err))
	})
}

func TestMessageCountsAsReceivedHoweverItsHandlerEnds(t *testing.T) {
	eachKind(t, func(t *testing.T, kind string) {
		s := newScene(t, usual)
		c := s.start(kind)
		seq := 0
		for ending, result := range map[string]string{"return": "ok", "fail": errCaller.Error(), "panic": "panic: told to"} {
			s.post(largest)
			seq++
			c.ask("process", fmt.Sprint(seq, " ", largest)).ask(ending, result).ask("poll", ErrEmpty.Error())
			assert.Empty(t, s.state().Pins)
			assert.Zero(t, s.state().Subscribers[0].Behind)
		}
		sub := s.subscribe(kind)
		s.post("one", "two")
		assert.Panics(t, func() { _ = sub.Process(s.ctx, nil) })
		assert.Same(t, errCaller, sub.Process(s.ctx, func(Message) error { return errCaller }))
		s.expect(sub, "5 two")
	})
}

func TestEndedContextTakesAndPublishesNothing(t *testing.T) {
	eachKind(t, func(t *testing.T, kind string) {
		s := newScene(t, usual)
		sub := s.subscribe(kind)
		s.post("kept")
		cancelled, cancel := context.WithCancel(s.ctx)
		cancel()
		expired, cancel := context.WithTimeout(s.ctx, -time.Second)
		defer cancel()
		for _, ctx := range []context.Context{cancelled, expired} {
			for _, w := range waits {
				assert.Equal(t, ctx.Err(), w.call(ctx, s.Topic, sub))
			}
			assert.Equal(t, ctx.Err(), s.WaitSubscribers(ctx, 0))
		}
		s.expect(sub, "1 kept")
	})
}

// waits are the calls that can sleep. Those with no queue sleep in their subscriber's.
var waits = map[string]struct {
	queue string
	call  func(context.Context, *Topic, *Subscriber) error
}{
	"Publish":         {"publishers", func(ctx context.Context, t *Topic, _ *Subscriber) error { return t.Publish(ctx, spell(kilo)) }},
	"Compose":         {"publishers", func(ctx context.Context, t *Topic, _ *Subscriber) error { return t.Compose(ctx, 1008, leaveAsItIs) }},
	"WaitSubscribers": {"greeters", func(ctx context.Context, t *Topic, _ *Subscriber) error { return t.WaitSubscribers(ctx, 9) }},
	"Receive":         {"", func(ctx context.Context, _ *Topic, s *Subscriber) error { return errOf(s.Receive(ctx, nil)) }},
	"Process":         {"", func(ctx context.Context, _ *Topic, s *Subscriber) error { return s.Process(ctx, accept) }},
}

// standstill is a topic in which one of waits must sleep: laggard has filled it, and sub has nothing to read.
type standstill struct {
	scene
	laggard, sub *Subscriber // of another peer, and of this one
	queue        string
	call         func(context.Context) error
}

func eachWait(t *testing.T, test func(t *testing.T, s standstill)) {
	for call, w := range waits {
		for kind := range kinds {
			queue := w.queue
			if queue == "" {
				queue = kind
			} else if kind == "lossy" {
				continue
			}
			t.Run(call+" among "+queue, func(t *testing.T) {
				s := standstill{scene: newScene(t, usual), queue: queue}
				s.laggard = s.stranger().subscribe("ordinary")
				require.Equal(t, 64, s.fillUp(kilo))
				s.sub = s.subscribe(kind)
				s.call = func(ctx context.Context) error { return w.call(ctx, s.Topic, s.sub) }
				test(t, s)
			})
		}
	}
}

func TestContextEndsEveryWait(t *testing.T) {
	eachWait(t, func(t *testing.T, s standstill) {
		ctx, cancel := context.WithCancel(s.ctx)
		defer cancel()
		first := s.sleeper(s.queue, func() error { return s.call(ctx) })
		brief, stop := context.WithTimeout(s.ctx, 5*time.Millisecond)
		defer stop()
		require.ErrorIs(t, s.call(brief), context.DeadlineExceeded)
		cancel()
		require.ErrorIs(t, first(), context.Canceled)

		assert.Zero(t, s.queues[s.queue].Len())
		s.skip(s.laggard, 1)
		require.Equal(t, 1, s.fillUp(kilo), "no room is kept for a call that has gone")
		s.expect(s.sub, "65 "+kilo)
	})
}
