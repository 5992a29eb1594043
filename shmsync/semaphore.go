package shmsync

import (
	"context"
	"io/fs"
	"math"
	"sync"
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/futex"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/race"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/sleep"
)

// Semaphore is a fixed number of permits, which peers borrow and give back. A dead peer's come back by
// themselves. A waiting request holds up later ones, so a large one does not starve.
//
// Only the peer that acquired a permit can release it. For a count that one peer
// raises and another lowers, use a [Completion].
type Semaphore struct {
	_       [0]sync.Mutex // go vet reports a copy
	race    race.Sync
	shared  *shape.Semaphore
	own     account
	permits int64
	gate    gate
	object  shape.Object
}

// A shared count of free permits could not be repaired, and its cache line would move at every
// call. Instead a peer leases permits at the gate, and takes and releases within its lease:
//
//	taker                   the gate's holder, when it is short of permits
//	T1  add to its account  G1  set every Lease to zero
//	T2  load Lease          G2  load every account
//
// T1 and G1 are fences, so the taker sees that its lease has ended and backs out, or G2 counts it.

// tenure is the least time for which a lease runs. Moving one costs about as much as fifty uses of it.
const tenure = 4 * time.Microsecond

// OpenSemaphore returns the semaphore with a name, and creates it with all its permits
// free if need be. If it exists with another number of permits, that is [waitq.ErrMismatch].
// One with no permits admits nobody.
func OpenSemaphore(s *waitq.Segment, name string, permits int64) (*Semaphore, error) {
	o := shape.Object{Segment: s, Kind: shape.KindSemaphore, Name: name}
	if permits < 0 {
		return nil, o.Errorf("%w: %d permits is a negative number", fs.ErrInvalid, permits)
	}
	shared, err := shape.Open(o, func(fresh *shape.Semaphore) { fresh.Permits = permits })
	if err != nil {
		return nil, err
	}
	if has := shared.Permits; has != permits {
		return nil, o.Refuse(fault.Mismatchf("it has %d permits, not %d", has, permits))
	}
	sem := &Semaphore{race: race.For(name), shared: shared, permits: permits, object: o}
	sem.own.open(s.Self(), &shared.Holders, &shared.Gate)
	if sem.gate, err = bindGate(s, &shared.Gate, &shared.Drain, &shared.Holders); err != nil {
		return nil, o.Undo(err)
	}
	return sem, nil
}

// Acquire waits for n permits and takes them together. Asking for more than the semaphore has is [fs.ErrInvalid].
// If ctx ends while it waits, it takes nothing, even if the permits have come since.
func (s *Semaphore) Acquire(ctx context.Context, n int64) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	// This is takeLeased for one permit, spelled out to save three calls.
	if own := s.own.Account; n == 1 && own.Held.Load() < own.Lease.Load() {
		if !s.own.burst.Queued() && s.own.takeFirst() { // T1
			killpoint.At("semaphore/counted-one")
			s.race.Acquire()
			if own.Held.Load() < own.Lease.Load() && s.object.Err() == nil { // T2
				return nil
			}
			s.Release(1)
		}
	}
	return s.acquireSlow(ctx, n)
}

func (s *Semaphore) acquireSlow(ctx context.Context, n int64) error {
	if n > s.permits {
		return s.object.Errorf("%w: %d permits were asked for, and it has %d", fs.ErrInvalid, n, s.permits)
	}
	if n <= 0 {
		return s.takeNone(n)
	}
	if s.takeLeased(n) {
		return nil
	}
	s.respectTenure(n)
	if err := s.gate.lock.Lock(ctx); err != nil {
		return err
	}
	defer s.gate.lock.Unlock()
	taken := false
	err := s.gate.await(ctx, func() bool { taken = s.lease(n); return taken }, waitq.Key(uint64(n)))
	switch {
	case !taken:
	case err == nil || s.object.Err() != nil:
		return nil
	default:
		s.Release(n)
	}
	return err
}

// respectTenure lets a new lease run for a while, if n permits cannot be had without it.
func (s *Semaphore) respectTenure(n int64) {
	left := clock.Time(s.shared.Leased.Load()).Add(min(tenure, s.object.SpinLimit())).Sub(clock.Now())
	if left <= 0 || left > tenure || s.unclaimed(s.own.Account)-s.own.Total() >= n {
		return
	}
	// Leases move this often only while permits are short, perhaps because a holder needs this very CPU.
	if s.Available() < n {
		futex.Yield()
	} else {
		sleep.Pause(left)
	}
}

// TryAcquire takes n permits if they are free and no earlier request is waiting for permits.
// Like [Mutex.TryLock], it does not overtake a waiter without limit.
func (s *Semaphore) TryAcquire(n int64) bool {
	if s.takeLeased(n) {
		return true
	}
	if n <= 0 {
		return s.takeNone(n) == nil
	}
	hopeless := func() bool { return s.Available() < n }
	if hopeless() || !s.gate.tryEnter(hopeless) {
		return false
	}
	defer s.gate.lock.Unlock()
	return s.lease(n)
}

func (s *Semaphore) takeNone(n int64) error {
	if n < 0 {
		s.object.Misuse("a negative number of permits")
	}
	return s.object.Err()
}

// takeLeased is take for a newcomer, who must not overtake the line at the gate for long.
func (s *Semaphore) takeLeased(n int64) bool {
	return n > 0 && n <= s.own.Room() && (!s.own.burst.Queued() || s.own.burst.Overtake()) && s.take(n)
}

// take takes n permits out of this peer's lease (T1).
func (s *Semaphore) take(n int64) bool {
	for held := s.own.Held.Load(); n > 0 && held <= math.MaxInt64-n && n <= s.own.Room(); held = s.own.Held.Load() {
		if n == 1 && s.own.takeFirst() || s.own.Held.CompareAndSwap(held, held+n) {
			return s.confirm(n)
		}
	}
	return false
}

// confirm is T2. It backs out if the lease has ended.
func (s *Semaphore) confirm(n int64) bool {
	killpoint.At("semaphore/counted")
	s.race.Acquire()
	if s.own.Room() >= 0 && s.object.Err() == nil {
		return true
	}
	s.Release(n)
	return false
}

// lease takes n permits if they are free, ending other leases if it must. The caller holds the gate.
func (s *Semaphore) lease(n int64) bool {
	for s.object.Err() == nil {
		held := s.own.Total()
		if s.unclaimed(s.own.Account)-held < n {
			s.endLeases()
			if held = s.own.Total(); s.unclaimed(s.own.Account)-held < n {
				return false
			}
		}
		s.shared.Leased.Store(int64(clock.Now()))
		s.own.Lease.Store(held + n)
		killpoint.At("semaphore/leased")
		if s.take(n) { // unless another goroutine of this peer was quicker
			s.own.burst.Begin()
			return true
		}
	}
	return false
}

// unclaimed returns the permits that no live peer but own's holds or has leased (G2).
func (s *Semaphore) unclaimed(own *shape.Account) int64 {
	left := s.permits
	for owner, a := range s.shared.Holders.All() {
		if claim := max(a.Lease.Load(), a.Total()); claim > 0 && a != own && s.object.Alive(owner) {
			left -= min(claim, left)
		}
	}
	return left
}

// endLeases is G1.
func (s *Semaphore) endLeases() {
	for _, a := range s.shared.Holders.All() {
		if a.Lease.Load() != 0 {
			a.Lease.Store(0)
			killpoint.At("semaphore/lease-ended")
		}
	}
}

// Release gives back n permits. It panics unless this peer holds as many.
func (s *Semaphore) Release(n int64) {
	s.race.Release()
	if n == 1 && !s.own.burst.Timing() && s.own.onlyFirst() { // give, spelled out to save a call
		s.own.giveFirst()
	} else if !s.own.give(n) {
		s.object.Misuse("Release of a negative number of permits, or of more than this peer holds")
		return
	}
	killpoint.At("semaphore/released")
	if s.gate.drain.Active() {
		s.gate.drain.Wake()
	}
}

// Available returns how many permits no live peer holds. It is a snapshot, and ignores waiters. After Close it is zero.
func (s *Semaphore) Available() int64 {
	free := s.permits
	for owner, a := range s.shared.Holders.All() {
		if held := a.Total(); held > 0 && !s.object.Gone(owner) {
			free -= min(held, free)
		}
	}
	if s.object.Err() != nil {
		return 0
	}
	return free
}
