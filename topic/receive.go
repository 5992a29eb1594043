package topic

import (
	"context"
	"slices"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/bulk"
	"github.com/waitq/waitq/internal/life"
)

// Receive copies the next message, and waits for one if there is none. Body is append(buf[:0], ...),
// so a buf that is long enough saves allocating. An error takes nothing, but may overwrite buf.
func (s *Subscriber) Receive(ctx context.Context, buf []byte) (Message, error) {
	if err := ctx.Err(); err != nil {
		return Message{}, err
	}
	pass := s.calls.Enter()
	if pass.Refused() {
		return Message{}, s.topic.errClosed()
	}
	defer s.calls.Leave(pass)
	d := delivery{copied: true, Message: Message{Body: buf}}
	if err := s.await(ctx, &d); err != nil {
		return Message{}, err
	}
	return d.Message, nil
}

// TryReceive is [Subscriber.Receive], but returns [ErrEmpty] in place of waiting.
func (s *Subscriber) TryReceive(buf []byte) (Message, error) {
	pass := s.calls.Enter()
	if pass.Refused() {
		return Message{}, s.topic.errClosed()
	}
	defer s.calls.Leave(pass)
	d := delivery{copied: true, Message: Message{Body: buf}}
	switch ok, err := s.take(&d); {
	case err != nil:
		return Message{}, err
	case !ok:
		return Message{}, ErrEmpty
	}
	return d.Message, nil
}

// Process gives the next message to handle, without copying it, and waits for one if there is none. It returns handle's
// error. The message counts as received even if handle fails or panics.
//
// Body lies in the segment. It is read-only, is aligned to 8 bytes, and does not change until handle returns or the segment
// is closed. Where slow handlers and calls of [Topic.Compose] have crowded the topic,
// a [Lossy] subscriber may get a copy instead.
func (s *Subscriber) Process(ctx context.Context, handle func(Message) error) error {
	if handle == nil {
		s.topic.obj.Misuse("Process with a nil handler")
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	pass := s.calls.Enter()
	if pass.Refused() {
		return s.topic.errClosed()
	}
	var d delivery
	if err := s.await(ctx, &d); err != nil {
		s.calls.Leave(pass)
		return err
	}
	s.calls.StepAside(pass)
	defer func() {
		s.giveBack(&d)
		s.calls.LeaveAside(pass)
	}()
	return handle(d.Message)
}

// delivery is what a call asks for, and then gets.
type delivery struct {
	Message
	copied bool  // into Body; otherwise giveBack must follow
	pin    *hold // a Lossy subscriber's
}

// fillFrom copies a body.
func (d *delivery) fillFrom(body []byte) {
	d.Body = slices.Grow(d.Body[:0], len(body))[:len(body)]
	bulk.Copy(d.Body, body)
}

// take gets the next message, if there is one.
func (s *Subscriber) take(d *delivery) (ok bool, err error) {
	if s.lossy {
		ok, err = s.skim(d)
	} else {
		ok, err = s.read(d)
	}
	s.topic.race.Acquire()
	return ok, err
}

func (s *Subscriber) await(ctx context.Context, d *delivery) error {
	ok, failure := s.take(d)
	if ok || failure != nil {
		return failure
	}
	s.standBack()
	state, err := s.life.Wait(ctx, func(ctx context.Context) error {
		return s.queue.Wait(ctx, func() bool {
			ok, failure = s.take(d)
			return ok || failure != nil
		}, waitq.WatchExits())
	})
	switch {
	case ok || failure != nil: // even beside a Close: the message has been taken
		return failure
	case state == life.Closed:
		return s.topic.errClosed()
	}
	return err
}
