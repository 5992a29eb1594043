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

// takeFirst counts one unit in First, if that is empty. It is then a fence.
func (a *account) takeFirst() bool {
	first := &a.First
	return first.Load() == 0 && first.CompareAndSwap(0, 1)
}

// takeOne counts one unit, and is a fence.
func (a *account) takeOne() {
	if !a.takeFirst() {
		a.Held.Add(1)
	}
}

// onlyFirst says whether the caller, who has one unit, may give it back with giveFirst alone.
func (a *account) onlyFirst() bool {
	shared := a.Account
	return a.light.On() && shared.Held.Load() == 0 && shared.First.Load() != 0
}

// giveFirst has no fence: see [gate.await].
func (a *account) giveFirst() { a.First.Put(0) }

// give gives back n units. It returns false, and changes nothing, if the peer holds fewer.
func (a *account) give(n int64) bool {
	if n == 1 && a.onlyFirst() {
		a.giveFirst()
	} else if n < 0 || !a.giveFenced(n) {
		return false
	}
	if a.burst.Timing() && a.Total() == 0 {
		a.burst.Gave()
	}
	return true
}

func (a *account) giveFenced(n int64) bool {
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
