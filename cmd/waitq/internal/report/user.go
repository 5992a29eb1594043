package report

import (
	"slices"

	"github.com/waitq/waitq/internal/liveness"
)

// SegmentUser names a peer that has a segment open, such as "PID 7", or returns "" if it
// can name none. If the only ones are [Ending], it first gives them what is left of grace.
func SegmentUser(segment string, grace *Grace) (name string) {
	_ = observe(segment, func(r liveness.Roster) error { // a damaged segment has users too, but no names
		who, found := bestUser(r)
		if found && who.State == Ending {
			grace.await(r)
			who, found = bestUser(r)
		}
		if found {
			name = who.nameAndTrouble()
		}
		return nil
	})
	return name
}

// bestUser prefers a peer that a person can find.
func bestUser(r liveness.Roster) (Who, bool) {
	c, _ := takeCensus(r)
	peers := c.list(nil, nil)
	for _, state := range []PeerState{Running, Stopped, Unknown, Ending} {
		if i := slices.IndexFunc(peers, func(p Peer) bool { return p.State == state }); i >= 0 {
			return peers[i].Who, true
		}
	}
	return Who{}, false
}
