package topic

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc"
)

// This file is when publishers wait, and what ends that.

func TestRoomIsInProportionToSize(t *testing.T) {
	s := newScene(t, usual)
	sub := s.subscribe("ordinary")
	for _, size := range []int{64, 16384, 65, 1008, 9000, 100, 16383, 4096, 13100} {
		for range 3 { // from several places in the arena
			n := s.fillUp(fmt.Sprint("x*", size))
			require.GreaterOrEqual(t, n, room/cost(size), "of %d bytes", size)
			require.LessOrEqual(t, n*cost(size), 4*cost(room/4), "of %d bytes", size)
			s.skip(sub, n)
			s.expect(sub)
		}
	}
}

func TestTinyMessagesFillTheLogAndNoneIsLost(t *testing.T) {
	s := newScene(t, usual)
	sub, c, seq := s.subscribe("ordinary"), s.start(), uint64(0)
	for range 3 {
		n := s.fillUp("")
		require.GreaterOrEqual(t, n, room/80+1024)
		c.block("publishers", "publish ")
		for i := range n + 1 {
			m, err := sub.TryReceive(nil)
			if seq++; err != nil || m.Seq != seq {
				require.FailNow(t, "out of order", "%s in place of %d", describe(m, err), seq)
			}
			if i == 0 {
				c.Expect("ok")
			}
		}
	}
}

func TestWithNoSubscriberPublishingNeverWaits(t *testing.T) {
	for _, history := range []int{0, 1 << 20} {
		s := newScene(t, Config{Bytes: room, History: history})
		s.laps()
		for range 3 * s.stored.Cells {
			require.NoError(t, s.Publish(noSleep(), nil))
		}
		s.laps()
	}
}

func TestPublisherWaitsUntilTheSlowestHasMadeItsRoom(t *testing.T) {
	s := newScene(t, usual)
	slow, slower := s.start("ordinary"), s.start("ordinary")
	require.Equal(t, 64, s.fillUp(kilo))
	p := s.start().ask("try "+kilo, ErrFull.Error()).block("publishers", "publish w*3056")
	read := func(c child, seqs ...int) {
		for _, seq := range seqs {
			s.asleep("publishers", 1)
			c.ask("receive", fmt.Sprint(seq, " ", kilo))
		}
	}
	read(slower, 1, 2)
	read(slow, 1, 2, 3, 4, 5)
	read(slower, 3)
	p.Expect("ok")
	assert.Zero(t, s.fillUp(kilo))
}

func TestMessageTakesItsRoomUntilItsHandlerReturns(t *testing.T) {
	for ending, result := range map[string]string{"return": "ok", "fail": errCaller.Error(), "panic": "panic: told to"} {
		s := newScene(t, usual)
		c := s.start("ordinary")
		s.post("a*16384", "b*16384", "c*16384", "d*16384")
		c.ask("process", "1 a*16384")
		published := s.sleeper("publishers", func() error { return s.Publish(s.ctx, spell(largest)) })
		c.ask("receive", "2 b*16384").ask("process", "3 c*16384").do("return")
		s.asleep("publishers", 1)
		c.ask("report", "1 a*16384").ask(ending, result)
		require.NoError(t, published())
		require.Equal(t, 2, s.fillUp(largest))
	}
}

func TestDepartureOfTheSlowestWakesEveryPublisher(t *testing.T) {
	eachDeparture(t, func(t *testing.T, depart func(child)) {
		s := newScene(t, usual)
		first, second := s.start("ordinary"), s.start("ordinary")
		s.fillUp(kilo)
		publishers := []child{s.start().block("publishers", "publish "+largest), s.start().block("publishers", "publish "+kilo)}
		depart(first)
		s.seg.Gone(first.id)
		s.asleep("publishers", 2)
		depart(second)
		for _, p := range publishers {
			p.Expect("ok")
		}
		s.requireWhole()
	})
}

func TestSubscriberKilledInAHandlerOrAsleepHoldsUpNobody(t *testing.T) {
	s := newScene(t, usual)
	sleeper := s.start("ordinary").block("ordinary", "receive")
	sleeper.Stop()
	handler := s.start("ordinary")
	s.fillUp(kilo)
	handler.ask("process", "1 "+kilo)
	published := s.sleeper("publishers", func() error { return s.Publish(s.ctx, spell(kilo)) })
	sleeper.Kill()
	handler.Kill()
	require.NoError(t, published())
	s.requireWhole()
}

func TestTryPublishSucceedsStraightAfterADeath(t *testing.T) {
	s := newScene(t, usual)
	for range 10 {
		c := s.start("ordinary")
		s.fillUp(largest)
		c.Kill()
		s.post(largest)
	}
}

func TestStoppedSubscriberMissesNothing(t *testing.T) {
	s := newScene(t, usual)
	c, p := s.start("ordinary").block("ordinary", "follow 2000"), s.start()
	c.Stop()
	p.block("publishers", "stream 2000")
	c.Continue()
	assert.NotContains(t, c.Hear(), "-")
	p.Expect("ok")
}

func TestLargeMessageDoesNotStarveAmongSmallOnes(t *testing.T) {
	s := newScene(t, usual)
	sub := s.subscribe("ordinary")
	s.start().block("publishers", "flood "+kilo)
	s.start().block("publishers", "flood "+kilo)
	large := s.start().block("publishers", "publish "+largest)
	// Each flood has a message that came first. After those, they get the chance to take each scrap as it comes free.
	for range 2 + 16 {
		s.asleep("publishers", 3)
		s.skip(sub, 1)
	}
	large.Expect("ok")
}

func TestWaiterDoesNotStarveWhenTheLogIsWhatIsFull(t *testing.T) {
	s := newScene(t, usual)
	sub := s.subscribe("ordinary")
	s.fillUp("")
	p := s.start().block("publishers", "publish "+kilo)
	p.Stop() // so that the others are always quicker
	for range 200 {
		s.skip(sub, 1)
		s.fillUp("")
	}
	p.Continue()
	p.Expect("ok")
}

func TestLaterWaiterDoesNotPutOffAWakeThatIsDue(t *testing.T) {
	s := newScene(t, usual)
	sub, other := s.subscribe("ordinary"), s.another()
	s.fillUp(kilo)
	first := s.start().block("publishers", "publish "+kilo)
	s.stored.Seats.Records[0].Fields.Cursor.Store(2) // the first half of the read below
	later := s.sleeper("publishers", func() error { return other.Publish(s.ctx, spell(largest)) })
	s.skip(sub, 1)
	first.Expect("ok")
	require.NoError(t, errors.Join(sub.Close(), later()))
}

func TestLargeMessagesGetPastFloodsThatNobodyHoldsUp(t *testing.T) {
	s := newScene(t, usual)
	s.start("lossy").Say("flood x*8")
	s.start().Say("flood x*100")
	testproc.Eventually(t, "the floods have gone round", func() bool { return s.state().Next > 10000 })
	for range 200 {
		require.NoError(t, s.Publish(s.ctx, spell(largest)))
	}
}

func TestStoppedWaiterHoldsUpOnlyTheRoomThatItWants(t *testing.T) {
	for _, killed := range []bool{false, true} {
		s := newScene(t, usual)
		sub := s.subscribe("ordinary")
		s.fillUp(kilo)
		p := s.start().block("publishers", "publish w*16368")
		p.Stop()
		for n := 64; s.state().Next < 300; n = 48 {
			s.skip(sub, n)
			require.Equal(t, 48, s.fillUp(kilo))
		}
		if !killed {
			p.Continue()
			p.Expect("ok")
			continue
		}
		published := s.meanwhile(func() error { return s.Publish(s.ctx, spell(kilo)) })
		testproc.Eventually(t, "it waits too", func() bool {
			return slices.ContainsFunc(s.queues["publishers"].Waiters(), func(w waitq.Waiter) bool { return w.Peer == s.seg.Self() })
		})
		p.Kill()
		require.NoError(t, published())
		require.Equal(t, 15, s.fillUp(kilo))
	}
}

func TestWaiterThatGivesUpPassesOnItsRoom(t *testing.T) {
	for _, how := range []string{"cancel", "close"} {
		s := newScene(t, usual)
		sub, other := s.subscribe("ordinary"), s.another()
		s.fillUp(kilo)
		ctx, cancel := context.WithCancel(s.ctx)
		large := s.sleeper("publishers", func() error { return other.Publish(ctx, spell(largest)) })
		s.skip(sub, 8)
		small := s.start().block("publishers", "publish "+kilo)
		if how == "cancel" {
			cancel()
		} else {
			require.NoError(t, other.Close())
		}
		small.Expect("ok")
		require.Error(t, large())
		require.Equal(t, 7, s.fillUp(kilo))
		cancel()
	}
}

func TestGoroutinesShareAHandle(t *testing.T) {
	const each, goroutines = 200, 8
	s := newScene(t, Config{Bytes: 4096})
	sub, p := s.subscribe("ordinary"), s.stranger()
	var results []func() error
	for g := range goroutines {
		results = append(results, s.meanwhile(func() (err error) {
			for i := range each {
				body := make([]byte, 2+g*140)
				body[0], body[1] = byte(g), byte(i)
				err = errors.Join(err, p.Publish(s.ctx, body))
			}
			return err
		}))
	}
	var next [goroutines]byte
	for range each * goroutines {
		m, err := sub.Receive(s.ctx, nil)
		require.NoError(t, err)
		require.Equal(t, next[m.Body[0]], m.Body[1])
		next[m.Body[0]]++
	}
	for _, result := range results {
		require.NoError(t, result())
	}
}

func TestSecondWaiterForTheLogIsWokenWhenItIsFirst(t *testing.T) {
	s := newScene(t, usual)
	sub := s.subscribe("ordinary")
	s.fillUp("")
	first := s.start().block("publishers", "publish a")
	second := s.start().block("publishers", "publish b")
	first.Stop() // so that the second looks while it is still second
	s.skip(sub, 2)
	testproc.Eventually(t, "the second has put its alarm later", func() bool { return s.stored.Seats.Records[0].Fields.Alarm.Load() > 3 })
	first.Continue()
	first.Expect("ok")
	second.Expect("ok")
}
