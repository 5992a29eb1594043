package topic

import (
	"errors"
	"fmt"
	"maps"
	"runtime"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/shape"
)

// failures are the ways in which a child's fill can come to nothing.
var failures = map[string]func(child){
	"fails":     func(c child) { c.ask("fail", errCaller.Error()) },
	"panics":    func(c child) { c.ask("panic", "panic: told to") },
	"is killed": func(c child) { c.Kill() },
	"loses its segment": func(c child) {
		c.do("close segment")
		c.Say("return")
		require.Contains(c.scene.t, c.Hear(), "closed")
	},
}

func TestFailedFillIsSeenByNobodyAndLeavesNoGap(t *testing.T) {
	for how, fail := range failures {
		t.Run(how, func(t *testing.T) {
			s := newScene(t, usual)
			subs := []*Subscriber{s.subscribe("ordinary"), s.subscribe("lossy")}
			fail(s.start().ask("compose f*16384", "filling"))
			s.post("one")
			overtaken := s.start().ask("compose f*16384", "filling")
			s.post("two")
			fail(overtaken)
			s.post("three")
			for _, sub := range subs {
				s.expect(sub, "1 one", "2 two", "3 three")
				require.NoError(t, sub.Close())
			}
			s.requireWhole()
		})
	}
}

func TestFillThatEndsItsGoroutineIsNotPublished(t *testing.T) {
	s := newScene(t, usual)
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		_ = s.Compose(s.ctx, room/4, func([]byte) error { runtime.Goexit(); return nil })
	}()
	<-ended
	assert.EqualValues(t, 1, s.state().Next)
	s.requireWhole()
}

func TestFailedFillsUseUpNothing(t *testing.T) {
	s := newScene(t, usual)
	sub := s.subscribe("ordinary")
	s.post("unread")
	for i := range 3 * shape.Slots {
		require.Same(t, errCaller, s.Compose(noSleep(), i*37%(room/4), func(body []byte) error { clear(body); return errCaller }))
	}
	require.Equal(t, 64, s.fillUp(kilo))
	require.Equal(t, "1 unread", describe(sub.TryReceive(nil)))
}

func TestSlowOrStoppedFillHoldsUpOnlyItsOwnBytes(t *testing.T) {
	for _, stopped := range []bool{false, true} {
		s := newScene(t, usual)
		sub := s.subscribe("ordinary")
		s.post(kilo)
		c := s.start().ask("compose s*16368", "filling")
		if stopped {
			c.Stop()
		}
		s.skip(sub, 1)
		n := 1 + s.laps(sub)
		for range 4 {
			more := s.fillUp(kilo)
			require.GreaterOrEqual(t, more, 48-2, "beyond its bytes and a page")
			s.skip(sub, more)
			n += more
		}
		unread := s.fillUp(kilo)
		c.Continue()
		c.do("return") // without waiting, though the topic is full
		s.skip(sub, unread)
		s.expect(sub, fmt.Sprint(n+unread+1, " s*16368"))
		require.NoError(t, sub.Close())
		s.requireWhole()
	}
}

func TestMessageGetsItsSeqWhenItsFillReturns(t *testing.T) {
	s := newScene(t, usual)
	reader := s.start("ordinary").block("ordinary", "receive")
	first, second := s.start().ask("compose first", "filling"), s.start().ask("compose second", "filling")
	late := s.subscribe("ordinary")
	first.do("publish inner")
	reader.Expect("1 inner")
	second.do("return")
	first.do("return")
	s.expect(late, "1 inner", "2 second", "3 first")
}

func TestEndOfAFillWakesThoseThatNeedItsRoom(t *testing.T) {
	endings := map[string]func(child){"succeeds": func(c child) { c.do("return") }}
	maps.Copy(endings, failures)
	for how, end := range endings {
		t.Run(how, func(t *testing.T) {
			s := newScene(t, usual)
			for range 5 {
				end := s.filling(largest)
				defer func() { require.NoError(t, end(nil)) }()
			}
			c := s.start().ask("compose "+largest, "filling")
			published := s.sleeper("publishers", func() error { return s.Publish(s.ctx, spell(largest)) })
			end(c)
			require.NoError(t, published())
		})
	}
}

func TestFailedFillWakesThoseThatItKeptFromASubscribersRoom(t *testing.T) {
	for how, fail := range failures {
		t.Run(how, func(t *testing.T) {
			s := newScene(t, usual)
			s.subscribe("ordinary")
			s.post(largest, largest, largest)
			c := s.start().ask("compose "+largest, "filling")
			published := s.sleeper("publishers", func() error { return s.Publish(s.ctx, spell(largest)) })
			fail(c)
			require.NoError(t, published())
		})
	}
}

func TestFillBeyondTheLastRecordWaitsForOne(t *testing.T) {
	s := newScene(t, usual)
	sub, c := s.subscribe("ordinary"), s.start()
	var ends []func(error) error
	for _, result := range []error{nil, errCaller} {
		for len(ends) < shape.Slots {
			ends = append(ends, s.filling("f"))
		}
		c.ask("try x", ErrFull.Error()).block("publishers", "publish x")
		require.Equal(t, result, ends[0](result))
		c.Expect("ok")
		ends = ends[1:]
	}
	var err error
	for _, end := range ends {
		err = errors.Join(err, end(nil))
	}
	require.NoError(t, err)
	s.skip(sub, len(ends)+3)
	s.expect(sub)
}

func TestFillsThatEndWhenTheLogIsFullOverwriteNothing(t *testing.T) {
	s := newScene(t, usual)
	sub := s.subscribe("ordinary")
	var ends []func(error) error
	for range shape.Slots - 1 {
		ends = append(ends, s.filling("f"))
	}
	var want []string
	for range s.fillUp("") {
		want = append(want, fmt.Sprint(len(want)+1, " "))
	}
	for _, end := range ends {
		require.NoError(t, end(nil))
		want = append(want, fmt.Sprint(len(want)+1, " f"))
	}
	s.expect(sub, want...)
}

func TestCallThatWaitsForFillsHoldsUpNoSmallerOneOfItsHandle(t *testing.T) {
	s := newScene(t, usual)
	sub := s.subscribe("ordinary")
	for range 6 {
		end := s.filling(largest)
		defer func() { require.NoError(t, end(nil)) }()
	}
	large := s.sleeper("publishers", func() error { return s.Publish(s.ctx, spell(largest)) })
	s.post("unread")
	small := s.sleeper("publishers", func() error { return s.Publish(s.ctx, spell("small")) })
	s.skip(sub, 1)
	require.NoError(t, errors.Join(small(), s.Close()))
	require.ErrorIs(t, large(), waitq.ErrClosed)
}

func TestScansShrinkAgainAfterACrowd(t *testing.T) {
	s := newScene(t, usual)
	var subs []*Subscriber
	var ends []func(error) error
	for range 100 {
		subs = append(subs, s.subscribe("lossy"))
		s.post("x")
		_, end := s.handling(subs[len(subs)-1])
		ends = append(ends, end, s.filling("f"))
	}
	for _, end := range ends {
		require.NoError(t, end(nil))
	}
	for _, sub := range subs {
		require.NoError(t, sub.Close())
	}
	s.laps()
	for _, used := range []*shape.Extent{&s.stored.Claims.Used, &s.stored.Pins.Used, &s.stored.Seats.Used} {
		assert.LessOrEqual(t, used.Len(), shape.FewRecords)
	}
}
