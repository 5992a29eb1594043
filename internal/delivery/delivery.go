// Package delivery lets the command decide which of a handler's failures count as attempts at a mailbox's message.
// A job can fail for reasons that are not the message's, such as a program that will not start.
package delivery

import (
	"context"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/shape"
)

// Process is the method of a *mailbox.Mailbox, whose package sets this. But a message
// that goes back has its Attempt raised only if [Delivery.Blame] says so.
var Process func(ctx context.Context, box interface{ Stop() }, handle func(Delivery) error) error

// Delivery is a message in a handler's hands. It is valid only until that returns.
type Delivery struct {
	Body    []byte
	From    waitq.PeerID
	Attempt int
	slot    *shape.Slot
}

// Of returns the delivery of the message in a slot that the caller holds.
func Of(s *shape.Slot, body []byte) Delivery {
	return Delivery{Body: body, From: s.From, Attempt: int(s.Attempts) + 1, slot: s}
}

// Blame says whether this delivery counts as an attempt, if the handler now fails, panics or is killed. At first it does not.
func (d Delivery) Blame(counts bool) {
	attempts := d.Attempt - 1
	if counts {
		attempts++
	}
	d.slot.Attempts = uint64(attempts)
	killpoint.At("mailbox/attempted")
}
