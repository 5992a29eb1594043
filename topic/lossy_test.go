package topic

import (
	"errors"
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/testproc"
)

func TestLossySubscriberSkipsToWhatIsStillThere(t *testing.T) {
	s := newScene(t, usual)
	sub, next := s.stranger().subscribe("lossy"), uint64(1)
	for _, behind := range []uint64{1, 64, 200, 64, 100, 63, 5000} {
		for range behind {
			s.post(kilo)
		}
		m, err := sub.TryReceive(nil)
		require.NoError(t, err)
		require.Equal(t, next+m.Missed, m.Seq)
		require.GreaterOrEqual(t, behind-m.Missed, min(behind, 64), "it skipped what is within Bytes")
		require.LessOrEqual(t, behind-m.Missed, uint64(100))
		next += behind
		var rest []string
		for seq := m.Seq + 1; seq < next; seq++ {
			rest = append(rest, fmt.Sprint(seq, " ", kilo))
		}
		s.expect(sub, rest...)
	}
}

func TestLossySubscriberCountsWhatItMissedAcrossRoundsOfTheLog(t *testing.T) {
	s := newScene(t, usual)
	for _, behind := range []shape.Seq{s.stored.Cells - 1, s.stored.Cells, s.stored.Cells + 1, 3 * s.stored.Cells} {
		sub, first := s.subscribe("lossy"), s.state().Next
		for i := range behind {
			s.post(fmt.Sprint("#", first+i))
		}
		m, err := sub.TryReceive(nil)
		require.Equal(t, fmt.Sprintf("%d #%[1]d after %d", s.state().Oldest, s.state().Oldest-first), describe(m, err))
	}
}

func TestStoppedLossySubscriberHoldsUpNobody(t *testing.T) {
	s := newScene(t, usual)
	idle, asleep, handler := s.start("lossy"), s.start("lossy").block("lossy", "receive"), s.start("lossy")
	idle.Stop()
	asleep.Stop()
	s.post("h*16384")
	handler.ask("process", "1 h*16384").Stop()
	s.laps(s.subscribe("ordinary"))

	for _, c := range []child{idle, asleep, handler} {
		c.Continue()
	}
	handler.ask("report", "1 h*16384").do("return")
	idle.Say("receive")
	handler.Say("receive")
	oldest := s.state().Oldest
	for c, next := range map[*testproc.Process]shape.Seq{idle.Process: 1, asleep.Process: 1, handler.Process: 2} {
		assert.Regexp(t, fmt.Sprintf("^%d .* after %d$", oldest, oldest-next), c.Hear())
	}
}

func TestLossySubscriberStoppedAnywhereHoldsUpNobody(t *testing.T) {
	s := newScene(t, usual)
	c, sub := s.start("lossy"), s.subscribe("ordinary")
	c.Say("skim")
	for range 30 {
		s.laps(sub)
		c.Stop()
		if s.queues["lossy"].Holder() == 0 { // or each wake would wait for it a little
			s.laps(sub)
		}
		c.Continue()
	}
	s.post("end")
	c.Expect("ok")
}

func TestSubscriberStoppedWithItsQueuesLockHoldsUpNoOtherKind(t *testing.T) {
	for kind, other := range map[string]string{"ordinary": "lossy", "lossy": "ordinary"} {
		s := newScene(t, usual)
		same, unlike := s.start(kind).block(kind, "receive"), s.start(other).block(other, "receive")
		locker := s.start("lock " + kind)
		locker.Stop()
		s.post("one")
		unlike.Expect("1 one")
		locker.Kill()
		same.Expect("1 one")
	}
}

func TestLossyHandlersThatHoldAllTheyCanHoldUpNobody(t *testing.T) {
	s := newScene(t, usual)
	sub, ordinary := s.stranger().subscribe("lossy"), s.subscribe("ordinary")
	var held []Message
	for i := range 12 {
		s.post(fmt.Sprintf("%c*16384", 'a'+i))
		s.skip(ordinary, 1)
		m, end := s.handling(sub)
		defer func() { require.NoError(t, end(nil)) }()
		held = append(held, m)
	}
	s.laps(ordinary)
	for i, m := range held {
		assert.Equal(t, fmt.Sprintf("%d %c*16384", i+1, 'a'+i), describe(m, nil))
		assert.Zero(t, addressOf(m.Body)%8)
	}
	assert.Len(t, s.state().Pins, 5, "the rest have copies")
}

func TestHandlersBeyondTheLastPinKeepTheirBodies(t *testing.T) {
	s := newScene(t, usual)
	sub, closed := s.subscribe("lossy"), s.subscribe("ordinary")
	for i := range shape.Slots + 5 {
		s.post(fmt.Sprint("#", i+1))
		m, end := s.handling(sub)
		defer func() {
			require.Equal(t, fmt.Sprint("#", i+1), string(m.Body))
			require.NoError(t, end(nil))
		}()
	}
	require.Len(t, s.state().Pins, shape.Slots)

	m, end := s.handling(closed)
	require.NoError(t, closed.Close())
	s.fillUp(kilo) // with no pin to be had, it keeps its place
	published := s.sleeper("publishers", func() error { return s.Publish(s.ctx, spell(kilo)) })
	require.Equal(t, "1 #1", describe(m, nil))
	require.NoError(t, errors.Join(end(nil), published()))
	s.laps()
}

func TestKilledLossyHandlersGiveBackTheirBytes(t *testing.T) {
	s := newScene(t, usual)
	c := s.start("lossy")
	for seq := 1; seq <= 5; seq++ {
		s.post(largest)
		c.ask("process", fmt.Sprint(seq, " ", largest))
	}
	s.subscribe("ordinary")
	require.Equal(t, 1, s.fillUp(largest))
	published := s.sleeper("publishers", func() error { return s.Publish(s.ctx, spell(largest)) })
	c.Kill()
	require.NoError(t, published())
}
