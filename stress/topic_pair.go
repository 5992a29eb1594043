package main

import (
	"encoding/binary"
	"fmt"

	"github.com/waitq/waitq/topic"
)

// Two processes count in turn, each through its own topic and as either kind of subscriber, so that any lost wake-up stops both.
var _ = register(scenario{name: "topic-pair", procs: 2, goroutines: 1, open: func(w *worker) (step, error) {
	var topics [2]*topic.Topic
	for i := range topics {
		var err error
		if topics[i], err = topic.Open(w.Segment, fmt.Sprint("pair", i), topic.Config{Bytes: 256, History: 1}); err != nil {
			return nil, err
		}
	}
	p := player{out: topics[w.index], in: topics[1-w.index], owes: w.index == 0}
	return p.step, nil
}})

// player answers each count that is new to it. One that replaces another starts from the history, and so may repeat an answer.
type player struct {
	in, out *topic.Topic
	sub     *topic.Subscriber
	heard   uint64
	owes    bool
}

func (p *player) step(a *actor) (err error) {
	if a.dawdle(); p.owes {
		err = p.out.Publish(a.ctx, binary.LittleEndian.AppendUint64(nil, p.heard+1))
		p.owes = err != nil
		return err
	}
	if p.sub == nil {
		if p.sub, err = subscribe(p.in, a.chance(2)); err != nil {
			return err
		}
	}
	msg, err := p.sub.Receive(a.ctx, nil)
	if err != nil {
		return err
	}
	if count := binary.LittleEndian.Uint64(msg.Body); count > p.heard {
		p.heard, p.owes = count, true
	}
	if a.chance(256) {
		err, p.sub = p.sub.Close(), nil
	}
	return err
}
