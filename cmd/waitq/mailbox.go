package main

import (
	"fmt"

	"github.com/waitq/waitq/cmd/waitq/internal/cli"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/mailbox"
)

// mailboxPeer is what send, recv and stop have in common.
type mailboxPeer struct {
	*peer
	capacity, maxSize sizeFlag
	nul               bool
	box               *mailbox.Mailbox
}

func newMailboxPeer(cmd *cli.Command) *mailboxPeer {
	p := &mailboxPeer{peer: newWaitingPeer(cmd)}
	cmd.BoolVar(&p.nul, "null 0", "messages end in NUL, not in a line feed")
	cmd.Var(&p.capacity, "capacity", "how many messages a new mailbox holds (default 256)")
	cmd.Var(&p.maxSize, "max-size", "a new mailbox's longest message, in bytes: 100, 64K or 1M (default 4096)")
	cmd.Suggest = suggestObject(shape.KindMailbox)
	cmd.Args = cli.All(cmd.Args, func(*cli.Command, []string) error {
		if p.capacity > shape.MailboxMaxCapacity || p.maxSize > shape.MailboxMaxSize {
			return fmt.Errorf("--capacity may be at most %d, and --max-size %d", shape.MailboxMaxCapacity, shape.MailboxMaxSize)
		}
		return nil
	})
	return p
}

func (p *mailboxPeer) open() (err error) {
	p.box, err = mailbox.Open(p.seg, p.name, mailbox.Config{Capacity: int(p.capacity), MaxSize: int(p.maxSize)})
	return err
}

func stopCommand() *cli.Command {
	cmd := &cli.Command{
		Use:     "stop SEG NAME [flags]",
		Short:   "Stop a mailbox, for good",
		Long:    "Stop a Mailbox, for good. Sends fail from now on, and receivers end once it is empty.",
		Example: "  ls | waitq send app jobs && waitq stop app jobs",
		Args:    onlyObject,
		Suggest: suggestObject(shape.KindMailbox),
	}
	p := &mailboxPeer{peer: newPeer(cmd)}
	cmd.Run = p.action(func([]string) error {
		if err := p.open(); err != nil {
			return err
		}
		p.box.Stop()
		return nil
	})
	return cmd
}
