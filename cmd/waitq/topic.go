package main

import (
	"fmt"

	"github.com/waitq/waitq/cmd/waitq/internal/cli"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/topic"
)

// topicPeer is what pub and sub have in common.
type topicPeer struct {
	*peer
	bytes, history sizeFlag
	nul            bool
	topic          *topic.Topic
	maxSize        int // that topic has
}

func newTopicPeer(cmd *cli.Command) *topicPeer {
	p := &topicPeer{peer: newWaitingPeer(cmd)}
	p.open = p.openTopic
	nullFlag(cmd, &p.nul)
	cmd.Var(&p.bytes, "bytes", "how far a new topic's subscribers may fall behind: 64K or 100M; a message may have a quarter (default 8M)")
	cmd.Var(&p.history, "history", "how many earlier messages a new topic gives each subscriber (default none)")
	cmd.Suggest = suggestObject(shape.KindTopic)
	cmd.Args = cli.All(cmd.Args, func(*cli.Command, []string) error {
		if p.bytes > shape.TopicMaxBytes {
			return fmt.Errorf("--bytes may be at most %d", shape.TopicMaxBytes)
		}
		return nil
	})
	return p
}

func (p *topicPeer) openTopic() (err error) {
	if p.topic, err = topic.Open(p.seg, p.name, topic.Config{Bytes: int(p.bytes), History: int(p.history)}); err != nil {
		return err
	}
	mem, err := p.seg.Lookup(string(shape.KindTopic), p.name)
	if err != nil {
		return err
	}
	shared, err := shape.TopicIn(mem)
	if err == nil {
		p.maxSize = shared.MaxSize
	}
	return err
}
