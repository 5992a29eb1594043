package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/topic"
)

const (
	waitedForRoom rarity = "a publisher waited for room"
	failedFill    rarity = "a fill failed"
	lappedFill    rarity = "a lap went by during a fill"
	lappedHandler rarity = "a lap went by during a handler"
	skipped       rarity = "a Lossy subscriber skipped"
	gotHistory    rarity = "a subscriber got history"
	gotEmpty      rarity = "an empty message arrived"
	gotLargest    rarity = "a message of the largest size arrived"
)

// Three processes publish and three subscribe, in a topic that laps every few dozen messages.
// topic_publish.go and topic_subscribe.go have the two sides.
var _ = register(edition{bytes: 16 << 10, largest: 4 << 10}.scenario("topic",
	waitedForRoom, failedFill, lappedFill, lappedHandler, skipped, gotHistory, gotEmpty, gotLargest))

// The same, with messages so small that the log's cells run out before the bytes do.
var _ = register(edition{bytes: 160_000, largest: 24}.scenario("topic-log", waitedForRoom))

const (
	topicLanes   = 6 // one for each publishing goroutine
	topicHistory = 5
	digestBits   = 24

	briefHold = 5 * time.Millisecond // for one that publishers may have to wait for
	longHold  = time.Second
)

// edition is the sizes of a scenario's topic and messages.
type edition struct{ bytes, largest int }

func (e edition) scenario(name string, reaches ...rarity) scenario {
	return scenario{
		name: name, procs: topicLanes, goroutines: 2, audit: e.audit, reaches: reaches,
		open: func(w *worker) (step, error) {
			p, err := e.open(w.Segment, func(r rarity) {
				if slices.Contains(reaches, r) {
					w.reach(r)
				}
			})
			if err != nil {
				return nil, err
			}
			steps := make([]step, w.goroutines)
			for i := range steps {
				if w.index%2 == 0 {
					steps[i] = p.newAuthor(w.index + i).step
				} else {
					steps[i] = (&reader{press: p, busy: w.busy}).step
				}
			}
			return func(a *actor) error { return steps[a.index](a) }, nil
		},
	}
}

// pressBook is what the workers know of the topic, without asking it.
type pressBook struct {
	acked   [topicLanes]atomic.Uint64      // each lane's last serial for which publishing returned nil
	authors atomic.Uint64                  // how many there have been. Each may have died before it could say so of one more.
	volume  atomic.Uint64                  // the room of those messages, in bytes
	newest  layout.Word64[uint64]          // the highest Seq that anybody has received
	order   [1 << 13]layout.Word64[uint64] // the latest Seqs, each above a digest of its message
}

type press struct {
	edition
	*pressBook
	topic *topic.Topic
	reach func(rarity)
}

func (e edition) open(s *waitq.Segment, reach func(rarity)) (p press, err error) {
	p = press{edition: e, reach: reach}
	if p.pressBook, err = waitq.Var[pressBook](s, "book"); err == nil {
		p.topic, err = topic.Open(s, "topic", topic.Config{Bytes: e.bytes, History: topicHistory})
	}
	return p, err
}

// linger waits until some more bytes have been published, and says so, or until ctx ends.
func (p press) linger(ctx context.Context, bytes int) (passed bool) {
	for goal := p.volume.Load() + uint64(bytes); p.volume.Load() < goal; time.Sleep(100 * time.Microsecond) {
		if ctx.Err() != nil {
			return false
		}
	}
	return true
}

// awaitLap waits for a while, and says whether publishers have been all round the topic.
func (p press) awaitLap(a *actor, limit time.Duration) bool {
	ctx, cancel := context.WithTimeout(a.patient, limit)
	defer cancel()
	return p.linger(ctx, 2*p.bytes)
}

// audit reads the history, counts the messages, and requires that all the room has come back.
func (e edition) audit(s *waitq.Segment) error {
	p, err := e.open(s, func(rarity) {})
	if err != nil {
		return err
	}
	r := reader{press: p}
	for err = r.join(false); err == nil; {
		err = r.tryReceive()
	}
	if !errors.Is(err, topic.ErrEmpty) {
		return err
	}
	for i := range 4 {
		if err := p.topic.TryPublish(make([]byte, e.bytes/4)); err != nil {
			return fmt.Errorf("only %d quarters of the room came back: %w", i, err)
		}
	}
	if err := p.topic.TryPublish(nil); !errors.Is(err, topic.ErrFull) {
		return fmt.Errorf("a subscriber is a whole topic behind, and TryPublish gave %v", err) //nolint:errorlint // it may be nil
	}
	msg, err := r.sub.TryReceive(nil)
	if err != nil {
		return err
	}
	acked := uint64(0)
	for lane := range p.acked {
		acked += p.acked[lane].Load()
	}
	if n := msg.Seq - 1; n < acked || n > acked+p.authors.Load() {
		return fmt.Errorf("the topic has had %d messages, and %d authors published %d", n, p.authors.Load(), acked)
	}
	return nil
}
