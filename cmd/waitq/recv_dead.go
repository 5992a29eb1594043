package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/cmd/waitq/internal/job"
	"github.com/waitq/waitq/mailbox"
)

// A small mailbox's failures add up, so its dead-letter mailbox has room for this many, if they fit in so many bytes.
const deadLetters, deadLetterBytes = 256, 1 << 20

// openBoth opens any dead-letter mailbox too, so that a wrong name shows before a message depends on it.
func (r *receiver) openBoth() (err error) {
	if err = r.openBox(); err != nil || r.deadLetter == "" {
		return err
	}
	size := r.size
	size.Capacity = max(size.Capacity, min(deadLetters, deadLetterBytes/size.MaxSize))
	if r.dead, err = mailbox.Open(r.seg, r.deadLetter, size); errors.Is(err, waitq.ErrMismatch) {
		r.dead, err = mailbox.Open(r.seg, r.deadLetter, mailbox.Config{})
	}
	return err
}

// giveUp is a [handler]'s last step. The message is finished only once there is a copy: in the dead-letter mailbox, or on standard error.
func (r *receiver) giveUp(m *loan, attempts int, status job.Status, why string) (finished bool, err error) {
	news := fmt.Sprintf("gave up after attempt %d (%s) on this message in mailbox %q", attempts, why, r.name)
	if r.dead == nil {
		err = tell(fmt.Errorf("%s: %q", news, m.Body))
	} else if err = r.bury(m.Body); err == nil {
		complain(fmt.Errorf("%s, and moved it to %q: %q", news, r.deadLetter, m.Body))
	}
	if err != nil {
		return false, fmt.Errorf("cannot give up a message, which stays in mailbox %q: %w", r.name, err)
	}
	r.status = status
	return true, nil
}

func (r *receiver) bury(body []byte) error {
	err := r.dead.TrySend(body)
	if errors.Is(err, mailbox.ErrFull) && !r.timeout.triesOnce() {
		complain(fmt.Errorf("waiting for room in the dead-letter mailbox %q", r.deadLetter))
		r.restartTimeout()
		err = r.sleep("", func(ctx context.Context) error { return r.dead.Send(ctx, body) })
	}
	switch {
	case errors.Is(err, mailbox.ErrFull) || expired(err): // 124 would say that no message is left
		return fmt.Errorf("the dead-letter mailbox %q is full", r.deadLetter)
	case errors.Is(err, mailbox.ErrTooLarge):
		return fmt.Errorf("it is too large for the dead-letter mailbox %q", r.deadLetter)
	case errors.Is(err, mailbox.ErrStopped):
		return fmt.Errorf("the dead-letter mailbox %q is stopped", r.deadLetter)
	}
	return err
}
