package recipes

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/mailbox"
)

// openForCalls is for clients and servers alike.
func openForCalls(name string) (*waitq.Segment, *mailbox.Mailbox, error) {
	seg, err := waitq.Open(name, waitq.Temporary())
	if err != nil {
		return nil, nil, err
	}
	requests, err := mailbox.Open(seg, "requests", mailbox.Config{})
	if err != nil {
		return nil, nil, errors.Join(err, seg.Close())
	}
	return seg, requests, nil
}

// call sends a question, after the name of a new mailbox for its answer.
func call(ctx context.Context, seg *waitq.Segment, requests *mailbox.Mailbox, question string) (string, error) {
	name := "reply." + rand.Text()
	replies, err := mailbox.Open(seg, name, mailbox.Config{Capacity: 1})
	if err != nil {
		return "", err
	}
	defer replies.Close()

	if err := requests.Send(ctx, []byte(name+" "+question)); err != nil {
		return "", err
	}
	reply, err := replies.Receive(ctx, nil)
	return string(reply.Body), err
}

// serveCalls answers requests until ctx ends. Any number of processes may run it.
func serveCalls(ctx context.Context, seg *waitq.Segment, requests *mailbox.Mailbox, answer func(string) string) error {
	handle := func(m mailbox.Message) error {
		if m.Attempt > 3 || !seg.Alive(m.From) {
			return nil // drop a request that keeps failing, or whose client has gone
		}
		name, question, _ := bytes.Cut(m.Body, []byte(" "))
		replies, err := mailbox.Open(seg, string(name), mailbox.Config{Capacity: 1})
		if err != nil {
			return err
		}
		defer replies.Close()

		err = replies.TrySend([]byte(answer(string(question))))
		if errors.Is(err, mailbox.ErrFull) {
			return nil // an earlier server answered just before it was killed
		}
		return err
	}
	for {
		if err := requests.Process(ctx, handle); err != nil {
			return err
		}
	}
}
