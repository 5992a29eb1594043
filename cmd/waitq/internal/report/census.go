package report

import (
	"cmp"
	"maps"
	"slices"

	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/liveness"
)

// census describes each peer once, so that all parts of a report agree on it.
type census struct {
	roster    liveness.Roster
	table     *processTable
	peers     map[layout.PeerID]Peer
	processes map[layout.PeerID]process // of the live peers that can be seen
}

func takeCensus(r liveness.Roster) (*census, error) {
	c := &census{roster: r, table: newProcessTable(), peers: map[layout.PeerID]Peer{}, processes: map[layout.PeerID]process{}}
	seated, err := liveness.Peers(r.Mem)
	for _, p := range seated {
		c.who(p.ID)
	}
	return c, err
}

// who describes any peer, present or past.
func (c *census) who(id layout.PeerID) Who {
	if p, ok := c.peers[id]; ok {
		return p.Who
	}
	p := Peer{Who: Who{ID: id, State: Unknown}}
	card, known, _ := liveness.Describe(c.roster.Mem, id) // a later peer may have its card
	if known {
		if p.Command = card.Command; c.table.isLocal(card) {
			p.PID = card.PID
		} else {
			p.InnerPID = card.PID
		}
	}
	p.Records = recordsOf(c.roster.Mem.Header, id) // first, since a later peer may have its badge
	gone := failing(c.roster, id)                  // or its pulse
	// The seat of a peer that died alone says that it is alive, until somebody joins.
	if !c.roster.Mem.Header.Alive(id) || c.roster.Dead(id) {
		p.State, p.Records = Dead, ""
	} else if gone { // its PID may be another process's by now
		p.State = Ending
	} else if proc, ok := c.table.find(card); known && ok {
		c.processes[id] = proc
		if p.PID, p.State = proc.pid, Running; proc.stopped {
			p.State = Stopped
		}
	}
	c.peers[id] = p
	return p.Who
}

func recordsOf(h *layout.Header, id layout.PeerID) Records {
	switch {
	case !h.Badged(id):
		return RecordsNone
	case h.Lives[id.Slot()].Badge().Load()&layout.Unrecorded != 0:
		return RecordsSome
	}
	return RecordsAll
}

// list returns the live peers, and the dead ones that still hold something, oldest first.
func (c *census) list(objects []Object, connections []Connection) []Peer {
	listed := maps.Clone(c.peers)
	maps.DeleteFunc(listed, func(_ layout.PeerID, p Peer) bool { return p.State == Dead })
	add := func(holders []Holder) {
		for _, h := range holders {
			listed[h.ID] = c.peers[h.ID]
		}
	}
	for _, o := range objects {
		add(o.Holders)
		for _, k := range o.Keys {
			add(k.Holders)
		}
	}
	for i := range connections {
		for _, e := range connections[i].ends() {
			if e.gone() {
				listed[e.ID] = c.peers[e.ID]
			}
		}
	}
	peers := slices.AppendSeq([]Peer{}, maps.Values(listed))
	slices.SortFunc(peers, func(a, b Peer) int { return cmp.Compare(a.ID, b.ID) })
	return peers
}

// linkCommands adds the waits that no entry records: "waitq lock" keeps its lock until
// CMD ends, so it waits for whatever CMD waits for. That is how shell scripts deadlock.
func (c *census) linkCommands(g waitGraph) {
	byPID := map[int]Who{}
	for id, proc := range c.processes {
		byPID[proc.pid] = c.who(id)
	}
	for _, id := range slices.Sorted(maps.Keys(g)) {
		for _, pid := range c.table.wrappers(c.processes[id]) {
			if wrapper, ok := byPID[pid]; ok {
				g.add(Link{Who: wrapper, Reason: ReasonCommand, On: c.who(id)})
			}
		}
	}
}
