package topic

import (
	"context"
	"fmt"
	"io/fs"
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
)

func TestNewSubscriberGetsUpToHistoryEarlierMessages(t *testing.T) {
	all := []string{"1 a", "2 b", "3 c", "4 d"}
	eachKind(t, func(t *testing.T, kind string) {
		for history, earlier := range map[int]int{0: 0, 1: 1, 2: 2, 3: 3, 4: 3, math.MaxInt: 3} {
			s := newScene(t, Config{Bytes: room, History: history})
			early := s.subscribe(kind)
			s.expect(early)
			s.start("publish a", "publish b", "publish c").Kill()
			s.expect(early, all[:3]...)
			late := s.subscribe(kind)
			s.post("d")
			s.expect(late, all[3-earlier:]...)
		}
	})
}

func TestHistoryOutlivesEveryPeer(t *testing.T) {
	s := newScene(t, Config{Bytes: room, History: 1})
	s.post("old", "current")
	require.NoError(t, s.seg.Close())
	s.start("ordinary").ask("poll", "2 current")
}

func TestHistoryGivesWay(t *testing.T) {
	eachKind(t, func(t *testing.T, kind string) {
		s := newScene(t, Config{Bytes: room, History: 1000})
		for total := 1; total <= 300; total++ {
			s.post(kilo)
			sub := s.subscribe(kind)
			m, err := sub.TryReceive(nil)
			require.NoError(t, err)
			require.Zero(t, m.Missed, "what had gone before it came is not missed")
			got := total - int(m.Seq) + 1
			if total <= 64 {
				require.Equal(t, total, got)
			}
			require.GreaterOrEqual(t, got, min(total, 48))
			require.True(t, got <= 64 || kind == "lossy", "it starts %d KiB behind", got)
			s.skip(sub, got-1)
			s.expect(sub)
			require.NoError(t, sub.Close())
		}
	})
}

func TestHistoryThatASubscriberHasBeenGivenIsKeptForIt(t *testing.T) {
	s := newScene(t, Config{Bytes: room, History: 40})
	for range 200 {
		s.post(kilo)
	}
	c := s.start("ordinary")
	require.Equal(t, 64-40, s.fillUp(kilo))
	for seq := 161; seq <= 224; seq++ {
		c.ask("poll", fmt.Sprint(seq, " ", kilo))
	}
}

func TestHistoryIsKeptFromAPublisherThatLookedBeforeTheSubscriberCame(t *testing.T) {
	s := newScene(t, Config{Bytes: room, History: 1000})
	lossy := s.subscribe("lossy")
	for range 3 { // so that the arena runs out before Bytes do
		s.post(largest)
		_, end := s.handling(lossy)
		defer func() { require.NoError(t, end(nil)) }()
	}
	for range 100 {
		s.post(kilo)
	}
	c := s.start("ordinary", "publish "+kilo)
	behind := s.state().Subscribers[1].Behind
	first := uint64(s.state().Next) - behind
	for i := range behind + uint64(s.fillUp("n*1008")) {
		c.ask("poll", fmt.Sprint(first+i, " ", map[bool]string{true: kilo, false: "n*1008"}[i < behind]))
	}
}

func TestTopicHasPlacesFor1024Subscribers(t *testing.T) {
	eachDeparture(t, func(t *testing.T, depart func(child)) {
		s := newScene(t, usual)
		crowd, last := s.start("ordinary 700", "lossy 323"), s.start("ordinary")
		require.NoError(t, s.WaitSubscribers(s.ctx, 1024))
		for _, kind := range kinds {
			require.ErrorIs(t, errOf(s.Subscribe(kind)), waitq.ErrNoSpace)
		}
		s.post("one")
		crowd.ask("all", "map[1 one:1023]")

		depart(last)
		sub := s.subscribe("lossy")
		require.ErrorIs(t, errOf(s.Subscribe()), waitq.ErrNoSpace)
		s.post("two")
		s.expect(sub, "2 two")
		crowd.ask("all", "map[2 two:1023]")
		require.Equal(t, 4, s.fillUp(largest))
		crowd.Kill()
		s.requireWhole()
	})
}

func TestPlaceIsReusedWithoutItsPast(t *testing.T) {
	s := newScene(t, usual)
	for i := range 2100 {
		sub := s.subscribe([]string{"ordinary", "lossy"}[i%2])
		s.post(kilo, kilo)
		require.Equal(t, fmt.Sprint(2*i+1, " ", kilo), describe(sub.TryReceive(nil)))
		require.NoError(t, sub.Close())
	}
	assert.Empty(t, s.state().Subscribers)
}

func TestLastOfManySubscribersStillHoldsPublishersBack(t *testing.T) {
	s := newScene(t, usual)
	crowd := s.start("ordinary 300")
	sub := s.subscribe("ordinary")
	crowd.Kill()
	s.laps(sub)
	require.Equal(t, 64, s.fillUp(kilo))
}

func TestWaitSubscribersCountsBothKindsOfAnyPeer(t *testing.T) {
	s := newScene(t, usual)
	require.NoError(t, s.WaitSubscribers(s.ctx, 0))
	two, three := s.start().block("greeters", "await 2"), s.start().block("greeters", "await 3")
	s.start("lossy")
	s.asleep("greeters", 2)
	sub := s.subscribe("ordinary")
	two.Expect("ok")
	s.asleep("greeters", 1)
	two.do("lossy")
	three.Expect("ok")
	three.do("publish all here")
	s.expect(sub, "1 all here")
}

func TestWaitSubscribersCountsNoneThatHasGone(t *testing.T) {
	eachDeparture(t, func(t *testing.T, depart func(child)) {
		s := newScene(t, usual)
		depart(s.start("ordinary"))
		require.ErrorIs(t, s.WaitSubscribers(noSleep(), 1), context.Canceled)
	})
}

func TestWaitSubscribersRefusesImpossibleCounts(t *testing.T) {
	s := newScene(t, usual)
	assert.ErrorIs(t, s.WaitSubscribers(s.ctx, 1025), fs.ErrInvalid)
	assert.Panics(t, func() { _ = s.WaitSubscribers(s.ctx, -1) })
}
