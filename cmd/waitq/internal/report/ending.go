package report

import (
	"slices"
	"time"

	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/liveness"
)

// A killed peer counts as alive for as long as another process keeps its lock on the file, which a killed
// waitq's helper does until the job's processes have ended. That mostly takes milliseconds.
const graceLength, gracePoll = 500 * time.Millisecond, 2 * time.Millisecond

// ending says whether a peer's process has gone, and its verdict has not come.
func ending(r liveness.Roster, id layout.PeerID) bool {
	// The pulse comes first: if the peer is alive afterwards, it was not that of a later one.
	return failing(r, id) && r.Mem.Header.Alive(id) && !r.Dead(id)
}

func failing(r liveness.Roster, id layout.PeerID) bool {
	return liveness.Read(&r.Mem.Header.Lives[id.Slot()], 0) == liveness.Failing
}

// Grace is the time that [Ending] peers get to end, in all the segments that one
// command looks at. The zero value has all of it left.
type Grace struct{ deadline time.Time }

// await returns when the peers that are ending now have ended, or the time is up.
func (g *Grace) await(r liveness.Roster) {
	var pending []layout.PeerID
	for slot := range r.Mem.Header.Seats {
		if id := r.Mem.Header.Seats[slot].Load().Peer(); id != 0 && ending(r, id) {
			pending = append(pending, id)
		}
	}
	if len(pending) > 0 && g.deadline.IsZero() {
		g.deadline = time.Now().Add(graceLength)
	}
	for len(pending) > 0 && time.Now().Before(g.deadline) {
		time.Sleep(gracePoll)
		pending = slices.DeleteFunc(pending, func(id layout.PeerID) bool { return !ending(r, id) })
	}
}
