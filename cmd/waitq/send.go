package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/waitq/waitq/cmd/waitq/internal/cli"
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
		in, err := newInput(messages, p.nul, sizeLimit{p.size.MaxSize, "mailbox", "which --max-size sets for a new one"})
		if err != nil {
			return err
		}
		return in.each(p.job.Context(), p.send)
	})
	return cmd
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
