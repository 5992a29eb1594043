package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/waitq/waitq/cmd/waitq/internal/cli"
	"github.com/waitq/waitq/cmd/waitq/internal/job"
	"github.com/waitq/waitq/mailbox"
)

func sendCommand() *cli.Command {
	cmd := &cli.Command{
		Use:   "send SEG NAME [flags] [--] [MESSAGE...]",
		Short: "Send messages to a mailbox",
		Long: `Send each MESSAGE to a Mailbox or, if there is none, each line of standard input
without its LF or CRLF. It waits while the mailbox is full; --timeout is for each wait.`,
		Example: `  waitq send app jobs first second
  find . -name '*.png' -print0 | waitq send app images -0`,
		Args: objectArgs,
	}
	p := newMailboxPeer(cmd)
	cmd.Run = p.action(func(messages []string) error {
		if len(messages) > 0 {
			return p.sendArguments(messages, p.size.MaxSize)
		}
		return p.sendInput(p.size.MaxSize)
	})
	return cmd
}

func (p *mailboxPeer) sendArguments(messages []string, maxSize int) error {
	for i, message := range messages {
		if len(message) > maxSize {
			return fmt.Errorf("nothing was sent, because of message %d: %w", i+1, tooLong(maxSize))
		}
	}
	for i, message := range messages {
		if err := p.send([]byte(message)); err != nil {
			return fmt.Errorf("stopped before message %d: %w", i+1, err)
		}
	}
	return nil
}

func (p *mailboxPeer) sendInput(maxSize int) error {
	in := newSplitter(job.Reader(p.job.Context(), os.Stdin), p.nul, maxSize)
	for {
		message, err := in.next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			err = p.send(message)
		}
		if err != nil {
			return fmt.Errorf("stopped before %s: %w", in.position(), err)
		}
	}
}

func (p *mailboxPeer) send(message []byte) error {
	err := p.waitAgain(wanted{
		what:  fmt.Sprintf("room in mailbox %q", p.name),
		line:  "senders",
		block: func(ctx context.Context) error { return p.box.Send(ctx, message) },
	})
	if errors.Is(err, mailbox.ErrStopped) {
		return fmt.Errorf("mailbox %q is stopped", p.name)
	}
	return err
}
