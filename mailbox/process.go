package mailbox

import (
	"cmp"
	"context"

	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/killpoint"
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

// Delivery is a message in the hands of a handler of [Mailbox.Deliver]. It is valid only until that returns.
type Delivery struct {
	Message
	slot *shape.Slot
}

// Blame says whether this delivery counts as an attempt, if the handler now fails, panics or is killed. At first it does not.
// It does nothing for a Delivery that came from no mailbox, as in a test of a handler.
func (d Delivery) Blame(counts bool) {
	if d.slot == nil {
		return
	}
	attempts := d.Attempt - 1
	if counts {
		attempts++
	}
	d.slot.Attempts = uint64(attempts)
	killpoint.At("mailbox/attempted")
}

// Deliver is [Mailbox.Process] for a handler that can fail for reasons that are not the message's, such as a
// database that is down. A message that goes back has its Attempt raised only if [Delivery.Blame] says so.
func (m *Mailbox) Deliver(ctx context.Context, handle func(Delivery) error) error {
	if handle == nil {
		m.obj.Misuse("Deliver with a nil handler")
	}
	return m.deliver(ctx, nil, handle)
}

// deliver has one of two handlers. To wrap the first in the second would cost Process a call.
func (m *Mailbox) deliver(ctx context.Context, process func(Message) error, judge func(Delivery) error) (err error) {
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
	d := Delivery{Message{Body: body, From: s.From, Attempt: int(s.Attempts) + 1}, s.Slot}
	if err := m.obj.Err(); err != nil {
		return err
	}
	m.receivers.calls.StepAside(pass)
	aside = true
	if process != nil {
		d.Blame(true)
		err = process(d.Message)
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
