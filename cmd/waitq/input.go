package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/waitq/waitq/cmd/waitq/internal/job"
)

// sizeLimit is an object's longest message.
type sizeLimit struct {
	bytes        int
	kind, origin string // in words: whose limit it is, and what sets it
}

func (l sizeLimit) exceeded() error {
	return fmt.Errorf("it is longer than the %s's limit of %d bytes, %s", l.kind, l.bytes, l.origin)
}

// input is the messages of send or pub: the arguments or, if there are none, standard input.
type input struct {
	arguments []string
	nul       bool
	limit     sizeLimit
}

// newInput refuses all the arguments if one is too long.
func newInput(arguments []string, nul bool, limit sizeLimit) (input, error) {
	for i, message := range arguments {
		if len(message) > limit.bytes {
			return input{}, fmt.Errorf("nothing was sent, because of message %d: %w", i+1, limit.exceeded())
		}
	}
	return input{arguments, nul, limit}, nil
}

// each gives the messages to send, which must not keep them. An error names the first that was not sent.
func (in input) each(ctx context.Context, send func([]byte) error) error {
	if len(in.arguments) == 0 {
		return in.eachLine(ctx, send)
	}
	for i, message := range in.arguments {
		if err := send([]byte(message)); err != nil {
			return fmt.Errorf("stopped before message %d: %w", i+1, err)
		}
	}
	return nil
}

func (in input) eachLine(ctx context.Context, send func([]byte) error) error {
	lines := newSplitter(job.Reader(ctx, os.Stdin), in.nul, in.limit)
	for {
		message, err := lines.next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			err = send(message)
		}
		if err != nil {
			return fmt.Errorf("stopped before %s: %w", lines.position(), err)
		}
	}
}
