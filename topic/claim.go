package topic

import (
	"context"
	"fmt"
	"io/fs"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/asm"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/life"
	"github.com/waitq/waitq/internal/shape"
)

// claim is one call's way to room for a message, and then that room.
type claim struct {
	size     int
	cost     shape.Words
	hold     *hold
	at       shape.Spot
	posted   bool         // the hold names some bytes, which may have turned another publisher away
	since    shape.Moment // when it began to wait, or zero
	queued   bool         // it may be about to sleep, and so must ask to be woken; it can be true too early, and never too late
	favoured bool         // it was admitted to the log as the oldest waiter
	laps     int          // how many this try has begun
}

// A verdict is the result of one step towards a claim.
type verdict int

const (
	granted verdict = iota
	again           // something has changed, or there is damage to report
	behind          // a subscriber must move on
	cramped         // that, or a hold must end
)

func (t *Topic) measure(c *claim, size int) error {
	if size < 0 {
		return t.explain(fmt.Errorf("%w: a message cannot have %d bytes", fs.ErrInvalid, size))
	}
	if size > t.box.MaxSize {
		return t.explain(fmt.Errorf("%w: it has %d bytes, and the limit is %d, a quarter of Bytes", ErrTooLarge, size, t.box.MaxSize))
	}
	c.size, c.cost = size, shape.Cost(size)
	return nil
}

// claimNow claims room if there is any. Otherwise it leaves nothing behind.
func (t *Topic) claimNow(c *claim) (ok bool, err error) {
	v, err := t.try(c)
	if v != granted {
		t.withdraw(c)
	}
	return v == granted, err
}

// try returns granted, or why the claim must wait, or an error.
func (t *Topic) try(c *claim) (verdict, error) {
	if err := t.obj.Err(); err != nil {
		return again, err
	}
	if c.hold == nil {
		if c.hold = t.takeHold(&t.box.Claims, &t.lastClaim); c.hold == nil {
			return cramped, nil
		}
		if killpoint.At("topic/held"); c.since != 0 {
			c.hold.Fields.Since.Put(c.since)
			c.hold.Fields.Want.Store(c.cost)
			killpoint.At("topic/wanted")
		}
	}
	admitted := t.hasCredit(c)
	if admitted && t.placeWithinLimit(c) {
		return granted, nil
	}
	return t.trySlow(c, admitted)
}

func (t *Topic) trySlow(c *claim, admitted bool) (verdict, error) {
	for c.laps = 0; ; {
		v, result := survey{Topic: t}, granted
		if v.begin(); !admitted {
			result = v.admit(c)
			admitted = result == granted
		}
		if admitted && !t.placeWithinLimit(c) {
			result = v.place(c)
		}
		switch {
		case result == granted:
			return granted, nil
		case v.err != nil:
			return again, t.explain(v.err)
		case result != again:
			t.retract(c)
			return result, nil
		}
		if err := t.obj.Err(); err != nil {
			return again, err
		}
	}
}

// retract is for a claim that has proposed some bytes, lost them, and must now wait.
func (t *Topic) retract(c *claim) {
	if c.posted {
		c.posted = false
		c.hold.Fields.Size.Store(0)
		killpoint.At("topic/retracted")
		t.wakePublishers()
	}
}

// withdraw gives up a claim's record, and any room that it holds or that is kept for it.
func (t *Topic) withdraw(c *claim) {
	if c.hold == nil {
		return
	}
	dropHold(c.hold)
	asm.Fence()
	if c.posted || c.since != 0 {
		t.wakePublishers()
	} else {
		t.easeCramp() // for one that has found no record
	}
	c.hold, c.posted = nil, false
}

// wakePublishers must follow a fence. Whoever frees what a publisher may be waiting for wakes them:
//
//	a cursor reaches its alarm, or a subscriber leaves   always
//	a waiter, or a claim with bytes, gives up            always
//	any other hold ends or moves                         only if asked, by easeCramp: this is every publish
//	a peer dies or closes its segment                    its exit does
func (t *Topic) wakePublishers() {
	if t.publishers.Active() {
		t.publishers.WakeAll()
	}
}

// claim waits for room.
func (t *Topic) claim(ctx context.Context, c *claim, size int) error {
	if err := t.measure(c, size); err != nil {
		return err
	}
	if ok, err := t.claimNow(c); ok || err != nil {
		return err
	}
	result, failure := behind, error(nil)
	state, err := t.life.Wait(ctx, func(ctx context.Context) error {
		token, err := t.turn.take(ctx)
		if err != nil {
			return err
		}
		defer func() { token.give() }()
		c.since = shape.Now()
		return t.publishers.Wait(ctx, func() bool {
			c.queued = t.publishers.Active() // or else this is still spinning
			if result, failure = t.try(c); result == cramped && c.queued {
				token = t.turn.stepAside(token)
				t.askForEase()
				result, failure = t.try(c)
			}
			return result == granted || failure != nil
		}, waitq.WatchExits())
	})
	if result == granted {
		if c.favoured { // another is now the oldest
			t.wakePublishers()
		} else { // it wants the spare pages no more
			t.easeCramp()
		}
		return nil
	}
	switch t.withdraw(c); {
	case failure != nil:
		return failure
	case state == life.Closed:
		return t.errClosed()
	}
	return err
}

// settleDeaths is for a call that is about to fail. A peer in its way may have died, though nobody has heard of it yet.
func (t *Topic) settleDeaths() {
	settle(t, &t.box.Seats)
	settle(t, &t.box.Claims)
	settle(t, &t.box.Pins)
}

func settle[T any](t *Topic, table *shape.Table[T]) {
	records := table.InUse()
	for i := range records {
		if id := records[i].Tenant.Load().Peer(); id != 0 {
			t.obj.Gone(id)
		}
	}
}
