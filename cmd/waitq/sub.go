package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/waitq/waitq/cmd/waitq/internal/cli"
	"github.com/waitq/waitq/cmd/waitq/internal/job"
	"github.com/waitq/waitq/cmd/waitq/internal/text"
	"github.com/waitq/waitq/topic"
)

// subscriber is one run of waitq sub. It prints copies, so a blocked output keeps no bytes of the topic.
type subscriber struct {
	*topicPeer
	count countFlag
	lossy bool

	in  *topic.Subscriber
	out *printer
}

func subCommand() *cli.Command {
	cmd := &cli.Command{
		Use:   "sub SEG NAME [--lossy] [--count N] [flags]",
		Short: "Print a topic's messages",
		Long: `Print a Topic's messages a line each: any history, and then all that are published
from now on. --timeout is for each wait for a message.

It misses nothing, so publishers wait while it is --bytes behind, as when it is
stopped or its output is not read. With --lossy they never do: it skips messages,
and says on standard error how many.`,
		Example: `  waitq sub app events --count 1 & waitq pub app events --subscribers 1 hello; wait
  waitq pub app status --history 1 ready; waitq sub app status --count 1   # the latest
  waitq sub app frames --lossy --timeout 0 | ./viewer`,
		Args: onlyObject,
	}
	s := &subscriber{topicPeer: newTopicPeer(cmd)}
	cmd.Var(&s.count, "count", "end after printing this many messages")
	cmd.BoolVar(&s.lossy, "lossy", "skip messages rather than make publishers wait")
	cmd.Run = s.action(func([]string) error { return s.follow() })
	return cmd
}

func (s *subscriber) follow() (err error) {
	var kind topic.Option
	if s.lossy {
		kind = topic.Lossy()
	}
	if s.in, err = s.topic.Subscribe(kind); err != nil {
		return err
	}
	s.crowded = false // to wait outside the segment would end the subscription
	s.out = newPrinter(s.nul, "add > /dev/null")
	var m topic.Message
	for done := countFlag(0); s.count == 0 || done < s.count; done++ {
		if m, err = s.next(m.Body); err != nil {
			return err
		}
		if m.Missed > 0 {
			if err := s.reportGap(m); err != nil {
				return err
			}
		}
		if err := s.out.add(s.job.Context(), m.Body); err != nil {
			return s.unprinted(err)
		}
	}
	return s.flush()
}

// next leaves messages unwritten only while there are more to hand.
func (s *subscriber) next(buf []byte) (topic.Message, error) {
	m, err := s.in.TryReceive(buf)
	if err == nil {
		return m, nil
	}
	if failure := s.flush(); failure != nil || !errors.Is(err, topic.ErrEmpty) {
		return m, cmp.Or(failure, err)
	}
	err = s.waitAgain(wanted{
		what: fmt.Sprintf("a message in topic %q", s.name),
		block: func(ctx context.Context) (err error) {
			m, err = s.in.Receive(ctx, buf)
			return err
		},
	})
	return m, err
}

// reportGap comes between the messages on either side, in case both outputs go to one place. No gap may pass in silence, so it can fail.
func (s *subscriber) reportGap(next topic.Message) error {
	if err := s.flush(); err != nil {
		return err
	}
	news := fmt.Errorf("missed %s of topic %q", text.Count(next.Missed, "message"), s.name)
	return job.Await(s.job.Context(), func() error { return tell(news) })
}

func (s *subscriber) flush() error { return s.unprinted(s.out.flush(s.job.Context())) }

func (s *subscriber) unprinted(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("cannot print a message of topic %q: %w", s.name, err)
}
