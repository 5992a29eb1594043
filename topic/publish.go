package topic

import (
	"cmp"
	"context"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/bulk"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/shape"
)

// Publish copies body into the topic, and waits for room if an ordinary subscriber is too far behind.
// Room is kept for a call that waits, so a large message does not starve among small ones.
//
// If it returns nil the message survives this peer, and if it returns an error nobody
// sees the message. If the process is killed meanwhile, all see it whole or none does.
func (t *Topic) Publish(ctx context.Context, body []byte) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	pass := t.calls.Enter()
	if pass.Refused() {
		return t.errClosed()
	}
	defer t.calls.Leave(pass)
	var c claim
	if err := t.claim(ctx, &c, len(body)); err != nil {
		return err
	}
	bulk.Copy(t.body(&c), body)
	return t.commit(&c)
}

// TryPublish is [Topic.Publish], but returns [ErrFull] in place of waiting.
func (t *Topic) TryPublish(body []byte) error {
	pass := t.calls.Enter()
	if pass.Refused() {
		return t.errClosed()
	}
	defer t.calls.Leave(pass)
	var c claim
	if err := t.measure(&c, len(body)); err != nil {
		return err
	}
	ok, err := t.claimNow(&c)
	if !ok && err == nil {
		t.settleDeaths()
		ok, err = t.claimNow(&c)
	}
	if !ok {
		return cmp.Or(err, t.obj.Err(), ErrFull)
	}
	bulk.Copy(t.body(&c), body)
	return t.commit(&c)
}

// Compose is [Topic.Publish] without the copy: fill writes a body of size bytes in place. That is aligned to 8 bytes, starts
// with whatever was there before, and is valid only until fill returns or the segment is closed.
//
// If fill returns nil, the message is published without further waiting, and gets its Seq then. If fill returns an error (which
// Compose returns), panics or is killed, nobody sees the message. Meanwhile other publishers go on around its bytes.
func (t *Topic) Compose(ctx context.Context, size int, fill func(body []byte) error) (err error) {
	if fill == nil {
		t.obj.Misuse("Compose with a nil fill")
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	pass := t.calls.Enter()
	if pass.Refused() {
		return t.errClosed()
	}
	var c claim
	if err := t.claim(ctx, &c, size); err != nil {
		t.calls.Leave(pass)
		return err
	}
	filled := false
	t.calls.StepAside(pass)
	defer func() {
		if filled {
			err = t.commit(&c)
		} else {
			t.abandon(&c)
		}
		t.calls.LeaveAside(pass)
	}()
	if err = t.obj.Err(); err == nil {
		err = fill(t.body(&c))
	}
	filled = err == nil
	return err
}

func (t *Topic) body(c *claim) []byte { return t.box.Body(t.box.Offset(c.at), c.size) }

// commit publishes a claim's body.
func (t *Topic) commit(c *claim) error {
	at, size := t.box.Offset(c.at), t.box.PageSize
	envelope, pages := t.box.Envelope(at), t.box.Pages[at/size:(at+c.cost-1)/size+1]
	envelope.From, envelope.Length = t.self.Peer(), uint32(c.size)
	killpoint.At("topic/filled")
	t.race.Release()
	for {
		seq, last, err := t.box.Next()
		if err != nil {
			t.abandon(c)
			return t.explain(err)
		}
		total := t.box.Total.Load()
		envelope.Before = total
		for i := range pages {
			pages[i].Total.Put(total)
			pages[i].Until.Raise(seq + 1)
		}
		killpoint.At("topic/marked")
		if t.box.Cell(seq).CompareAndSwap(last, t.box.Naming(seq, at)) {
			killpoint.At("topic/published")
			t.box.End.Put(seq + 1)
			t.fetchAhead(seq, at, c.cost)
			break
		}
	}
	dropHold(c.hold)
	t.box.Total.Add(c.cost) // which is the fence for both
	killpoint.At("topic/counted")
	t.wakeSubscribers()
	t.easeCramp()
	return nil
}

// wakeSubscribers must follow a fence. Each kind has its own queue, so that a Lossy one that is stopped with a queue's lock holds up no other kind.
func (t *Topic) wakeSubscribers() {
	switch readers, skimmers := t.readers.Active(), t.skimmers.Active(); {
	case readers && skimmers:
		wakeBoth(t.readers, t.skimmers)
	case readers:
		t.readers.WakeAll()
	case skimmers:
		t.skimmers.WakeAll()
	}
}

// wakeBoth keeps one wake from waiting behind the other, which a stopped peer with the queue's lock can delay.
func wakeBoth(a, b *waitq.Queue) {
	if a.Holder() != 0 {
		a, b = b, a
	}
	if a.Holder() != 0 {
		shape.WakeBoth(a, b)
		return
	}
	a.WakeAll()
	b.WakeAll()
}

// abandon gives back a claim's room. If it is the latest, the next claim gets the same, and otherwise the next lap.
func (t *Topic) abandon(c *claim) {
	t.box.Tail.CompareAndSwap(c.at+shape.Spot(c.cost), c.at)
	killpoint.At("topic/abandoned")
	t.withdraw(c)
}
