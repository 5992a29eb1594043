package mailbox

import (
	"cmp"
	"context"
	"fmt"
	"runtime"
	"time"

	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/shape"
)

// patience is how long TrySend waits to see where another peer's slot is going.
const patience = 35 * time.Millisecond

// Send copies body to the back of the mailbox, and waits for room if it is full.
//
// If it returns nil the message survives this peer, and if it returns an error the message
// was not sent. If the process is killed meanwhile, the message arrives whole or not at all.
func (m *Mailbox) Send(ctx context.Context, body []byte) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if done, err := m.send(body); done {
		return err
	}
	return m.await(ctx, &m.senders, func() (bool, error) { return m.send(body) })
}

// TrySend is [Mailbox.Send], but returns [ErrFull] in place of waiting for a receiver. If the
// last room is with a peer in the middle of a call, it waits up to 50 ms for the outcome.
func (m *Mailbox) TrySend(body []byte) error {
	var deadline clock.Time
	for tries := 0; ; tries++ {
		if done, err := m.send(body); done {
			return err
		}
		if full, err := m.full(); full || err != nil {
			return cmp.Or(err, ErrFull)
		}
		switch now := clock.Now(); {
		case tries == 0:
			deadline = now.Add(patience)
		case now >= deadline:
			return ErrFull
		case tries < 64:
			runtime.Gosched()
		default:
			time.Sleep(100 * time.Microsecond) // that peer needs a CPU, and does not know to wake this one
		}
	}
}

// send is done unless there is no free slot.
func (m *Mailbox) send(body []byte) (done bool, err error) {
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
	front, err := queued.Front()
	if err = cmp.Or(endErr, err); err != nil {
		return false, m.explain(err)
	}
	if end.Since(front.At) >= m.box.Capacity {
		return true, nil
	}
	for i := range m.box.Capacity {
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
