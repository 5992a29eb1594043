package recipes

import (
	"context"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/topic"
)

// announce publishes events, once the topic has enough subscribers.
func announce(ctx context.Context, seg *waitq.Segment, subscribers int, events []string) error {
	news, err := topic.Open(seg, "news", topic.Config{})
	if err != nil {
		return err
	}
	defer news.Close()

	if err := news.WaitSubscribers(ctx, subscribers); err != nil {
		return err
	}
	for _, event := range events {
		if err := news.Publish(ctx, []byte(event)); err != nil {
			return err
		}
	}
	return nil
}

// follow gives each event to handle, until that fails or ctx ends.
func follow(ctx context.Context, seg *waitq.Segment, handle func(topic.Message) error) error {
	news, err := topic.Open(seg, "news", topic.Config{})
	if err != nil {
		return err
	}
	defer news.Close() // which closes the subscriber too

	sub, err := news.Subscribe()
	for err == nil {
		err = sub.Process(ctx, handle)
	}
	return err
}
