package keyring

import (
	"math"

	"github.com/waitq/waitq/internal/keys"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/txn"
)

// A claim of a peer that has gone stands in nobody's way, so this file only gets its memory back.
// One that says Writing is the mark of OwnerDied. It stays in its tree, and the table keeps it.

// Died says whether a key has that mark.
func (r *Ring) Died(k keys.Key) (died bool) {
	return r.update(k, func(t *txn.Tx) { died = r.markOf(t, k, 0) != 0 }) && died
}

// Bury takes the mark away.
func (r *Ring) Bury(k keys.Key) {
	for {
		var mark layout.Ref
		if !r.update(k, func(t *txn.Tx) { mark = r.markOf(t, k, 0) }) || mark == 0 {
			return
		}
		// It is retrieved first, so that a death from here on makes an orphan of it again.
		retrieved := r.Store.Retrieve(r.Opening, mark)
		done := r.update(k, func(t *txn.Tx) {
			if r.markOf(t, k, 0) == mark {
				k.Change(t, mark, 0)
			}
		})
		killpoint.At("key/buried")
		if retrieved || r.Store.Retrieve(r.Opening, mark) {
			r.dispose(mark)
		}
		if !done {
			return
		}
	}
}

// ReapAll clears away every claim that has lost its peer.
func (r *Ring) ReapAll() { r.reap(math.MaxInt) }

func (r *Ring) reap(most int) {
	orphanings := r.Store.Orphanings()
	for range most {
		ref := r.Store.AdoptOrphan(r.Opening)
		if ref == 0 {
			r.reaped.Store(uint64(orphanings))
			return
		}
		r.dispose(ref)
	}
}

// dispose frees another peer's claim that this one keeps, unless it is its key's only mark.
// Bury may take it out of its tree meanwhile. Each of the two looks at the other's work after its own.
func (r *Ring) dispose(ref layout.Ref) {
	for {
		k, err := keys.KeyOf(r.Store.Mem(), r.Table, ref)
		if r.Store.Report(err); err != nil {
			return
		}
		stakeOf := func(t *txn.Tx) (stake layout.Stake) {
			k.Each(t, func(c keys.Claim) bool {
				if c.Ref == ref {
					stake = c.Stake
				}
				return stake == 0
			})
			return stake
		}
		var marks bool
		done := r.update(k, func(t *txn.Tx) {
			stake := stakeOf(t)
			if marks = stake&layout.Writing != 0 && r.markOf(t, k, ref) == 0; !marks && stake != 0 {
				k.Change(t, ref, 0)
			}
		})
		killpoint.At("key/reaped")
		if !done { // it stays this peer's, until that goes
			return
		}
		if !marks {
			r.Store.Discard(r.Opening, ref)
			return
		}
		r.Store.Entrust(r.Opening, ref)
		if r.update(k, func(t *txn.Tx) { marks = stakeOf(t) != 0 }); marks || !r.Store.Retrieve(r.Opening, ref) {
			return
		}
	}
}
