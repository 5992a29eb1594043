package topic

import (
	"context"
	"errors"
	"io/fs"
	"runtime"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/fence"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/internal/testproc/reuse"
)

func topicCalls(ctx context.Context, t *Topic) []func() error {
	return []func() error{
		func() error { return t.Publish(ctx, spell("p*100")) },
		func() error { return t.TryPublish(spell("t*200")) },
		func() error { return t.Compose(ctx, 50, func(body []byte) error { clear(body); return nil }) },
		func() error { return t.WaitSubscribers(ctx, 3) },
		func() error {
			sub, err := t.Subscribe()
			if err != nil {
				return err
			}
			return sub.Close()
		},
	}
}

func subscriberCalls(ctx context.Context, s *Subscriber) []func() error {
	return []func() error{
		func() error { return errOf(s.Receive(ctx, nil)) },
		func() error { return errOf(s.Receive(context.Background(), nil)) },
		func() error { return errOf(s.TryReceive(nil)) },
		func() error { return s.Process(ctx, accept) },
	}
}

// closer returns the Close of "subscriber", "topic" or "segment".
func (s scene) closer(what string, sub *Subscriber) func() error {
	return map[string]func() error{"subscriber": sub.Close, "topic": s.Close, "segment": s.seg.Close}[what]
}

func TestClosedHandlesDoNothingAndOthersGoOn(t *testing.T) {
	eachKind(t, func(t *testing.T, kind string) {
		for _, what := range []string{"subscriber", "topic", "segment"} {
			s := newScene(t, usual)
			c, closing := s.start("ordinary"), s.stranger()
			sub, sibling := closing.subscribe(kind), closing.another().subscribe(kind)
			closing.post("kept")
			calls, end := subscriberCalls(s.ctx, sub), closing.closer(what, sub)
			require.NoError(t, errors.Join(end(), end()))
			if what != "subscriber" {
				calls = append(calls, topicCalls(s.ctx, closing.Topic)...)
			}
			for i, call := range calls {
				err := call()
				assert.ErrorIs(t, err, waitq.ErrClosed, "call %d after the %s", i, what)
				assert.ErrorIs(t, err, fs.ErrClosed)
				if what != "segment" {
					assert.ErrorContains(t, err, `topic "news": this handle is closed`)
				}
			}
			s.post("later")
			c.ask("poll", "1 kept").ask("poll", "2 later")
			if what != "segment" {
				s.expect(sibling, "1 kept", "2 later")
			}
			require.NoError(t, errors.Join(sub.Close(), closing.Close(), sibling.Close()))
		}
	})
}

func TestCloseEndsEveryWaitEvenBehindAStoppedPeer(t *testing.T) {
	for _, what := range []string{"subscriber", "topic", "segment"} {
		t.Run(what, func(t *testing.T) {
			eachWait(t, func(t *testing.T, s standstill) {
				forever := func() error { return s.call(context.Background()) }
				results := []func() error{s.sleeper(s.queue, forever)}
				if _, receives := kinds[s.queue]; what == "subscriber" && !receives {
					require.NoError(t, s.sub.Close())
					s.asleep(s.queue, 1) // which is not that subscriber's call
				} else {
					s.start("lock " + s.queue).Stop()
					results = append(results, s.meanwhile(forever), s.meanwhile(func() error { return s.call(s.ctx) }))
					require.NoError(t, s.closer(what, s.sub)())
				}
				if what == "subscriber" && len(results) == 1 {
					require.NoError(t, s.Close())
				}
				for _, result := range results {
					require.ErrorIs(t, result(), waitq.ErrClosed)
				}
			})
		})
	}
}

func TestCloseOfTheSegmentEndsCallsThatWaitTheirTurn(t *testing.T) {
	s := newScene(t, usual)
	s.start("ordinary")
	s.fillUp(kilo)
	var results []func() error
	for range 5 {
		results = append(results, s.meanwhile(func() error { return s.Publish(context.Background(), spell(kilo)) }))
	}
	testproc.Eventually(t, "one waits for room", s.queues["publishers"].Active)
	require.NoError(t, s.seg.Close())
	for _, result := range results {
		require.ErrorIs(t, result(), waitq.ErrClosed)
	}
}

func TestCloseOfATopicLetsOthersPastItsOwnSubscribers(t *testing.T) {
	s := newScene(t, usual)
	other := s.another()
	s.subscribe("ordinary")
	s.fillUp(kilo)
	own := s.sleeper("publishers", func() error { return s.Publish(s.ctx, spell(kilo)) })
	others := s.sleeper("publishers", func() error { return other.Publish(s.ctx, spell(kilo)) })
	require.NoError(t, errors.Join(s.Close(), others()))
	require.ErrorIs(t, own(), waitq.ErrClosed)
	assert.EqualValues(t, 66, other.state().Next)
}

func TestCloseDuringAHandlerKeepsItsBodyAndHoldsUpOnlyThat(t *testing.T) {
	eachKind(t, func(t *testing.T, kind string) {
		for _, what := range []string{"subscriber", "topic"} {
			s := newScene(t, usual)
			c := s.start(kind)
			s.post("a*9000", "b*100", "unread")
			c.ask("process", "1 a*9000").ask("process", "2 b*100").do("close " + what) // from the inner handler
			require.ErrorIs(t, s.WaitSubscribers(noSleep(), 1), context.Canceled)
			s.laps()
			c.ask("report", "2 b*100").ask("fail", errCaller.Error())
			s.laps()
			c.ask("report", "1 a*9000").do("return")
			assert.Empty(t, s.state().Pins)
			s.requireWhole()
		}
	})
}

func TestCloseDuringAHandlerWakesThePublishers(t *testing.T) {
	s := newScene(t, usual)
	sub := s.subscribe("ordinary")
	s.fillUp(kilo)
	m, end := s.handling(sub)
	p := s.start().block("publishers", "publish "+largest)
	require.NoError(t, sub.Close())
	p.Expect("ok")
	s.laps()
	require.Equal(t, "1 "+kilo, describe(m, end(nil)))
}

func TestLastFillOrHandlerReleasesAClosedTopic(t *testing.T) {
	for _, order := range [][]int{{0, 1, 2}, {1, 2, 0}, {2, 0, 1}} {
		s := newScene(t, usual)
		subs := []*Subscriber{s.subscribe("ordinary"), s.subscribe("lossy")}
		s.post("x")
		ends := []func(error) error{s.filling("y")}
		for _, sub := range subs {
			_, end := s.handling(sub)
			ends = append(ends, end)
		}
		require.NoError(t, s.Close())
		for _, i := range order {
			require.ErrorIs(t, s.seg.Delete(name), waitq.ErrInUse)
			require.NoError(t, ends[i](nil))
		}
		require.NoError(t, s.seg.Delete(name))
	}
}

func TestResultOfAFillThatClosesItsTopicCounts(t *testing.T) {
	s := newScene(t, usual)
	sub := s.subscribe("ordinary")
	for ending, result := range map[string]string{"return": "ok", "fail": errCaller.Error(), "panic": "panic: told to"} {
		s.start().ask("compose "+ending, "filling").ask("close topic", "ok").ask(ending, result)
	}
	s.expect(sub, "1 return")
	assert.Empty(t, s.state().Claims)
}

func TestHandlerThatClosesItsSegment(t *testing.T) {
	eachKind(t, func(t *testing.T, kind string) {
		s := newScene(t, usual)
		c := s.start(kind)
		s.post("x")
		c.ask("process", "1 x").do("close segment")
		s.requireWhole()
		c.ask("fail", errCaller.Error()).do("close topic")
		s.requireWhole()
	})
}

func TestEachHandleIsOneOpeningAndASubscriberIsNone(t *testing.T) {
	s := newScene(t, usual)
	other := s.another()
	sub := other.subscribe("ordinary")
	require.NoError(t, errors.Join(s.subscribe("lossy").Close(), other.Close(), other.Close(), sub.Close()))
	require.ErrorIs(t, s.seg.Delete(name), waitq.ErrInUse)

	s.seg.Release(name)
	require.NoError(t, s.seg.Delete(name))
	require.NoError(t, errOf(s.seg.Queue(name)))
	require.NoError(t, s.Close(), "after Release")
	require.ErrorIs(t, s.seg.Delete(name), waitq.ErrInUse, "it released the name's new object")
}

// raceWithClose keeps making every call, on a goroutine each, until stop is called.
func raceWithClose(t *testing.T, p peer, round int) (stop func()) {
	ctx := testproc.Context(t)
	calls := topicCalls(ctx, p.Topic)
	if round%3 == 1 { // then the subscribers sleep
		calls = calls[3:]
	}
	for _, kind := range kinds {
		sub, err := p.Subscribe(kind)
		require.NoError(t, err)
		if round%10 == 0 { // so that calls are counted without a fence
			for range fence.Often {
				require.ErrorIs(t, errOf(sub.TryReceive(nil)), ErrEmpty)
				require.ErrorIs(t, p.Compose(ctx, 0, func([]byte) error { return errCaller }), errCaller)
			}
		}
		if round%3 != 2 { // or else the publishers sleep
			calls = append(calls, subscriberCalls(ctx, sub)...)
		}
		if round%4 == 3 {
			calls = append(calls, sub.Close)
		}
	}
	racing, end := context.WithCancel(ctx)
	var callers, running sync.WaitGroup
	for _, call := range calls {
		running.Add(1)
		callers.Go(func() {
			for running.Done(); racing.Err() == nil; runtime.Gosched() {
				if err := call(); err != nil && !errors.Is(err, ErrFull) && !errors.Is(err, ErrEmpty) {
					assert.ErrorIs(t, err, waitq.ErrClosed)
				}
			}
			_ = call() // on the canary, if there is one
		})
	}
	running.Wait()
	for range round % 7 {
		runtime.Gosched()
	}
	return func() { end(); callers.Wait() }
}

func TestCloseRacesWithEveryCallAndTheMemoryIsReused(t *testing.T) {
	seg, err := waitq.Open(testproc.SegmentPath(t))
	require.NoError(t, err)
	defer seg.Close()
	reuse.Ready(t, seg)
	for round := range 60 {
		p := openIn(t, seg, Config{Bytes: 1024})
		place := reuse.Of(t, seg, "topic", name)
		stop := raceWithClose(t, p, round)
		var second sync.WaitGroup
		second.Go(func() { assert.NoError(t, p.Close()) })
		require.NoError(t, p.Close())
		check := place.TakeWhenFree(t) // a fill or a handler may be running
		stop()
		second.Wait()
		check()
	}
	require.NoError(t, seg.Check())
}

func TestCloseOfTheSegmentRacesWithEveryCall(t *testing.T) {
	s := newScene(t, Config{Bytes: 1024})
	for round := range 60 {
		p := s.stranger()
		stop := raceWithClose(t, p.peer, round)
		require.NoError(t, p.seg.Close())
		stop()
		require.NoError(t, p.Close())
	}
	s.subscribe("ordinary")
	require.Equal(t, 4, s.fillUp("x*256"))
	require.NoError(t, s.seg.Check())
}

func TestCloseOfASegmentMakesUpForTheWakeThatItCutOff(t *testing.T) {
	eachKind(t, func(t *testing.T, kind string) {
		s := newScene(t, usual)
		c, p := s.start(kind).block(kind, "receive"), s.stranger()
		p.readers, p.skimmers = p.greeters, p.greeters // so that its wakes reach nobody
		p.post("a")
		s.asleep(kind, 1)
		require.NoError(t, p.seg.Close())
		c.Expect("1 a")
	})
}
