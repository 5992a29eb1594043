package main

import (
	"iter"
	"time"
)

const (
	// longestHeat makes a long run go round the scenarios several times.
	longestHeat = 5 * time.Second
	// killsPerHeat does the same for a run of so many kills.
	killsPerHeat = 1000
)

// A stint is how long a heat lasts: until its scenario has had so many kills at work, or until a time. Zero is no limit.
type stint struct {
	kills uint64
	end   time.Time
}

func (h *heat) over(s stint) bool {
	return s.kills != 0 && h.tally.atWork >= s.kills || !s.end.IsZero() && time.Until(s.end) <= 0
}

// schedule yields the heats' numbers and stints. A lap has two numbers for each scenario. One that lasts takes its whole share at its first.
func (s settings) schedule(tallies []tally) iter.Seq2[int, stint] {
	if s.kills != 0 {
		return s.shareKills(tallies)
	}
	return s.shareTime
}

func (s settings) lap() int { return 2 * len(s.scenarios) }

func (s settings) scenarioOf(heat int) int { return heat % s.lap() / 2 }

func (s settings) shareTime(yield func(int, stint) bool) {
	end := time.Now().Add(s.duration)
	laps := int((s.duration-1)/(time.Duration(s.lap())*longestHeat) + 1)
	for n, left := 0, laps*s.lap(); left > 0; n++ {
		i, shares := s.scenarioOf(n), 1
		if s.scenarios[i].lasts() {
			if shares = 2 * laps; n != 2*i {
				continue
			}
		}
		if !yield(n, stint{end: time.Now().Add(time.Until(end) / time.Duration(left) * time.Duration(shares))}) {
			return
		}
		left -= shares
	}
}

// shareKills gives each scenario the same number. What a slow climate leaves undone, later heats make up.
func (s settings) shareKills(tallies []tally) iter.Seq2[int, stint] {
	share := (s.kills-1)/uint64(len(s.scenarios)) + 1
	each := min(killsPerHeat, (share+1)/2)
	return func(yield func(int, stint) bool) {
		for n, idle := 0, 0; idle < s.lap(); n++ {
			i := s.scenarioOf(n)
			if idle++; tallies[i].atWork >= share {
				continue
			}
			next := stint{min(share, each*uint64(n/s.lap()*2+n%2+1)), time.Now().Add(longestHeat)}
			if s.scenarios[i].lasts() {
				next = stint{kills: share}
			}
			if idle = 0; !yield(n, next) {
				return
			}
		}
	}
}
