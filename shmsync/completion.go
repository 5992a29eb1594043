package shmsync

import (
	"context"
	"runtime"
	"sync"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/precedence"
	"github.com/waitq/waitq/internal/race"
	"github.com/waitq/waitq/internal/shape"
)

// Completion is Linux's completion: an event that is remembered, or the semaphore that one peer posts
// and another takes. It has no owner, so a peer's death neither completes it nor gives back what it took.
type Completion struct {
	_      [0]sync.Mutex // go vet reports a copy
	race   race.Sync
	shared *shape.Completion
	queue  precedence.Line
	object shape.Object
}

// OpenCompletion returns the completion with a name, and creates it not yet completed if need be.
func OpenCompletion(s *waitq.Segment, name string) (*Completion, error) {
	o := shape.Object{Segment: s, Kind: shape.KindCompletion, Name: name}
	shared, err := shape.Open[shape.Completion](o, nil)
	if err != nil {
		return nil, err
	}
	c := &Completion{race: race.For(name), shared: shared, object: o}
	if err := c.queue.Bind(s, precedence.Stock{Head: &shared.Head, Claim: &shared.Claim, Offer: c.offer}); err != nil {
		return nil, o.Undo(err)
	}
	return c, nil
}

// Wait waits for a [Completion.Complete] and uses it up, or for a [Completion.CompleteAll].
func (c *Completion) Wait(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	found := c.shared.Done.Load()
	if c.pass(found, precedence.Newcomer) {
		return nil
	}
	passed := false
	err := c.queue.Await(ctx, waitq.WaitOption{}, func(began clock.Time) bool { passed = c.pass(found, began); return passed })
	if !passed {
		return err
	}
	// If it passed by a CompleteAll, it may have used the wake-up of a later Complete without taking that.
	if (c.shared.Done.Load()^found)&shape.DoneEra != 0 {
		c.offer()
	}
	runtime.KeepAlive(c)
	return nil // even beside a Close: nothing would give back what it took
}

// offer wakes a waiter if a Complete is pending.
func (c *Completion) offer() {
	if c.shared.Done.Load()&shape.DonePending != 0 {
		c.queue.Wake()
	}
}

// TryWait is a Wait that passes at once, or else returns false. If the last
// Complete is kept for a waiter that has been overtaken, it waits up to 10 ms to see whether that one takes it.
func (c *Completion) TryWait() bool {
	try := func() bool { return c.pass(c.shared.Done.Load(), precedence.Newcomer) }
	return try() || precedence.Persist(c.Completed, try)
}

// pass lets through a caller that first read the word as found.
func (c *Completion) pass(found shape.Done, began clock.Time) bool {
	for {
		switch done := c.shared.Done.Load(); {
		case c.object.Err() != nil:
			return false
		case found&shape.DoneAll != 0 || done&shape.DoneEra != found&shape.DoneEra:
			// The era remembers a CompleteAll that Reset has undone.
		case !c.spare(done, began):
			return false
		case !c.shared.Done.CompareAndSwap(done, done-1):
			continue
		}
		killpoint.At("completion/passed")
		c.race.Acquire()
		return true
	}
}

// spare says whether done has a Complete that a caller may take.
func (c *Completion) spare(done shape.Done, began clock.Time) bool {
	pending := done & shape.DonePending
	return pending > 1 || pending == 1 && (!c.shared.Claim.Stands() || !c.queue.GivesWay(began))
}

// Complete lets one Wait through, now or later. After [Completion.CompleteAll] it adds nothing.
func (c *Completion) Complete() {
	c.update(func(done shape.Done) shape.Done {
		if done&shape.DoneAll != 0 || done&shape.DonePending == shape.DonePending {
			return done
		}
		return done + 1
	})
	killpoint.At("completion/posted")
	if c.queue.Active() {
		c.queue.Wake()
	}
}

// CompleteAll lets every Wait through until [Completion.Reset],
// and those that are waiting now even if Reset follows at once.
func (c *Completion) CompleteAll() {
	c.update(func(done shape.Done) shape.Done { return done&shape.DoneEra + shape.DoneNextEra | shape.DoneAll })
	killpoint.At("completion/opened")
	if c.queue.Active() {
		c.queue.WakeAll()
	}
}

// Reset forgets CompleteAll, and every Complete that no Wait has used.
func (c *Completion) Reset() {
	c.update(func(done shape.Done) shape.Done { return done & shape.DoneEra })
	killpoint.At("completion/reset")
}

func (c *Completion) update(change func(shape.Done) shape.Done) {
	c.race.Release()
	for done := c.shared.Done.Load(); !c.shared.Done.CompareAndSwap(done, change(done)); {
		done = c.shared.Done.Load()
	}
	runtime.KeepAlive(c)
}

// Completed says whether a Complete or CompleteAll is pending, even one that is kept for an earlier waiter. It uses nothing up.
func (c *Completion) Completed() bool {
	done := c.shared.Done.Load()
	c.race.Acquire()
	return done&^shape.DoneEra != 0 && c.object.Err() == nil
}
