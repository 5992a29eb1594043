package mailbox

import (
	"cmp"
	"context"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/life"
	"github.com/waitq/waitq/internal/precedence"
	"github.com/waitq/waitq/internal/shape"
)

// recoverEvery is how many messages pass between looks for peers that
// have gone, in a mailbox that is never empty or full.
const recoverEvery = 64

// Receive takes the oldest message, and waits for one if there is none. Its Body is
// append(buf[:0], ...), so a buf of MaxSize bytes saves allocating. Even an error may overwrite buf.
//
// It delivers at most once: a process that is killed with the message has lost it. An error takes nothing.
func (m *Mailbox) Receive(ctx context.Context, buf []byte) (msg Message, err error) {
	if err := ctx.Err(); err != nil {
		return msg, err
	}
	pass := m.receivers.calls.Enter()
	if pass.Refused() {
		return msg, m.errClosed()
	}
	if done, err := m.receive(ctx, buf, &msg, precedence.Newcomer); done {
		m.receivers.calls.Leave(pass)
		return msg, err
	}
	return m.receiveSlow(ctx, buf, pass)
}

// receiveSlow is apart for the reason that [Mailbox.sendSlow] is.
func (m *Mailbox) receiveSlow(ctx context.Context, buf []byte, pass life.Pass) (msg Message, err error) {
	defer m.receivers.calls.Leave(pass)
	err = m.await(ctx, &m.receivers, func(began clock.Time) (bool, error) { return m.receive(ctx, buf, &msg, began) })
	return msg, err
}

// TryReceive is [Mailbox.Receive], but returns [ErrEmpty] in place of waiting for a sender. If the
// only message is kept for a receiver that has been overtaken, it waits up to 10 ms to see whether that one takes it.
func (m *Mailbox) TryReceive(buf []byte) (msg Message, err error) {
	pass := m.receivers.calls.Enter()
	if pass.Refused() {
		return msg, m.errClosed()
	}
	defer m.receivers.calls.Leave(pass)
	try := func() (done bool) {
		done, err = m.receive(context.Background(), buf, &msg, precedence.Newcomer)
		return done
	}
	queued := func() bool {
		front, err := m.box.Queued.Front()
		return front.Slot != nil || err != nil
	}
	if try() || m.anyGone() && try() || precedence.Persist(queued, try) {
		return msg, err
	}
	return msg, ErrEmpty
}

// receive is done unless there is no message yet. It copies first and takes
// second, so a receiver that is killed or stopped while it copies has nothing.
func (m *Mailbox) receive(ctx context.Context, buf []byte, msg *Message, began clock.Time) (done bool, err error) {
	for {
		front, err := m.oldest(began)
		if front.Slot == nil {
			return err != nil, err
		}
		// Until take succeeds, another receiver may have had the slot, and the copy may be rubbish.
		body, sound := m.body(front.Slot)
		buf = append(buf[:0], body...)
		from, attempt := front.Slot.From, int(front.Slot.Attempts)+1
		killpoint.At("mailbox/read")
		if m.take(&m.box.Queued, front, shape.Claimed) {
			m.race.Acquire()
			if sound {
				msg.Body, msg.From, msg.Attempt = buf, from, attempt
			} else {
				err = m.badLength(front.Slot)
			}
			_ = m.free(held{front.Slot, front.Index}) // the message is the caller's, whatever the next call finds
			return true, err
		}
		if err := ctx.Err(); err != nil {
			m.receivers.Wake() // in place of any wake-up that brought this call here
			return true, err
		}
	}
}

// body returns the bytes in s, without copying them. A damaged message is reported once, and dropped.
func (m *Mailbox) body(s *shape.Slot) (body []byte, sound bool) {
	length := s.Length
	if length > uint64(m.box.MaxSize) {
		return nil, false
	}
	return m.box.Body(s)[:length:length], true
}

func (m *Mailbox) badLength(s *shape.Slot) error {
	return m.obj.Errorf("%w: a message has %d bytes, and MaxSize is %d", waitq.ErrCorrupt, s.Length, m.box.MaxSize)
}

// oldest finds the next message. If there is none for the caller, or there is an error, front has no Slot.
func (m *Mailbox) oldest(began clock.Time) (front shape.Listing, err error) {
	for again := true; again; {
		if err := m.obj.Err(); err != nil {
			return front, err
		}
		// The seal comes before the look, so that no message can be sent after that.
		stopped := m.stopped()
		if stopped {
			if err := m.seal(); err != nil {
				return front, err
			}
		}
		if front, err = m.box.Queued.Front(); err != nil {
			return front, m.explain(err)
		}
		if front.Slot != nil {
			if front.At%(recoverEvery*shape.Step) == 0 {
				_, _ = m.reclaim() // any damage is not this message's
			}
			if m.box.ReceiverClaim.Stands() && m.receivers.leaves(front.At, began) {
				return shape.Listing{}, nil
			}
			return front, nil
		}
		if again, err = m.reclaim(); err != nil {
			return front, err
		}
		if !stopped {
			continue
		}
		if drained, err := m.drained(); drained || err != nil {
			m.race.Acquire()
			return front, cmp.Or(m.obj.Err(), err, ErrStopped)
		}
	}
	return front, nil
}

// drained says whether a sealed mailbox, whose queue was empty, will have no
// message again. A message stays in one slot, so the search cannot miss it.
func (m *Mailbox) drained() (bool, error) {
	census, err := m.box.Census()
	if err != nil {
		return false, m.explain(err)
	}
	if census.Queued() > 0 {
		return false, nil
	}
	for i := range census.Others() {
		if phase := m.box.Slot(i).State.Load().Phase(); phase == shape.Handling || phase == shape.Returned {
			return false, nil
		}
	}
	return true, nil
}
