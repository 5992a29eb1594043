package report

import (
	"fmt"
	"io"

	"github.com/waitq/waitq/cmd/waitq/internal/text"
	"github.com/waitq/waitq/internal/layout"
)

// mostOfATopic is how many subscribers the text shows, and how many peers with fills or with pins.
const mostOfATopic = 20

func topicRows(t *text.Table, o Object) {
	for _, s := range o.Subscribers[:min(len(o.Subscribers), mostOfATopic)] {
		t.Row("", "", s.describe())
	}
	moreRow(t, len(o.Subscribers)-mostOfATopic)
	holdRows(t, "filling", o.Fills)
	holdRows(t, "pinning", o.Pins)
}

func (s Subscriber) describe() string {
	kind, lag := "subscriber", "up to date"
	if s.Lossy {
		kind = "lossy subscriber"
	}
	if s.Behind > 0 {
		lag = fmt.Sprintf("%s behind (%s)", text.Count(s.Behind, "message"), text.Size(uint64(s.Bytes))+remark(s.Missed > 0, fmt.Sprintf("and %d missed", s.Missed)))
	}
	return fmt.Sprintf("%s: %s, %s", kind, s.nameAndTrouble(), lag) + remark(s.Blocking, "holds up the publishers")
}

func holdRows(t *text.Table, doing string, holds []Hold) {
	for _, h := range holds[:min(len(holds), mostOfATopic)] {
		t.Row("", "", fmt.Sprintf("%s: %s, %s (%s)", doing, h.nameAndTrouble(), text.Count(h.Count, "message"), text.Size(uint64(h.Bytes))))
	}
	moreRow(t, len(holds)-mostOfATopic)
}

// warnOfSubscribers writes one warning for each peer in trouble that publishers wait for, or will.
func warnOfSubscribers(w io.Writer, o Object) {
	warned := map[layout.PeerID]bool{}
	for _, s := range o.Subscribers { // a peer's slowest comes first
		if s.Lossy || !s.inTrouble() || warned[s.ID] {
			continue
		}
		waiting := 0
		if warned[s.ID] = true; s.Blocking {
			waiting = len(o.waitingPublishers())
		}
		warn(w, Holder{Who: s.Who, Role: "subscriber"}, objectName(o.Kind, o.Name), waiting)
	}
}
