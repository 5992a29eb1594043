package shmsync

import (
	"context"
	"errors"
	"io/fs"
	"runtime"
	"sync"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/race"
	"github.com/waitq/waitq/internal/shape"
)

// ErrBroken means that a [Barrier]'s parties will not all arrive: a member has gone, a waiter gave up, or Reset was called.
var ErrBroken = errors.New("the barrier is broken")

// Barrier holds its callers until enough of them have arrived, round after round.
//
// A peer is a member from [Barrier.Join] or its first Wait until [Barrier.Leave]. If a member
// dies or closes, or a waiter gives up, the round's other waiters and later ones get [ErrBroken]
// until [Barrier.Reset]. A round in which all have arrived succeeds for all.
type Barrier struct {
	_       [0]sync.Mutex // go vet reports a copy
	race    race.Sync
	shared  *shape.Barrier
	member  *shape.PeerWord
	parties shape.Phase
	queue   *waitq.Queue
	object  shape.Object
}

// Arriving, filling, breaking and resetting are each one compare-and-swap of [shape.Phase], so all of a
// round's waiters read the same outcome. Whoever breaks the barrier for a member that has gone loads the
// phase before it looks at the members: if a Reset has forgotten that member since, the swap fails.

// OpenBarrier returns the barrier with a name, and creates it if need be. A round takes parties calls of
// Wait, from 1 to 1,048,575, and a peer may make several. If it exists with other parties, that is [waitq.ErrMismatch].
func OpenBarrier(s *waitq.Segment, name string, parties int) (*Barrier, error) {
	o := shape.Object{Segment: s, Kind: shape.KindBarrier, Name: name}
	if parties < 1 || parties > int(shape.PhaseArrived) {
		return nil, o.Errorf("%w: %d parties is outside 1 to %d", fs.ErrInvalid, parties, shape.PhaseArrived)
	}
	shared, err := shape.Open(o, func(fresh *shape.Barrier) { fresh.Parties = int64(parties) })
	if err != nil {
		return nil, err
	}
	if has := shared.Parties; has != int64(parties) {
		return nil, o.Refuse(fault.Mismatchf("it has %d parties, not %d", has, parties))
	}
	queue, err := s.Bind(&shared.Head)
	if err != nil {
		return nil, o.Undo(err)
	}
	member := &shared.Members[s.Self().Slot()]
	return &Barrier{race: race.For(name), shared: shared, member: member, parties: shape.Phase(parties), queue: queue, object: o}, nil
}

// Join makes this peer a member, so that its death breaks the barrier even before its first Wait.
func (b *Barrier) Join() error {
	for self := b.object.Self(); b.member.Load() != self; {
		phase, last := b.shared.Phase.Load(), b.member.Load()
		// If the slot's last peer went as a member, this is the only trace of that.
		if last == 0 || last != self && b.breakAt(phase) {
			b.shared.Used.Cover(self)
			b.member.CompareAndSwap(last, self)
			killpoint.At("barrier/joined")
		}
	}
	return b.object.Err()
}

// Leave ends this peer's membership, so that it can close without breaking the barrier. It does not lower parties.
func (b *Barrier) Leave() {
	b.member.CompareAndSwap(b.object.Self(), 0)
	killpoint.At("barrier/left")
	runtime.KeepAlive(b)
}

// Wait arrives, and waits for the other parties. One caller in each round is told that it is the leader.
// If ctx ends the wait, that breaks the barrier; one that is already done does not.
func (b *Barrier) Wait(ctx context.Context) (leader bool, err error) {
	if err := ctx.Err(); err != nil {
		return false, err
	}
	if err := b.Join(); err != nil {
		return false, err
	}
	b.race.Release()
	for {
		phase := b.sound()
		next, last := phase+1, phase&shape.PhaseArrived+1 >= b.parties
		if last {
			next = phase.NextRound()
		}
		switch {
		case phase&shape.PhaseBroken != 0:
			return false, b.object.Errorf("%w", ErrBroken)
		case !b.shared.Phase.CompareAndSwap(phase, next):
		case last:
			killpoint.At("barrier/filled")
			b.wake()
			b.race.Acquire()
			err := b.object.Err()
			return err == nil, err
		default:
			killpoint.At("barrier/arrived")
			return false, b.await(ctx, phase)
		}
	}
}

// await waits for the end of the round in which the caller arrived.
func (b *Barrier) await(ctx context.Context, arrived shape.Phase) error {
	over := func(phase shape.Phase) bool { return phase&^shape.PhaseArrived != arrived&^shape.PhaseArrived }
	err := b.queue.Wait(ctx, func() bool {
		// The arrival has looked at every member. The next look can wait until this is queued, which comes before any sleep.
		if !over(b.shared.Phase.Load()) && b.queue.Active() {
			b.sound()
		}
		// The phase comes last, because Join breaks the barrier and then hides the member that has gone.
		return over(b.shared.Phase.Load())
	}, waitq.WatchExits())
	phase := b.shared.Phase.Load()
	for ; err != nil && !over(phase); phase = b.shared.Phase.Load() {
		if b.breakAt(phase) {
			b.wake()
			return err
		}
	}
	// Later rounds may have come and gone. This one filled if its era saw the next.
	if phase&shape.PhaseEra != arrived&shape.PhaseEra {
		phase = b.shared.Ending(arrived).Load()
	}
	if phase&shape.PhaseEra != arrived&shape.PhaseEra || phase&shape.PhaseRound == arrived&shape.PhaseRound {
		return b.object.Errorf("%w", ErrBroken)
	}
	b.race.Acquire()
	return b.object.Err()
}

// sound returns the phase, having broken the barrier if a member has gone. It wakes
// nobody, because an exit has already made every waiter test again.
func (b *Barrier) sound() shape.Phase {
	for {
		phase := b.shared.Phase.Load()
		killpoint.At("barrier/looking")
		if phase&shape.PhaseBroken != 0 || !b.memberGone() {
			return phase
		}
		b.breakAt(phase)
	}
}

func (b *Barrier) memberGone() bool {
	for slot := range b.shared.Used.Len() {
		if b.gone(slot) != 0 {
			return true
		}
	}
	return false
}

// gone returns the slot's member if that is not alive. It looks twice, since the member may just have left and closed.
func (b *Barrier) gone(slot int) waitq.PeerID {
	member := &b.shared.Members[slot]
	if id := member.Load(); id != 0 && !b.object.Alive(id) && member.Load() == id {
		return id
	}
	return 0
}

// breakAt breaks the barrier, unless it has moved on from phase.
func (b *Barrier) breakAt(phase shape.Phase) bool {
	defer killpoint.At("barrier/broken")
	return b.shared.Phase.CompareAndSwap(phase, phase|shape.PhaseBroken)
}

func (b *Barrier) wake() {
	if b.queue.Active() {
		b.queue.WakeAll()
	}
}

// Reset fails those who are waiting, forgets the members that have gone, and makes the
// barrier usable again. Have one peer call it, while the others are not yet back in Wait.
func (b *Barrier) Reset() {
	defer b.wake()
	// Breaking it first holds the phase still. Any number of peers may then race through the rest.
	last := b.shared.Phase.Load()
	for !b.breakAt(last) {
		last = b.shared.Phase.Load()
	}
	last |= shape.PhaseBroken
	current := func() bool { return b.shared.Phase.Load() == last }
	for slot := range b.shared.Used.Len() {
		if id := b.gone(slot); id != 0 && current() {
			b.shared.Members[slot].CompareAndSwap(id, 0)
			killpoint.At("barrier/forgot")
		}
	}
	if older := b.shared.Ending(last).Load(); current() {
		b.shared.Ending(last).CompareAndSwap(older, last)
		killpoint.At("barrier/ended")
	}
	b.shared.Phase.CompareAndSwap(last, last.NextEra())
	killpoint.At("barrier/reset")
}
