// Package topic is publish and subscribe between processes: each message is written once, and every subscriber
// reads it where it lies. It needs no daemon and no pools, and any number of peers may publish.
//
// All subscribers see one order. An ordinary subscriber misses nothing, so publishers wait when it is
// [Config.Bytes] behind. A [Lossy] one skips instead, and is told how many messages it has missed.
//
// Any peer may be killed at any instruction. A published message stays, one that was being written is seen by nobody,
// and a dead subscriber holds up nobody. A publisher that is slow or stopped while it writes holds up only its own bytes.
package topic

// A message lies in an arena, and a log gives its number and place. There is no lock. A publisher goes through:
//
//	admit.go    Is the slowest subscriber near enough, and has the log a cell?
//	place.go    Claim room at Tail, which goes round the arena and steps over whatever is still in use.
//	publish.go  Fill it, mark its pages, and swap the log's next cell. Only now has it a number.
//
// A lap is one trip of Tail through the arena. A hold (holds.go) names bytes that a live peer is filling or, as a pin, reading.
// A message gives way (evict.go) when its room is needed and every ordinary subscriber has passed it. Bytes are in use while
// a hold names them, or their page has a message that has not given way. A publisher that finds all in use is cramped.

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/life"
	"github.com/waitq/waitq/internal/race"
	"github.com/waitq/waitq/internal/shape"
)

var (
	// ErrFull means that [Topic.TryPublish] found no room.
	ErrFull = errors.New("topic: full")
	// ErrEmpty means that [Subscriber.TryReceive] found no message.
	ErrEmpty = errors.New("topic: empty")
	// ErrTooLarge means that a message is longer than a quarter of [Config.Bytes].
	ErrTooLarge = errors.New("the message is too large")
)

// Config is a topic's settings, which its creator fixes. A zero field means the existing topic's value, or else the default.
type Config struct {
	// Bytes is how far an ordinary subscriber may fall behind; default 8 MiB. A message counts for its size and 16 bytes,
	// and may have up to a quarter of Bytes. The topic takes at most 1.8 × Bytes and 230 KiB of the segment.
	Bytes int
	// History is how many earlier messages a new subscriber gets, if they are still there; default none.
	History int
}

var defaults = Config{Bytes: 8 << 20}

// or fills c's zero fields from other.
func (c Config) or(other Config) Config {
	return Config{Bytes: cmp.Or(c.Bytes, other.Bytes), History: cmp.Or(c.History, other.History)}
}

func (c Config) check() error {
	if c.Bytes < 0 || c.Bytes > shape.TopicMaxBytes {
		return fmt.Errorf("%w: its Bytes is %d, and must be 1 to %d", fs.ErrInvalid, c.Bytes, shape.TopicMaxBytes)
	}
	if c.History < 0 {
		return fmt.Errorf("%w: its History is %d, and must not be negative", fs.ErrInvalid, c.History)
	}
	return nil
}

// differences says how a topic with c is not what want asks for.
func (c Config) differences(want Config) string {
	var found []string
	if want.Bytes != c.Bytes {
		found = append(found, fmt.Sprintf("its Bytes is %d, not %d", c.Bytes, want.Bytes))
	}
	if want.History != c.History {
		found = append(found, fmt.Sprintf("its History is %d messages, not %d", c.History, want.History))
	}
	return strings.Join(found, ", and ")
}

// Message is one delivery.
type Message struct {
	Body   []byte
	From   waitq.PeerID // the publisher, which may have gone
	Seq    uint64       // its place in the topic's one order, from 1
	Missed uint64       // how many messages a [Lossy] subscriber skipped just before this one
}

// Topic is one peer's handle on a topic. It is safe for concurrent use.
// It is one opening of the topic, until [Topic.Close] or the end of its peer.
type Topic struct {
	obj  shape.Object
	self shape.Tenant
	box  shape.Topic
	race race.Sync
	life life.Life

	publishers, readers, skimmers, greeters *waitq.Queue

	lastClaim recent
	turn      turn
	known     knowledge

	mu          sync.Mutex // guards the next three
	subscribers map[*Subscriber]bool
	ended       bool // the handle's own calls are over
	opening     shape.Opening

	_     [64]byte // subscribers read the rest
	calls life.Calls
	_     [64]byte
}

// Open returns the topic with a name, and creates it if need be. Its kind is "topic".
// A field of cfg that is neither zero nor the existing topic's gives [waitq.ErrMismatch].
func Open(s *waitq.Segment, name string, cfg Config) (*Topic, error) {
	t := &Topic{
		obj: shape.Object{Segment: s, Kind: shape.KindTopic, Name: name}, self: shape.Tenant(s.Self()),
		race: race.For(name), subscribers: map[*Subscriber]bool{},
	}
	if err := cfg.check(); err != nil {
		return nil, t.explain(err)
	}
	c := cfg.or(defaults)
	mem, err := t.obj.Memory(shape.TopicSize(c.Bytes), func(mem []byte) { shape.InitTopic(mem, c.Bytes, c.History) })
	if err != nil {
		return nil, err
	}
	box, err := shape.TopicIn(mem)
	if err != nil {
		return nil, t.obj.Refuse(err)
	}
	t.box, t.opening = *box, shape.Opening{Object: t.obj, Mem: mem}
	if has := (Config{Bytes: box.Bytes, History: box.History}); cfg.or(has) != has {
		return nil, t.obj.Refuse(fault.Mismatchf("%s", has.differences(cfg.or(has))))
	}
	bind := func(h *waitq.Head) *waitq.Queue {
		q, failure := s.Bind(h)
		err = cmp.Or(err, failure)
		return q
	}
	t.publishers, t.readers, t.skimmers, t.greeters = bind(&box.Publishers), bind(&box.Readers), bind(&box.Skimmers), bind(&box.Greeters)
	if err = cmp.Or(err, s.Err()); err != nil {
		return nil, t.obj.Undo(err)
	}
	t.life.Begin(share{t, nil}, &t.calls)
	return t, nil
}

// Close closes this handle's subscribers, and ends its calls, and later ones, with [waitq.ErrClosed]. Messages stay, and
// other handles go on. It waits for those calls to leave the topic, and then releases it, as [waitq.Segment.Release] does.
//
// It does not wait for a fill or a handler, and may be called from one. That keeps its body, its result counts as usual,
// and the last such call makes the release as it returns. Close may be repeated, and always returns nil.
func (t *Topic) Close() error {
	t.life.Close(func() {})
	t.mu.Lock()
	subscribers := slices.Collect(maps.Keys(t.subscribers))
	t.mu.Unlock()
	for _, s := range subscribers {
		_ = s.Close()
	}
	return nil
}

// share is a part in the opening: a subscriber's, or without one the handle's own.
type share struct {
	topic      *Topic
	subscriber *Subscriber
}

func (s share) Err() error { return s.topic.obj.Err() }

func (s share) Drop() {
	if s.subscriber != nil {
		s.subscriber.finish()
	}
	t := s.topic
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.subscribers, s.subscriber)
	if t.ended = t.ended || s.subscriber == nil; t.ended && len(t.subscribers) == 0 {
		t.opening.Drop()
	}
}

func (t *Topic) errClosed() error { return t.explain(fault.ErrClosedHandle) }

func (t *Topic) explain(err error) error { return t.obj.Errorf("%w", err) }
