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
	size              mailbox.Config // that box has
}

func newMailboxPeer(cmd *cli.Command) *mailboxPeer {
	p := &mailboxPeer{peer: newWaitingPeer(cmd)}
	p.open = p.openBox
	nullFlag(cmd, &p.nul)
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

func (p *mailboxPeer) openBox() (err error) {
	if p.box, err = mailbox.Open(p.seg, p.name, mailbox.Config{Capacity: int(p.capacity), MaxSize: int(p.maxSize)}); err != nil {
		return err
	}
	mem, err := p.seg.Lookup(string(shape.KindMailbox), p.name)
	if err != nil {
		return err
	}
	shared, err := shape.MailboxIn(mem)
	if err == nil {
		p.size = mailbox.Config{Capacity: shared.Capacity, MaxSize: shared.MaxSize}
	}
	return err
}

func stopCommand() *cli.Command {
	cmd := &cli.Command{
		Use:     "stop SEG NAME [flags]",
		Short:   "Stop a mailbox, until it is deleted",
		Long:    "Stop a Mailbox until it is deleted. Sends fail from now on, and receivers end once it is empty.",
		Example: "  waitq delete -f app jobs; ls | waitq send app jobs && waitq stop app jobs",
		Args:    onlyObject,
		Suggest: suggestObject(shape.KindMailbox),
	}
	p := &mailboxPeer{peer: newPeer(cmd)}
	p.open = p.openBox
	cmd.Run = p.action(func([]string) error {
		p.box.Stop()
		return nil
	})
	return cmd
}
