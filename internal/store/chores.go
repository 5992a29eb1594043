package store

import (
	"cmp"
	"sync"
	"sync/atomic"
	"time"

	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/directory"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/liveness"
	"github.com/waitq/waitq/internal/roll"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/txn"
	"github.com/waitq/waitq/internal/verify"
)

// This file frees what nobody is waiting to have freed. The segment says what is due, so whatever
// one peer leaves undone the next does: when it opens, closes, deletes, runs out of room or sees a death.

const (
	// choreRest keeps a chore that cannot be done yet from slowing every Delete.
	choreRest = 100 * time.Millisecond
	// A chore that another peer was in the way of is tried again after that rest, and then after ever longer ones up to this.
	longestRest = 32 * choreRest
)

type chores struct {
	mu    sync.Mutex   // held while doing them
	again bool         // a timer will
	asked atomic.Bool  // a goroutine is about to
	next  atomic.Int64 // the clock.Time at which a Delete may

	deferred atomic.Bool // the last temporary object that this peer deleted went to limbo
}

// Tidy does what is due.
func (s *Store) Tidy() { s.Report(s.tidy()) }

// TidySoon is Tidy on another goroutine.
func (s *Store) TidySoon() {
	if s.chores.asked.CompareAndSwap(false, true) {
		go func() {
			s.chores.mu.Lock()
			defer s.chores.mu.Unlock()
			s.chores.asked.Store(false)
			s.Report(s.doChores(choreRest))
		}()
	}
}

func (s *Store) tidyNowAndThen() (tidied bool) {
	now := clock.Now()
	if tidied = int64(now) >= s.chores.next.Load(); tidied {
		s.chores.next.Store(int64(now.Add(choreRest)))
		s.Tidy()
	}
	return tidied
}

func (s *Store) tidy() error {
	s.chores.mu.Lock()
	defer s.chores.mu.Unlock()
	return s.doChores(choreRest)
}

// agenda says which chores are due.
type agenda struct{ review, limbo, imports, cull, sweep bool }

func (s *Store) agenda() (a agenda, err error) {
	err = s.heap.Update(func(t *txn.Tx) {
		a.review = t.Get(&s.books.Departed) != t.Get(&s.books.Reviewed)
		a.limbo = s.annexes().First(t, uint32(layout.Limbo)) != 0
		a.imports = t.Ref(&s.books.Import) != layout.AllImported
	})
	a.cull, a.sweep = s.books.Idle.Load() != layout.No, s.books.Swept.Load() != s.books.Spills.Load()+1
	return a, err
}

// doChores needs their mutex. If some are left, it comes back after a rest.
func (s *Store) doChores(rest time.Duration) error {
	if err := cmp.Or(s.heap.Ended(), s.settleAll()); err != nil || !s.mem.Header.Sealed() {
		return err
	}
	a, err := s.agenda()
	if err != nil || a == (agenda{}) {
		return err
	}
	err = s.enrol()
	imported := !a.imports || err == nil && s.resumeImport()
	for _, chore := range [...]struct {
		due bool
		do  func() error
	}{{a.review, s.review}, {a.limbo, s.emptyLimbo}, {a.cull, s.cull}, {a.sweep && imported, s.sweep}} {
		if chore.due && err == nil {
			err = chore.do()
		}
	}
	if err == nil {
		a, err = s.agenda()
	}
	if err == nil && a != (agenda{}) && rest <= longestRest && !s.chores.again && !s.view.Closed() && !clock.Bubbled() {
		s.chores.again = true
		clock.AfterFunc(rest, func() {
			s.chores.mu.Lock()
			defer s.chores.mu.Unlock()
			s.chores.again = false
			s.Report(s.doChores(2 * rest))
		})
	}
	return err
}

// review deletes the temporary objects whose last users have gone.
func (s *Store) review() error {
	var departed uint32
	err := s.heap.Update(func(t *txn.Tx) { departed = t.Get(&s.books.Departed) })
	for i := range s.books.Temporaries {
		tree := txn.Tree{Root: &s.books.Temporaries[i]}
		for from := txn.Key(1); from != 0 && err == nil; {
			var k txn.Key
			var doomed layout.Ref
			err = s.heap.Update(func(t *txn.Tx) {
				if k, doomed = tree.Ceiling(t, from), 0; k != 0 && !directory.Used(t, txn.At[layout.Record](t, k.Ref()).Object) {
					doomed = s.doom(t, directory.Place{Record: k, Tree: tree})
				}
			})
			if from = 0; k != 0 {
				from = k + 1
			}
			if err == nil && doomed != 0 {
				s.dismantle(doomed)
			}
		}
	}
	if err != nil {
		return err
	}
	return s.heap.Update(func(t *txn.Tx) {
		if int32(departed-t.Get(&s.books.Reviewed)) > 0 || departed == t.Get(&s.books.Departed) {
			t.Set(&s.books.Reviewed, departed)
		}
	})
}

func (s *Store) emptyLimbo() error {
	for {
		var k txn.Key
		err := s.heap.Update(func(t *txn.Tx) {
			if k = s.annexes().First(t, uint32(layout.Limbo)); k != 0 {
				s.pass(t, k, s.keeper())
			}
		})
		if err != nil || k == 0 || !s.dismantle(k.Ref()) {
			return err
		}
	}
}

// asJanitor runs a chore that has memory outside the books, unless another peer is doing one.
func (s *Store) asJanitor(chore func() error) error {
	if !s.heap.TryLock(&s.books.Janitor) {
		return nil
	}
	defer s.books.Janitor.Store(0)
	defer s.heap.Loosen()()
	return chore()
}

// reclaim frees memory that only the janitor knows of, once nobody can be visiting it. Or else it leaves that to a sweep.
func (s *Store) reclaim(extents []shm.Extent, doubtful bool) (err error) {
	if len(extents) > 0 && !s.visitors.await(s, layout.AllVisits) {
		s.heap.Spill()
		return nil
	}
	for _, e := range extents {
		hand := s.hand(smallHand)
		err = hand.Recover(e, doubtful)
		if hand.Unlock(); err != nil {
			s.heap.Spill()
			break
		}
		killpoint.At("chore/reclaimed")
	}
	return err
}

// cull frees the blocks of entries that a crowd has left.
func (s *Store) cull() error {
	return s.asJanitor(func() error {
		s.books.Idle.Store(layout.No)
		s.life().Badge().Set(layout.Crowded) // if it dies, it leaves those that it has adopted
		refs, err := arena.Cull(s.mem, s.view.Self, s.hintedBlocks)
		if err == nil && len(refs) > 0 {
			err = roll.Purge(s.mem, 0)
		}
		if err != nil {
			s.heap.Spill()
			return err
		}
		return s.reclaim(runsOfBlocks(refs), false)
	})
}

// disownBlocks lets a closed peer cull its own crowd's blocks, since no other peer stirs for a Close.
func (s *Store) disownBlocks() error {
	if !s.mem.Header.Sealed() || s.life().Badge().Load()&layout.Crowded == 0 {
		return nil
	}
	s.life().Busy().Store(0)
	s.view.BeginVisit()
	defer s.view.EndVisit()
	if err := roll.Purge(s.mem, s.view.Self); err != nil { // to another peer that culls them, this one is still alive
		return err
	}
	defer s.books.Idle.Store(layout.Yes)
	return arena.Blocks(s.mem, func(b *layout.Block) {
		if b.Owner.Load() == s.view.Self {
			arena.Disown(b, s.view.Self)
		}
	})
}

// runsOfBlocks joins neighbours, which the list has newest first, so that their pages go back together.
func runsOfBlocks(refs []layout.Ref) (runs []shm.Extent) {
	size := shm.SizeOf[layout.Block]()
	for _, ref := range refs {
		if last := len(runs) - 1; last >= 0 && ref.Offset()+size == runs[last].At {
			runs[last] = shm.Extent{At: ref.Offset(), Size: runs[last].Size + size}
		} else {
			runs = append(runs, shm.Extent{At: ref.Offset(), Size: size})
		}
	}
	return runs
}

func (s *Store) hintedBlocks() map[layout.Ref]bool {
	hinted := map[layout.Ref]bool{}
	for slot := range layout.MaxPeers {
		if !liveness.HasCard(s.mem.Header, slot) {
			continue
		}
		if card, err := liveness.Card(s.mem, layout.NewPeerID(0, slot)); err == nil {
			hinted[card.Block.Load()] = true
		}
	}
	return hinted
}

// sweep frees what nothing accounts for: what earlier releases lost, and what a peer had loose when it died.
// It needs the heap to keep still while it looks, and otherwise stays due.
func (s *Store) sweep() error {
	return s.asJanitor(func() error {
		spills := s.books.Spills.Load()
		if err := roll.Purge(s.mem, 0); err != nil { // some may be blocks, from a cull that was cut short
			return err
		}
		gaps, sure, err := verify.Gaps(s.mem)
		if !sure {
			return err
		}
		s.books.Culls.Add(1) // a peer may have noted one of those while it was being unlinked
		if err = s.reclaim(gaps, true); err == nil {
			s.books.Swept.Store(spills + 1)
		}
		return err
	})
}
