package mailbox

import (
	"cmp"
	"context"

	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/delivery"
	"github.com/waitq/waitq/internal/precedence"
	"github.com/waitq/waitq/internal/shape"
)

// Process gives the oldest message to handle, without copying it, and waits for one if there is none.
//
// It delivers at least once. If handle returns an error (which Process returns), panics or is killed, the
// message goes to the back with its Attempt raised. Meanwhile it counts against Capacity, and holds
// up no other message. Body is read-only, and valid only until handle returns or the segment is closed.
func (m *Mailbox) Process(ctx context.Context, handle func(Message) error) error {
	if handle == nil {
		m.obj.Misuse("Process with a nil handler")
	}
	return m.deliver(ctx, handle, nil)
}

func init() {
	delivery.Process = func(ctx context.Context, box interface{ Stop() }, handle func(delivery.Delivery) error) error {
		return box.(*Mailbox).deliver(ctx, nil, handle)
	}
}

// deliver has one of two handlers. To wrap the first in the second would cost Process a call.
func (m *Mailbox) deliver(ctx context.Context, process func(Message) error, judge func(delivery.Delivery) error) (err error) {
	if err := ctx.Err(); err != nil {
		return err
	}
	pass, aside := m.receivers.calls.Enter(), false
	if pass.Refused() {
		return m.errClosed()
	}
	defer func() {
		if aside {
			m.receivers.calls.LeaveAside(pass)
		} else {
			m.receivers.calls.Leave(pass)
		}
	}()
	var s held
	done, err := m.borrow(&s, precedence.Newcomer)
	if !done {
		err = m.await(ctx, &m.receivers, func(began clock.Time) (bool, error) { return m.borrow(&s, began) })
	}
	if err != nil {
		return err
	}
	body, sound := m.body(s.Slot)
	if !sound {
		damage := m.badLength(s.Slot)
		return cmp.Or(m.free(s), damage)
	}
	handled := false
	defer func() {
		if handled {
			err = m.free(s)
		} else {
			_, _ = m.enqueue(s, shape.Returned) // if this fails, it is returned when this peer has gone
		}
	}()
	d := delivery.Of(s.Slot, body)
	if err := m.obj.Err(); err != nil {
		return err
	}
	m.receivers.calls.StepAside(pass)
	aside = true
	if process != nil {
		d.Blame(true)
		err = process(Message{Body: d.Body, From: d.From, Attempt: d.Attempt})
	} else {
		err = judge(d)
	}
	handled = err == nil
	return err
}

// borrow takes the oldest message for a handler. It is done unless there is no message yet.
func (m *Mailbox) borrow(s *held, began clock.Time) (done bool, err error) {
	for {
		front, err := m.oldest(began)
		if front.Slot == nil {
			return err != nil, err
		}
		if m.take(&m.box.Queued, front, shape.Handling) {
			m.race.Acquire()
			*s = held{front.Slot, front.Index}
			return true, nil
		}
	}
}
