package topic

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/shape"
)

// This file is a topic whose room has been cut up.

func TestLargeWaiterDoesNotStarveBesideLossyHandlers(t *testing.T) {
	s := newScene(t, usual)
	for i := range 3 {
		c := s.start("lossy")
		s.post(largest)
		c.ask("process", fmt.Sprint(i+1, " ", largest))
	}
	sub := s.subscribe("ordinary")
	s.fillUp(kilo)
	p := s.start().block("publishers", "publish "+largest)
	p.Stop() // so that the others are always quicker
	for range 200 {
		s.skip(sub, 1)
		s.fillUp(kilo)
	}
	p.Continue()
	p.Expect("ok")
}

func TestSlowFillDoesNotMakeEveryMessageGiveWay(t *testing.T) {
	s, random := newScene(t, usual), rand.New(rand.NewPCG(1, 1))
	s.laps()
	body, least := spell(largest), room
	for range 2000 {
		end := s.filling("x*8")
		for range random.IntN(120) {
			size := random.IntN(1024)
			if random.IntN(50) == 0 {
				size = len(body)
			}
			require.NoError(t, s.TryPublish(body[:size]))
			kept := s.stored.Unread(s.stored.Floor.Load(), s.stored.Total.Load()).Bytes()
			least = min(least, kept-cost(size))
		}
		require.NoError(t, end(nil))
	}
	require.Greater(t, least, room/4)
}

func TestCrampedCallsOfOneHandleLeaveRecordsForOtherPeers(t *testing.T) {
	s := newScene(t, usual)
	var ends []func(error) error
	for range 6 {
		ends = append(ends, s.filling(largest))
	}
	var results []func() error
	for range shape.Slots {
		results = append(results, s.meanwhile(func() error { return s.Publish(s.ctx, spell(largest)) }))
	}
	s.asleep("publishers", mostAside+1)
	s.start("try x")
	for _, end := range ends {
		require.NoError(t, end(nil))
	}
	for _, result := range results {
		require.NoError(t, result())
	}
}
