package report

import (
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/waitq/waitq/cmd/waitq/internal/text"
	"github.com/waitq/waitq/internal/shape"
)

// String lays the report out for a person, with what is wrong first.
func (r *Report) String() string {
	title := fmt.Sprintf("%s: %s, owner %s, mode %s", text.Name(r.Path), r.usage(), r.Owner, r.Mode) +
		remark(r.Sealed, "sealed against earlier releases")
	sections := []string{text.Escape(title) + "\n"}
	for _, cycle := range r.Cycles {
		sections = append(sections, cycle.String())
	}
	if warnings := r.warnings(); warnings != "" {
		sections = append(sections, warnings)
	}
	sections = append(sections, r.peerTable()+r.unrecorded(), r.objectTable())
	return strings.Join(append(sections, connectionTables(r.Connections)...), "\n")
}

func (s Space) usage() string {
	usage := text.Size(s.Used) + " used" + remark(s.Free > 0, text.Size(s.Free)+" free")
	if s.Returned > 0 {
		usage += fmt.Sprintf(" (%s returned to the system)", text.Size(s.Returned))
	}
	return usage
}

func (c Cycle) String() string {
	s := "Deadlock:\n"
	for _, l := range c {
		object := objectName(l.Kind, l.Object)
		if l.Key != nil {
			object = keyName(*l.Key) + " of " + object
		}
		switch l.Reason {
		case ReasonHeld:
			s += fmt.Sprintf("  %s waits for %s, held by %s\n", l.name(), object, l.On.name())
		case ReasonBehind:
			s += fmt.Sprintf("  %s waits for %s, behind %s\n", l.name(), object, l.On.name())
		case ReasonUnread:
			s += fmt.Sprintf("  %s waits for room in %s, unread by %s\n", l.name(), object, l.On.name())
		case ReasonCommand:
			s += fmt.Sprintf("  %s waits for its command, which runs %s\n", l.name(), l.On.name())
		}
	}
	return s
}

func objectName(kind shape.Kind, name string) string {
	return text.Name(string(kind)) + " " + text.Name(name)
}

// name prefers the PID, which is what a person can act on.
func (w Who) name() string {
	if w.PID == 0 {
		return fmt.Sprintf("peer %d", w.ID)
	}
	return fmt.Sprintf("PID %d", w.PID)
}

// names lists a few peers, and counts the rest.
func names(peers []Who) string {
	const most = 8
	var list []string
	for _, p := range peers[:min(len(peers), most)] {
		list = append(list, p.name())
	}
	if len(peers) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(list, ", "), len(peers)-most)
	}
	return strings.Join(list, ", ")
}

func (w Who) inTrouble() bool { return w.State == Stopped || w.State == Ending || w.State == Dead }

func (w Who) nameAndTrouble() string {
	if w.inTrouble() {
		return fmt.Sprintf("%s (%s)", w.name(), w.State)
	}
	return w.name()
}

func (r *Report) warnings() string {
	var b strings.Builder
	for _, o := range r.Objects {
		for _, h := range o.Holders {
			if h.inTrouble() {
				warn(&b, h, objectName(o.Kind, o.Name), len(o.Waiters))
			}
		}
		warnOfKeys(&b, o)
		warnOfSubscribers(&b, o)
	}
	warnOfConnections(&b, r.Connections)
	if r.Outside > 0 {
		fmt.Fprintf(&b, "Warning: one job waits for room for a peer, and %d more outside the segment\n", r.Outside)
	}
	return b.String()
}

func warn(w io.Writer, h Holder, held string, waiting int) {
	role := string(h.Role)
	if h.Role == RoleInternal {
		role = "holder of the internal lock"
	}
	fmt.Fprintf(w, "Warning: %s, %s of %s, is %s", h.name(), role, held, h.State)
	if waiting > 0 {
		fmt.Fprintf(w, " (%d waiting)", waiting)
	}
	if h.State == Ending {
		fmt.Fprint(w, ": processes that it started still keep what it holds")
	}
	fmt.Fprintln(w)
}

func (r *Report) peerTable() string {
	if len(r.Peers) == 0 {
		return "No peers.\n"
	}
	var t text.Table
	t.Row("PEER", "PID", "STATE", "COMMAND")
	for _, p := range r.Peers {
		pid := "-"
		if p.PID != 0 {
			pid = strconv.Itoa(p.PID)
		}
		if p.InnerPID != 0 {
			pid += fmt.Sprintf(" (%d inside)", p.InnerPID)
		}
		t.Row(fmt.Sprint(p.ID), pid, string(p.State), p.Command)
	}
	return t.String()
}

// unrecorded names the peers that may have objects open without being listed there.
func (r *Report) unrecorded() (notes string) {
	peers := map[Records][]Who{}
	for _, p := range slices.Concat(r.Peers, r.bystanders) {
		peers[p.Records] = append(peers[p.Records], p.Who)
	}
	if elders := peers[RecordsNone]; elders != nil {
		notes += fmt.Sprintf("Note: %s may have any object open: an earlier release records no openings\n", names(elders))
	}
	if crowded := peers[RecordsSome]; crowded != nil {
		notes += fmt.Sprintf("Note: %s may have any lasting object open: there was no room to record which\n", names(crowded))
	}
	return notes
}

func (r *Report) objectTable() string {
	if len(r.Objects) == 0 {
		return "No objects.\n"
	}
	var t text.Table
	t.Row("OBJECT", "KIND", "STATE")
	for _, o := range r.Objects {
		t.Row(text.Name(o.Name), text.Name(string(o.Kind)), o.State.String())
		if use := o.use(); use != "" {
			t.Row("", "", use)
		}
		topicRows(&t, o)
		crowdRows(&t, "", o.Holders, o.Waiters)
		keyRows(&t, o.Keys)
		if o.Outside > 0 {
			t.Row("", "", fmt.Sprintf("and %d more outside the segment", o.Outside))
		}
	}
	return t.String()
}

func (o Object) use() string {
	var parts []string
	if o.Temporary {
		parts = append(parts, "temporary")
	}
	if len(o.Users) > 0 {
		parts = append(parts, "open in "+names(o.Users))
	}
	return strings.Join(parts, ", ")
}

func crowdRows(t *text.Table, indent string, holders []Holder, waiters []Waiter) {
	for _, h := range holders {
		t.Row("", "", fmt.Sprintf("%s%s: %s", indent, h.Role, h.nameAndTrouble())+remark(h.Count > 1, fmt.Sprintf("holding %d", h.Count)))
	}
	for i, w := range waiters {
		t.Row("", "", fmt.Sprintf("%swaiter %d: %s, %s for %s", indent, i+1, w.nameAndTrouble(), text.Seconds(w.Seconds), w.want()))
	}
}

var wantPhrases = map[Want]string{
	WantLock: "the lock", WantReaders: "the readers to leave", WantPermits: "permits", WantWake: "a wake-up",
	WantCompletion: "a completion", WantRound: "the round", WantTick: "a tick", WantData: "data", WantRoom: "room",
	WantConnection: "a connection", WantSubscribers: "subscribers",
}

func (w Waiter) want() string {
	phrase := wantPhrases[w.For]
	if w.For == WantPermits && w.Key != nil {
		return fmt.Sprintf("%s (%d)", phrase, *w.Key)
	}
	if w.For == WantWake && w.Exclusive {
		phrase += ", exclusive"
	}
	if w.For == WantWake && w.Key != nil {
		phrase += fmt.Sprintf(", key %#x", *w.Key)
	}
	return phrase
}
