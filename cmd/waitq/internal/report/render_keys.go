package report

import (
	"cmp"
	"fmt"
	"io"
	"slices"

	"github.com/waitq/waitq/cmd/waitq/internal/text"
	"github.com/waitq/waitq/internal/layout"
)

// mostKeys is how many of a table's keys the text shows.
const mostKeys = 20

func keyName(key string) string { return "key " + text.Name(key) }

// urgency puts first the keys that hold somebody up, and then those that will.
func (k *Key) urgency() int {
	urgency := 2 * len(k.Waiters)
	if slices.ContainsFunc(k.Holders, Holder.inTrouble) {
		urgency++
	}
	return urgency
}

func keyRows(t *text.Table, keys []Key) {
	ranked := make([]*Key, len(keys))
	for i := range keys {
		ranked[i] = &keys[i]
	}
	slices.SortStableFunc(ranked, func(a, b *Key) int { return cmp.Compare(b.urgency(), a.urgency()) })
	for _, k := range ranked[:min(len(ranked), mostKeys)] {
		t.Row("", "", keyName(k.Key)+": "+k.String())
		crowdRows(t, "  ", k.Holders, k.Waiters)
	}
	moreRow(t, len(keys)-mostKeys)
}

// moreRow counts what the text leaves out, if anything.
func moreRow(t *text.Table, more int) {
	if more > 0 {
		t.Row("", "", fmt.Sprintf("and %d more, which --json lists", more))
	}
}

// warnOfKeys writes one warning for each holder in trouble, however many keys that has.
func warnOfKeys(w io.Writer, o Object) {
	type trouble struct {
		Holder
		first         string
		keys, waiting int
	}
	var troubles []*trouble
	byPeer := map[layout.PeerID]*trouble{}
	for _, k := range o.Keys {
		for _, h := range k.Holders {
			if !h.inTrouble() {
				continue
			}
			t := byPeer[h.ID]
			if t == nil {
				t = &trouble{Holder: h, first: k.Key}
				byPeer[h.ID], troubles = t, append(troubles, t)
			}
			if t.keys, t.waiting = t.keys+1, t.waiting+len(k.Waiters); t.Role != h.Role {
				t.Role = RoleHolder
			}
		}
	}
	for _, t := range troubles {
		held := keyName(t.first)
		if t.keys > 1 {
			held = fmt.Sprintf("%d keys", t.keys)
		}
		warn(w, t.Holder, held+" of "+objectName(o.Kind, o.Name), t.waiting)
	}
}
