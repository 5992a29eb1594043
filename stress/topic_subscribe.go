package main

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/topic"
)

// reader is one subscriber after another, each of either kind.
type reader struct {
	press
	sub   *topic.Subscriber // nil between them
	lossy bool
	busy  bool // its process is
	buf   []byte

	before uint64 // a Seq that had been published before it subscribed
	last   uint64 // the Seq of its last message, or zero
	lanes  [topicLanes]thread
}

// thread is what a subscriber may get next from a lane.
type thread struct {
	least, most uint64       // the bounds of the serial. They differ until a letter has followed a Subscribe or a skip.
	from        waitq.PeerID // of the last letter. Another author may repeat that.
}

const anySerial = 1 << 62

func subscribe(t *topic.Topic, lossy bool) (*topic.Subscriber, error) {
	if lossy {
		return t.Subscribe(topic.Lossy())
	}
	return t.Subscribe()
}

func (r *reader) join(lossy bool) (err error) {
	r.lossy, r.before, r.last = lossy, r.newest.Load(), 0
	r.sub, err = subscribe(r.topic, lossy)
	for lane := range r.lanes { // one more than acked may have been published already
		r.lanes[lane] = thread{least: 1, most: r.acked[lane].Load() + 2}
	}
	return err
}

func (r *reader) leave() (err error) {
	err, r.sub = r.sub.Close(), nil
	return err
}

// step always takes a message, so that it is no progress to come and go.
func (r *reader) step(a *actor) error {
	if r.sub != nil && a.chance(min(r.bytes/r.largest*32, 1<<13)) {
		if err := r.leave(); err != nil {
			return err
		}
	}
	if r.sub == nil {
		if err := r.join(a.chance(2)); err != nil {
			return err
		}
	}
	if r.mayDelay() {
		a.dawdle()
	}
	if a.chance(2) {
		return r.sub.Process(a.ctx, func(msg topic.Message) error { return r.handle(a, msg) })
	}
	if a.chance(2) {
		if err := r.tryReceive(); !errors.Is(err, topic.ErrEmpty) {
			return err
		}
	}
	msg, err := r.sub.Receive(a.ctx, r.buf)
	if err != nil {
		return err
	}
	r.buf = msg.Body
	return r.accept(msg)
}

// mayDelay is false where each yield would hold the publishers up for tens of milliseconds.
func (r *reader) mayDelay() bool { return r.lossy || !r.busy }

func (r *reader) tryReceive() error {
	msg, err := r.sub.TryReceive(r.buf)
	if err != nil {
		return err
	}
	r.buf = msg.Body
	return r.accept(msg)
}

func (r *reader) handle(a *actor, msg topic.Message) (err error) {
	first := bytes.Clone(msg.Body)
	if err := r.accept(msg); err != nil {
		return err
	}
	if !r.mayDelay() {
		return nil
	}
	switch a.dawdle(); a.IntN(256) {
	case 0: // the next message goes before this one is given back
		if err = r.tryReceive(); errors.Is(err, topic.ErrEmpty) {
			err = nil
		}
	case 1:
		err = r.leave()
		r.awaitLap(a, briefHold)
	case 2, 3:
		r.dwell(a)
	}
	if !bytes.Equal(first, msg.Body) {
		return fmt.Errorf("message %d changed under its handler", msg.Seq)
	}
	return err
}

// dwell is a slow handler.
func (r *reader) dwell(a *actor) {
	switch {
	case !r.lossy:
		r.awaitLap(a, briefHold)
	case r.awaitLap(a, longHold):
		r.reach(lappedHandler)
	default: // The publishers are slow. If they are waiting for this handler, that is a stall.
		r.linger(a.patient, 1)
	}
}

// accept checks a message against the subscriber's earlier ones, and against what other subscribers got.
func (r *reader) accept(msg topic.Message) error {
	lane, serial, err := scrapLane, uint64(0), error(nil)
	if len(msg.Body) >= shortestLetter {
		lane, serial, err = readLetter(msg.Body)
	} else if !bytes.Equal(msg.Body, scrap(make([]byte, len(msg.Body)))) {
		err = fmt.Errorf("a scrap is torn: %x", msg.Body)
	}
	switch {
	case err != nil:
		return fmt.Errorf("message %d: %w", msg.Seq, err)
	case lane == spoiltLane:
		return fmt.Errorf("message %d arrived, though its fill failed", msg.Seq)
	case len(msg.Body) == 0:
		r.reach(gotEmpty)
	case len(msg.Body) == r.largest:
		r.reach(gotLargest)
	}
	return errors.Join(r.count(msg), r.lanes[lane].follow(msg, lane, serial), r.witness(msg, lane, serial))
}

// count requires that every Seq is received or reported as missed.
func (r *reader) count(msg topic.Message) error {
	switch due := msg.Seq - msg.Missed; {
	case msg.Missed > 0 && !r.lossy:
		return fmt.Errorf("an ordinary subscriber missed %d before message %d", msg.Missed, msg.Seq)
	case r.last != 0 && due != r.last+1, msg.Missed >= msg.Seq:
		return fmt.Errorf("message %d came after message %d, with %d missed", msg.Seq, r.last, msg.Missed)
	case r.last == 0 && due+topicHistory <= r.before:
		return fmt.Errorf("a subscriber began at message %d, though it came after message %d", due, r.before)
	case msg.Seq <= r.before:
		r.reach(gotHistory)
	}
	if r.last = msg.Seq; msg.Missed > 0 {
		r.reach(skipped)
		for lane := range r.lanes {
			r.lanes[lane].most = anySerial
		}
	}
	return nil
}

// follow requires a lane's messages to come in order, each once. A scrap has no serial, but uses one up.
func (t *thread) follow(msg topic.Message, lane int, serial uint64) error {
	switch repeated := serial+1 == t.least && msg.From != t.from; {
	case serial == 0 && t.least == t.most:
		t.least, t.most = t.least+1, t.most+1
	case serial == 0:
		t.most++
	case serial > t.most || serial < t.least && !repeated:
		return fmt.Errorf("message %d is letter %d of lane %d, in place of %d to %d", msg.Seq, serial, lane, t.least, t.most)
	default:
		*t = thread{least: serial + 1, most: serial + 1, from: msg.From}
	}
	return nil
}

// witness requires all subscribers to get the same message for a Seq.
func (r *reader) witness(msg topic.Message, lane int, serial uint64) error {
	digest := uint64(0)
	for _, word := range [...]uint64{uint64(msg.From), uint64(lane), serial, uint64(len(msg.Body))} {
		digest = (digest ^ word) * 0x9e3779b97f4a7c15
	}
	mine, cell := msg.Seq<<digestBits|digest>>(64-digestBits), &r.order[msg.Seq%uint64(len(r.order))]
	r.newest.Raise(msg.Seq)
	for {
		switch other := cell.Load(); {
		case other>>digestBits == msg.Seq && other != mine:
			return fmt.Errorf("message %d is letter %d of lane %d, and another subscriber got something else", msg.Seq, serial, lane)
		case other >= mine || cell.CompareAndSwap(other, mine):
			return nil
		}
	}
}
