package report

import (
	"maps"
	"slices"

	"github.com/waitq/waitq/internal/layout"
)

// waitGraph says which peers cannot go on before which.
type waitGraph map[layout.PeerID][]Link

func (g waitGraph) add(l Link) { g[l.ID] = append(g[l.ID], l) }

// cycles returns a shortest cycle through each peer that is on one, unless an earlier cycle has that peer.
func (g waitGraph) cycles() []Cycle { return g.cyclesBy(func(Link) bool { return true }) }

// cyclesBy is cycles for those that start with a wanted link.
func (g waitGraph) cyclesBy(wanted func(Link) bool) []Cycle {
	cycles := []Cycle{}
	reported := map[layout.PeerID]bool{}
	for _, start := range slices.Sorted(maps.Keys(g)) {
		if reported[start] {
			continue
		}
		if cycle := g.cycleThrough(start, wanted); cycle != nil {
			cycles = append(cycles, cycle)
			for _, l := range cycle {
				reported[l.ID] = reported[l.ID] || wanted(l)
			}
		}
	}
	return cycles
}

// cycleThrough searches breadth first for a way from start back to it.
func (g waitGraph) cycleThrough(start layout.PeerID, wanted func(Link) bool) (cycle Cycle) {
	reachedBy := map[layout.PeerID]Link{}
	for pending := []layout.PeerID{start}; len(pending) > 0; pending = pending[1:] {
		for _, l := range g[pending[0]] {
			if l.ID == start && !wanted(l) {
				continue
			}
			if l.On.ID == start {
				for cycle = append(cycle, l); l.ID != start; cycle = append(cycle, l) {
					l = reachedBy[l.ID]
				}
				slices.Reverse(cycle)
				return cycle
			}
			if _, seen := reachedBy[l.On.ID]; !seen {
				reachedBy[l.On.ID] = l
				pending = append(pending, l.On.ID)
			}
		}
	}
	return nil
}
