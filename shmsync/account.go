package shmsync

import (
	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/burst"
	"github.com/waitq/waitq/internal/fence"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/shape"
)

// account is this peer's count of read locks or permits. One unit has a word of its own, First, and
// is given back last. So whoever gives it back has all that the peer holds, and needs no atomic swap.
type account struct {
	*shape.Account
	light  fence.Light
	notice *fence.Notice
	burst  burst.Burst // units that it takes while others are at the gate
}

func (a *account) open(self waitq.PeerID, ledger *shape.Ledger, gate *waitq.Head) {
	a.Account, a.notice = ledger.Enrol(self), &ledger.Light
	a.burst.Watch(shape.LineOf(gate))
}

// gave comes after a release, while the burst is timing.
func (a *account) gave() {
	if a.Total() == 0 {
		a.burst.Gave()
	}
}

// takeFirst counts one unit in First, if that is empty. It is then a fence.
func (a *account) takeFirst() bool { return a.First.Load() == 0 && a.First.CompareAndSwap(0, 1) }

// onlyFirst says whether the caller, who has one unit, may give it back with giveFirst alone.
func (a *account) onlyFirst() bool { return a.Held.Load() == 0 && a.First.Load() != 0 && a.light.On() }

// giveFirst has no fence: see [gate.await].
func (a *account) giveFirst() { a.First.Put(0) }

// give gives back n units, and is a fence. It returns false, and changes nothing, if the peer holds fewer.
func (a *account) give(n int64) bool {
	for {
		switch held := a.Held.Load(); {
		case n <= held:
			if a.Held.CompareAndSwap(held, held-n) {
				return true
			}
		case n-held > 1 || a.First.Load() == 0:
			return false
		case held == 0 || a.Held.CompareAndSwap(held, 0):
			killpoint.At("account/last-unit")
			a.light.Count(a.notice)
			a.First.Store(0)
			return true
		}
	}
}
