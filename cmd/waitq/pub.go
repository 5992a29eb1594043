package main

import (
	"context"
	"fmt"

	"github.com/waitq/waitq/cmd/waitq/internal/cli"
	"github.com/waitq/waitq/cmd/waitq/internal/text"
	"github.com/waitq/waitq/internal/shape"
)

func pubCommand() *cli.Command {
	var audience countFlag
	cmd := &cli.Command{
		Use:   "pub SEG NAME [--subscribers N] [flags] [--] [MESSAGE...]",
		Short: "Publish messages to every subscriber of a topic",
		Long: `Publish each MESSAGE to a Topic or, if there is none, each line of standard input
without its LF or CRLF. It waits while a subscriber that is not lossy is --bytes
behind; --timeout is for each wait.

A message reaches those that have subscribed by then, and later ones only through
--history. So a script that starts its own subscribers needs --subscribers.`,
		Example: `  waitq sub app events --count 2 & waitq pub app events --subscribers 1 first second; wait
  find . -name '*.png' -print0 | waitq pub app found -0 --history 100`,
		Args: cli.All(objectArgs, func(*cli.Command, []string) error {
			if audience > shape.Slots {
				return fmt.Errorf("--subscribers may be at most %d", shape.Slots)
			}
			return nil
		}),
	}
	p := newTopicPeer(cmd)
	cmd.Var(&audience, "subscribers", "first wait until the topic has this many subscribers")
	cmd.Run = p.action(func(messages []string) error {
		in, err := newInput(messages, p.nul, sizeLimit{p.maxSize, "topic", "a quarter of what --bytes sets for a new one"})
		if err == nil && audience > 0 {
			err = p.awaitAudience(int(audience))
		}
		if err != nil {
			return err
		}
		room := fmt.Sprintf("room in topic %q", p.name)
		return in.each(p.job.Context(), func(message []byte) error {
			return p.waitAgain(wanted{
				what:  room,
				line:  "publishers",
				block: func(ctx context.Context) error { return p.topic.Publish(ctx, message) },
			})
		})
	})
	return cmd
}

func (p *topicPeer) awaitAudience(n int) error {
	audience := text.Count(n, "subscriber")
	return p.waitAgain(wanted{
		what:  fmt.Sprintf("%s of topic %q", audience, p.name),
		line:  audience, // or one that needs few could be kept outside by one that needs many
		block: func(ctx context.Context) error { return p.topic.WaitSubscribers(ctx, n) },
	})
}
