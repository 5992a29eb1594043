// Package keyring is one peer's claims in a lock table: it takes and gives up keys without waiting, and clears away the claims
// of peers that have gone. Each change is one transaction on the key's shelf, so peers that use other shelves share nothing.
package keyring

import (
	"slices"
	"sync/atomic"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/keys"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/store"
	"github.com/waitq/waitq/internal/txn"
)

const (
	// mostSpares is how many unused claims a peer keeps, so that most locks need nothing of the heap.
	mostSpares = 16
	// reapBatch is how many dead peers' claims one lock clears away.
	reapBatch = 32
)

// Ring is safe for concurrent use.
type Ring struct {
	Store   *store.Store
	Opening *store.Opening

	Table  *layout.LockTable
	header *layout.Header
	self   layout.PeerID
	reaped atomic.Uint64 // the store's Orphanings, when there was last no orphan

	writer *txn.Writer
	spares []spare // the writer's mutex guards them
}

type spare struct {
	ref   layout.Ref
	blank keys.Blank
}

// New returns the ring for a table that the peer has open.
func New(s *store.Store, o *store.Opening, table *layout.LockTable, self waitq.PeerID) *Ring {
	return &Ring{
		Store: s, Opening: o, Table: table, header: s.Mem().Header, self: layout.PeerID(self),
		writer: s.Writer(), spares: make([]spare, 0, mostSpares+1),
	}
}

// Key returns a key of the table.
func (r *Ring) Key(text string) keys.Key { return keys.In(r.Table, text) }

func (r *Ring) update(k keys.Key, body func(*txn.Tx)) (done bool) {
	r.writer.Lock()
	err := r.writer.Run(&k.Shelf.Revision, body)
	r.writer.Unlock()
	r.Store.Report(err)
	return err == nil
}

// Take adds want to this peer's stake in a key, or else returns a live peer's claim that is in the way, a
// holder's if there is one. For a polite caller, that of a peer with calls in the key's line is in the way too.
func (r *Ring) Take(k keys.Key, want layout.Stake, polite bool) (obstacle keys.Claim, err error) {
	if uint64(r.Store.Orphanings()) != r.reaped.Load() {
		r.reap(reapBatch)
	}
	r.writer.Lock()
	for {
		var own keys.Claim
		fit := r.fit(k.Size())
		err = r.writer.Run(&k.Shelf.Revision, func(t *txn.Tx) {
			obstacle, own = keys.Claim{}, keys.Claim{}
			if fit >= 0 && k.AddFirst(t, keys.Claim{Ref: r.spares[fit].ref, Peer: r.self, Stake: want}, r.spares[fit].blank) {
				return
			}
			k.Each(t, func(c keys.Claim) bool {
				if c.Peer == r.self {
					own = c
				}
				excludes := keys.Excludes(c.Stake, want)
				if (excludes || polite && c.Stake&layout.Wanting != 0) && r.header.Alive(c.Peer) {
					obstacle = c
					return !excludes
				}
				return true
			})
			switch {
			case obstacle.Peer != 0:
			case want == layout.Reading && own.Stake&layout.Readers == layout.Readers:
				t.Fail(fault.NoSpacef("this peer has %d read locks on it", layout.Readers))
			case own.Ref != 0:
				k.Change(t, own.Ref, own.Stake+want)
			case fit >= 0:
				k.Add(t, keys.Claim{Ref: r.spares[fit].ref, Peer: r.self, Stake: want}, r.spares[fit].blank)
			}
		})
		if unclaimed := err == nil && obstacle.Peer == 0 && own.Ref == 0; !unclaimed || fit >= 0 {
			if unclaimed {
				last := len(r.spares) - 1
				r.spares[fit] = r.spares[last]
				r.spares = r.spares[:last]
			}
			r.writer.Unlock()
			killpoint.At("key/taken")
			return obstacle, err
		}
		r.writer.Unlock()
		request := shm.Request{Size: layout.Offset(k.Size()), Spare: shm.Headroom}
		if want == layout.Wanting {
			request.Spare = store.WaiterSpare
		}
		ref, blank, err := r.Store.Annex(r.Opening, request)
		if err != nil {
			return obstacle, err
		}
		r.writer.Lock()
		r.spares = append(r.spares, spare{ref, blank})
	}
}

// fit returns the index of a spare that has some bytes and not twice as many, or -1.
func (r *Ring) fit(size int) int {
	for i := len(r.spares) - 1; i >= 0; i-- {
		if has := len(r.spares[i].blank); has >= size && has < 2*size {
			return i
		}
	}
	return -1
}

// Give takes from this peer's stake in a key. It says whether that had as
// much, and whether a peer with calls in the key's line may now get further.
func (r *Ring) Give(k keys.Key, held layout.Stake) (had, wanted bool) {
	var own keys.Claim
	var blank keys.Blank
	r.writer.Lock()
	err := r.writer.Run(&k.Shelf.Revision, func(t *txn.Tx) {
		own, wanted = keys.Claim{Stake: held}, false
		if own.Ref, blank = k.RemoveOnly(t, r.self, held); own.Ref != 0 {
			had = true
			return
		}
		own.Stake = 0
		k.Each(t, func(c keys.Claim) bool {
			if wanted = wanted || c.Stake&layout.Wanting != 0; c.Peer == r.self {
				own = c
			}
			return true
		})
		if had = own.Stake&held != 0 || held == layout.Reading && own.Stake&layout.Readers != 0; had {
			k.Change(t, own.Ref, own.Stake-held)
			blank = keys.BlankAt(t, own.Ref)
		}
	})
	var surplus spare
	if had = had && err == nil; had && own.Stake == held {
		if r.spares = append(r.spares, spare{own.Ref, blank}); len(r.spares) > mostSpares {
			surplus = r.spares[0]
			r.spares = slices.Delete(r.spares, 0, 1)
		}
	}
	r.writer.Unlock()
	killpoint.At("key/given")
	if err != nil {
		r.Store.Fail(err)
	} else if surplus.ref != 0 {
		r.Store.Discard(r.Opening, surplus.ref)
	}
	return had, had && wanted && (own.Stake-held)&^layout.Wanting == 0
}

// Empty frees the spares.
func (r *Ring) Empty() {
	r.writer.Lock()
	spares := r.spares
	r.spares = nil
	r.writer.Unlock()
	for _, s := range spares {
		r.Store.Discard(r.Opening, s.ref)
	}
}

// markOf returns a claim that says Writing, of a peer that has gone, other than a given one.
func (r *Ring) markOf(t *txn.Tx, k keys.Key, except layout.Ref) (found layout.Ref) {
	k.Each(t, func(c keys.Claim) bool {
		if c.Stake&layout.Writing != 0 && c.Ref != except && !r.header.Alive(c.Peer) {
			found = c.Ref
		}
		return found == 0
	})
	return found
}

// Writer returns the live peer that has a key's write lock, or zero.
func (r *Ring) Writer(k keys.Key) (writer layout.PeerID) {
	r.update(k, func(t *txn.Tx) {
		writer = 0
		k.Each(t, func(c keys.Claim) bool {
			if c.Stake&layout.Writing != 0 && r.header.Alive(c.Peer) {
				writer = c.Peer
			}
			return writer == 0
		})
	})
	return writer
}
