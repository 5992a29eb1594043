package report

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/waitq/waitq/cmd/waitq/internal/text"
)

// The text shows so many connections to each name, and so many names.
const mostConnections, mostDialled = 10, 20

var endRoles = [...]Role{"dialer", "acceptor"}

func countConnections(n int) string {
	if n == 1 {
		return "1 connection"
	}
	return fmt.Sprintf("%d connections", n)
}

// stuck says whether the other end may wait for this one for ever.
func (e End) stuck() bool { return !e.Closed && (e.State == Stopped || e.State == Ending) }

// urgency puts first those that hold up a writer, then those that will. An idle connection's readers wait too, and that is no trouble.
func (c *Connection) urgency() (urgency int) {
	for _, e := range c.ends() {
		switch {
		case c.State == PhaseDamaged:
			return 5
		case slices.ContainsFunc(e.Waiters, func(w Waiter) bool { return w.For != WantData }):
			urgency = max(urgency, 4)
		case e.stuck() || e.gone():
			urgency = max(urgency, 3)
		case e.Unread > 0:
			urgency = max(urgency, 2)
		case c.State != PhaseOpen:
			urgency = max(urgency, 1)
		}
	}
	return urgency
}

// byListener groups the connections. The most urgent of each group is its first, and decides the group's place.
func byListener(all []Connection) (groups [][]*Connection) {
	ranked := make([]*Connection, len(all))
	for i := range all {
		ranked[i] = &all[i]
	}
	slices.SortStableFunc(ranked, func(a, b *Connection) int { return cmp.Compare(b.urgency(), a.urgency()) })
	places := map[string]int{}
	for _, c := range ranked {
		i, known := places[c.Listener]
		if !known {
			i, places[c.Listener], groups = len(groups), len(groups), append(groups, nil)
		}
		groups[i] = append(groups[i], c)
	}
	return groups
}

// connectionTables returns a section for each name that has been dialled.
func connectionTables(all []Connection) (sections []string) {
	groups, left := byListener(all), len(all)
	for _, group := range groups[:min(len(groups), mostDialled)] {
		sections, left = append(sections, connectionTotals(group)+connectionTable(group)), left-len(group)
	}
	if left > 0 {
		sections = append(sections, fmt.Sprintf("And %s to other names, which --json lists\n", countConnections(left)))
	}
	return sections
}

func connectionTotals(group []*Connection) string {
	var unread, buffers uint64
	phases := map[Phase]int{}
	for _, c := range group {
		phases[c.State]++
		for _, e := range c.ends() {
			unread, buffers = unread+uint64(e.Unread), buffers+uint64(e.Buffer)
		}
	}
	var counts []string
	for _, phase := range []Phase{PhaseOpen, PhaseUnaccepted, PhaseHalfClosed, PhaseClosed, PhasePeerGone, PhaseReset, PhaseDamaged} {
		if n := phases[phase]; n > 0 {
			counts = append(counts, fmt.Sprint(n, " ", phase))
		}
	}
	return fmt.Sprintf("%s to %s: %s; %s unread in %s of buffers\n",
		countConnections(len(group)), text.Name(group[0].Listener), strings.Join(counts, ", "), text.Size(unread), text.Size(buffers))
}

func connectionTable(group []*Connection) string {
	var t text.Table
	t.Row("CONNECTION", "STATE", "END", "UNREAD", "BUFFER", "PEER")
	for _, c := range group[:min(len(group), mostConnections)] {
		id, phase := text.Name(c.ID), string(c.State)
		for side, e := range c.ends() {
			t.Row(id, phase, string(endRoles[side]), text.Size(uint64(e.Unread)), text.Size(uint64(e.Buffer)), e.activity())
			id, phase = "", ""
		}
	}
	if more := len(group) - mostConnections; more > 0 {
		return t.String() + fmt.Sprintf("and %d more, which --json lists\n", more)
	}
	return t.String()
}

func (e End) activity() string {
	if e.Closed { // what has become of its peer since is no trouble
		return e.name() + ", closed"
	}
	s := e.nameAndTrouble() + remark(e.WriteClosed, "closed for writing")
	for _, w := range e.Waiters {
		s += fmt.Sprintf(", waits %s for %s", text.Seconds(w.Seconds), w.want())
	}
	return s
}

// warnOfConnections writes one warning for each peer that is stuck, however many connections that has.
// A dead one holds up nobody.
func warnOfConnections(w io.Writer, all []Connection) {
	type trouble struct {
		Holder
		to      string
		waiting int
	}
	var troubles []*trouble
	byPeer := map[Holder]*trouble{}
	for i := range all {
		c := &all[i]
		for side, e := range c.ends() {
			if !e.stuck() {
				continue
			}
			h, to := Holder{Who: e.Who, Role: endRoles[side]}, text.Name(c.Listener)
			t := byPeer[h]
			if t == nil {
				t = &trouble{Holder: h, to: to}
				byPeer[h], troubles = t, append(troubles, t)
			}
			if t.Count, t.waiting = t.Count+1, t.waiting+len(c.ends()[1-side].Waiters); t.to != to {
				t.to = "several names"
			}
		}
	}
	for _, t := range troubles {
		warn(w, t.Holder, countConnections(int(t.Count))+" to "+t.to, t.waiting)
	}
}
