package mailbox

import (
	"cmp"
	"context"
	"fmt"

	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/life"
	"github.com/waitq/waitq/internal/precedence"
	"github.com/waitq/waitq/internal/shape"
)

// Send copies body to the back of the mailbox, and waits for room if it is full.
//
// If it returns nil the message survives this peer, and if it returns an error the message
// was not sent. If the process is killed meanwhile, the message arrives whole or not at all.
func (m *Mailbox) Send(ctx context.Context, body []byte) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	pass := m.senders.calls.Enter()
	if pass.Refused() {
		return m.errClosed()
	}
	if done, err := m.send(body, precedence.Newcomer); done {
		m.senders.calls.Leave(pass)
		return err
	}
	return m.sendSlow(ctx, body, pass)
}

// sendSlow is apart because its defer and closure would cost every message a tenth more.
func (m *Mailbox) sendSlow(ctx context.Context, body []byte, pass life.Pass) error {
	defer m.senders.calls.Leave(pass)
	return m.await(ctx, &m.senders, func(began clock.Time) (bool, error) { return m.send(body, began) })
}

// TrySend is [Mailbox.Send], but returns [ErrFull] in place of waiting for a receiver. If the last room is with a
// peer in the middle of a call, or is kept for a sender that has been overtaken, it waits up to 10 ms to see whether it comes free.
func (m *Mailbox) TrySend(body []byte) (err error) {
	pass := m.senders.calls.Enter()
	if pass.Refused() {
		return m.errClosed()
	}
	defer m.senders.calls.Leave(pass)
	try := func() (done bool) { done, err = m.send(body, precedence.Newcomer); return done }
	room := func() bool {
		var full bool
		if full, err = m.full(); full || err != nil {
			return false
		}
		m.anyGone() // the next try then reclaims what that peer had
		return true
	}
	if try() || precedence.Persist(room, try) {
		return err
	}
	return cmp.Or(err, ErrFull)
}

// send is done unless there is no free slot for the caller.
func (m *Mailbox) send(body []byte, began clock.Time) (done bool, err error) {
	if err := m.obj.Err(); err != nil {
		return true, err
	}
	if len(body) > m.box.MaxSize {
		return true, m.explain(fmt.Errorf("%w: it has %d bytes, and MaxSize is %d", ErrTooLarge, len(body), m.box.MaxSize))
	}
	for !m.stopped() {
		front, err := m.box.Free.Front()
		if err != nil {
			return true, m.explain(err)
		}
		if front.Slot == nil {
			if found, err := m.reclaim(); !found || err != nil {
				return err != nil, err
			}
			continue
		}
		if m.box.SenderClaim.Stands() && m.senders.leaves(front.At, began) {
			return false, nil
		}
		if !m.take(&m.box.Free, front, shape.Claimed) {
			continue
		}
		s := held{front.Slot, front.Index}
		s.From, s.Length, s.Attempts = m.self, uint64(len(body)), 0
		copy(m.box.Body(s.Slot), body)
		killpoint.At("mailbox/copied")
		if listed, err := m.enqueue(s, shape.Sent); listed || err != nil {
			return true, err
		}
		if err := m.free(s); err != nil {
			return true, err
		}
		break
	}
	m.race.Acquire()
	return true, ErrStopped
}

// full says whether every slot had a message in it when the call began. If
// none was sent meanwhile, each slot that is seen with a message had it then.
func (m *Mailbox) full() (bool, error) {
	queued := &m.box.Queued
	end, _, endErr := queued.End()
	census, err := m.box.Census()
	if err = cmp.Or(endErr, err); err != nil {
		return false, m.explain(err)
	}
	if free := census.Free() > 0; free || census.Queued() >= m.box.Capacity {
		return !free, nil
	}
	for i := range census.Others() {
		switch state := m.box.Slot(i).State.Load(); state.Phase() {
		case shape.Handling, shape.Returned:
		case shape.Sent:
			if !queued.Lists(i, state.Position()) {
				return false, nil
			}
		default:
			return false, nil
		}
	}
	after, _, err := queued.End()
	return after == end && err == nil, nil
}
