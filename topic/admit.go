package topic

import (
	"math"

	"github.com/waitq/waitq/asm"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/shape"
)

// This file decides whether a message may go in, and place.go where. Only the log's limit guards any data: if the sums of
// bytes are wrong, a publisher waits a little early, or goes on until the arena is full.

// keptCells are for the claim that has waited longest. They are many, since others that are admitted together go past their quota.
const keptCells = 64

// quota is how many messages may be published beyond Cleared before a claim is refused. Beside keptCells, the other cells are for
// claims that were admitted earlier, of which there is at most one for each record. So a body that has been filled never waits.
func (t *Topic) quota() shape.Seq { return t.box.Cells - shape.Slots - keptCells }

// hasCredit is the fast path of admit: it uses an earlier look at the subscribers.
func (t *Topic) hasCredit(c *claim) bool {
	next, _, err := t.box.Next()
	need, left := c.cost, t.box.Credit.Load()-t.box.Total.Load()
	if need > t.box.PageSize { // a few of these, filled at once, would go far beyond it
		need += t.promised(c).held
	}
	return err == nil && next-t.box.Cleared.Load() < t.quota() && need <= left && left <= t.box.Budget // more is a difference that has wrapped
}

// promises are the room that other publishers have claimed, or wait for. Each is at most Budget.
type promises struct{ held, wanted, wantedEarlier shape.Words }

// promised keeps a waiter from starving: later calls leave it what it wants, so they cannot take
// each scrap as it comes free. They may use the rest, so one that is stopped holds up only those bytes.
func (t *Topic) promised(c *claim) (p promises) {
	most, since := t.box.Budget, c.since
	if since == 0 {
		since = math.MaxUint64
	}
	for h := range t.holds(&t.box.Claims) {
		switch size, want := min(h.Fields.Size.Load(), most), min(h.Fields.Want.Load(), most); {
		case h == c.hold:
		case size != 0:
			p.held = min(p.held+size, most)
		default:
			if p.wanted = min(p.wanted+want, most/2); h.Fields.Since.Load() < since {
				p.wantedEarlier = min(p.wantedEarlier+want, most/2)
			}
		}
	}
	return p
}

// admit reads the subscribers' cursors.
func (v *survey) admit(c *claim) verdict {
	if !v.fresh {
		v.readSeats()
	}
	total := v.box.Total.Load() // before the claims, which end before they are added to it
	p, unread := v.promised(c), shape.Words(0)
	if v.passed < v.next {
		unread = v.box.Unread(v.passed, total)
	}
	if v.err != nil {
		return again
	}
	// A subscriber that has read everything holds up nobody, whatever has been promised.
	if room := int64(v.box.Budget) - int64(p.held+p.wantedEarlier+c.cost); v.passed < v.next && int64(unread) > room {
		return v.waitFor(c, func() shape.Seq { return v.box.FirstWithin(v.passed, v.next, total, shape.Words(max(room, 0))) })
	}
	v.box.Credit.Put(total - unread + v.box.Budget - p.held - p.wanted)
	killpoint.At("topic/credited")
	return v.admitToLog(c, p.wantedEarlier == 0)
}

// admitToLog makes old messages give way if the log is full. first says that no claim has waited longer.
func (v *survey) admitToLog(c *claim, first bool) verdict {
	cleared := v.box.Cleared.Load()
	if v.next < cleared+v.quota() {
		return granted
	}
	least := v.next - v.quota() + 1 // the messages below this must give way
	if cleared < v.passed {
		v.evict(min(least+v.quota()/shape.BudgetPages, v.passed))
		return again
	}
	if first {
		least -= min(least, keptCells)
	}
	if least <= cleared {
		c.favoured = true
		return granted
	}
	return v.waitFor(c, func() shape.Seq { return least })
}

// waitFor is for a claim that must wait until the slowest subscriber reaches a message.
func (v *survey) waitFor(c *claim, message func() shape.Seq) verdict {
	if c.queued && !v.alarm(message()) {
		return again
	}
	// If more has given way, the envelopes that were read may have been overwritten.
	if asm.Fence(); v.box.Cleared.Load() > v.passed {
		return again
	}
	return behind
}
