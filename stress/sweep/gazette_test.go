//go:build killpoints

package sweep

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"os"
	"slices"
	"sync/atomic"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/topic"
)

// This file is what the scenarios of topic_test.go share. All their messages have the largest size.

const (
	issueSize   = 1024
	issuesOwed  = 4 // how many an ordinary subscriber may have unread
	issuesInLap = 5 // how many fit in the main pages. One more fits in the spare ones.
)

// A byline is a publisher that makes one call at a time.
type byline uint32

const (
	byVictim byline = iota
	bySurvivor
	byProbe
	bylines // and the byline of a fill that fails
)

// masthead is shared by all the peers of a trial.
type masthead struct {
	acked [bylines]atomic.Uint32 // the last serial that each has published

	mayRead atomic.Uint64 // the Seq up to which an audience reads
	lifted  atomic.Bool   // the fills of holdRoom end
}

// gazette is a peer's handle on the topic.
type gazette struct {
	*peer
	*masthead
	topic *topic.Topic
	mem   []byte
}

func openGazette(p *peer) gazette {
	t := must(topic.Open(p.Segment, "gazette", topic.Config{Bytes: issuesOwed * issueSize, History: 2}))
	return gazette{p, must(waitq.Var[masthead](p.Segment, "masthead")), t, must(p.Lookup(string(shape.KindTopic), "gazette"))}
}

func (g gazette) state() shape.TopicState { return must(shape.DecodeTopic(g.mem)) }

func issue(by byline, serial uint32) []byte {
	return bytes.Repeat(binary.LittleEndian.AppendUint64(nil, uint64(by)<<32|uint64(serial)), issueSize/8)
}

// send publishes a byline's next issue by any means.
func (g gazette) send(by byline, means func(body []byte) error) error {
	err := means(issue(by, g.acked[by].Load()+1))
	if err == nil {
		g.acked[by].Add(1)
	}
	return err
}

func (g gazette) publish(by byline, n int) {
	for range n {
		require.NoError(g, g.send(by, func(body []byte) error { return g.topic.Publish(g.ctx, body) }))
	}
}

// compose calls midway when the body is half written, and publishes it if that returns nil.
func (g gazette) compose(by byline, midway func() error) error {
	return g.send(by, func(body []byte) error {
		return g.topic.Compose(g.ctx, issueSize, func(room []byte) error {
			copy(room, body[:issueSize/2])
			err := midway()
			copy(room[issueSize/2:], body[issueSize/2:])
			return err
		})
	})
}

// startPublisher returns once a survivor has published one issue, or sleeps for room.
func startPublisher(s *stage) *call {
	p := s.join()
	g := openGazette(p.peer)
	return p.start(func() error { g.publish(bySurvivor, 1); return nil })
}

// holdRoom begins some fills, which fail once they are lifted. It returns a function that lifts them and waits for that.
func holdRoom(s *stage, g gazette, n int) (lift func()) {
	var begun, ended atomic.Int32
	for i := range n {
		s.spawn(func() {
			spoilt := issue(bylines, uint32(i))
			require.ErrorIs(s, g.topic.Compose(s.ctx, issueSize, func(room []byte) error {
				copy(room, spoilt)
				begun.Add(1)
				s.until(g.lifted.Load)
				require.True(s, bytes.Equal(spoilt, room), "a body changed under its fill")
				return errors.ErrUnsupported
			}), errors.ErrUnsupported)
			ended.Add(1)
		})
		s.until(func() bool { return int(begun.Load()) > i })
	}
	return func() {
		g.lifted.Store(true)
		s.until(func() bool { return int(ended.Load()) == n })
	}
}

// subscription checks each message against those before it.
type subscription struct {
	gazette
	*topic.Subscriber
	lossy   bool
	last    atomic.Uint64   // the latest Seq
	serials [bylines]uint32 // the latest of each, or zero
	unseen  [bylines]uint64 // how many messages it has not got since then
}

func (g gazette) subscribe(lossy bool) *subscription {
	var kind topic.Option
	if lossy {
		kind = topic.Lossy()
	}
	return &subscription{gazette: g, Subscriber: must(g.topic.Subscribe(kind)), lossy: lossy}
}

func (r *subscription) accept(msg topic.Message) byline {
	require.Len(r, msg.Body, issueSize)
	serial, by := binary.LittleEndian.Uint32(msg.Body), byline(binary.LittleEndian.Uint32(msg.Body[4:]))
	require.True(r, bytes.Equal(issue(by, serial), msg.Body), "message %d is torn", msg.Seq)
	require.Less(r, by, bylines, "message %d arrived, though its fill failed", msg.Seq)
	require.True(r, r.lossy || msg.Missed == 0, "an ordinary subscriber missed %d", msg.Missed)
	if last := r.last.Load(); last != 0 {
		require.Equal(r, last+1+msg.Missed, msg.Seq, "a Seq is neither received nor missed")
	}
	for i := range r.unseen {
		r.unseen[i] += msg.Seq - r.last.Load() - 1
	}
	require.True(r, serial > r.serials[by] && uint64(serial-r.serials[by]-1) <= r.unseen[by],
		"message %d is out of its publisher's order: %d after %d", msg.Seq, serial, r.serials[by])
	r.serials[by], r.unseen[by] = serial, 0
	r.last.Store(msg.Seq)
	return by
}

func (r *subscription) receive() byline { return r.accept(must(r.Receive(r.ctx, nil))) }

// process calls meanwhile from the handler, and requires that the body stays as it was.
func (r *subscription) process(meanwhile func()) {
	require.NoError(r, r.Process(r.ctx, func(msg topic.Message) error {
		r.accept(msg)
		before := bytes.Clone(msg.Body)
		meanwhile()
		require.True(r, bytes.Equal(before, msg.Body), "message %d changed under its handler", msg.Seq)
		return nil
	}))
}

// drain takes what is there.
func (r *subscription) drain() {
	for {
		msg, err := r.TryReceive(nil)
		if errors.Is(err, topic.ErrEmpty) {
			return
		}
		require.NoError(r, err)
		r.accept(msg)
	}
}

func (r *subscription) close() { require.NoError(r, r.Close()) }

// readAll is a value of mayRead.
const readAll = 1 << 62

// startAudience has a survivor subscribe, and read as far as mayRead. If that is far enough it is asleep on return.
// The result lets it read on, and requires it to get every message with no further call from anybody.
func startAudience(s *stage, lossy bool) (dismiss func()) {
	p := s.join()
	r := openGazette(p.peer).subscribe(lossy)
	r.drain()
	r.last.Store(uint64(r.state().Next - 1))
	for by := range r.serials { // the history may have left some out
		r.serials[by], r.unseen[by] = max(r.serials[by], r.acked[by].Load()), 0
	}
	ctx, cancel := context.WithCancel(s.ctx)
	listen := func() error {
		for {
			s.until(func() bool { return r.last.Load() < r.mayRead.Load() })
			msg, err := r.Receive(ctx, nil)
			if err != nil {
				return err
			}
			r.accept(msg)
		}
	}
	c := &call{stage: s}
	if r.mayRead.Load() == readAll {
		c = p.start(listen)
	} else {
		s.spawn(func() { c.err = listen(); c.returned.Store(true) })
	}
	return func() {
		r.mayRead.Store(readAll)
		acked, state := r.acked[byVictim].Load(), r.state()
		require.True(s, slices.ContainsFunc(state.Subscribers, func(seat shape.SubscriberState) bool { return seat.Peer == p.Self() }), "a seat is lost")
		s.until(func() bool { return r.last.Load() >= uint64(state.Next-1) })
		cancel()
		require.ErrorIs(s, c.result(), context.Canceled)
		if got := r.serials[byVictim]; !lossy {
			require.True(s, got == acked || got == acked+1 && s.died(), "the victim published %d messages, and %d arrived", acked, got)
		}
		r.close()
	}
}

// jammed says whether the stopped child may be keeping others asleep: it is in the middle of
// a wake, or has the lock of a queue that publishers or ordinary subscribers sleep in.
func (g gazette) jammed() bool {
	if g.stoppedAt == "lock/released" || protocol(g.stoppedAt) == "rouse" {
		return true
	}
	box := must(shape.TopicIn(g.mem))
	holders := []waitq.PeerID{must(g.Bind(&box.Publishers)).Holder(), must(g.Bind(&box.Readers)).Holder()}
	return slices.ContainsFunc(g.Peers(), func(p waitq.Peer) bool { return p.PID != os.Getpid() && slices.Contains(holders, p.ID) })
}

// probeLaps requires that the stopped child holds up only its own bytes, once the survivors hold up none.
func probeLaps(ctx context.Context, p *peer) {
	openGazette(p).lifted.Store(true)
	probeAroundFills(ctx, p)
}

func probeAroundFills(ctx context.Context, p *peer) {
	g := openGazette(p)
	if g.mayRead.Store(readAll); g.jammed() {
		probeRoom(ctx, p)
		return
	}
	g.publish(byProbe, 3*issuesInLap)
}

// probeRoom publishes for as long as it is let, and must then meet its deadline.
func probeRoom(ctx context.Context, p *peer) {
	g := openGazette(p)
	for range 3 * issuesInLap {
		if err := g.send(byProbe, g.topic.TryPublish); err != nil {
			require.ErrorIs(p, err, topic.ErrFull)
			p.inTime(g.send(byProbe, func(body []byte) error { return g.topic.Publish(ctx, body) }))
			return
		}
	}
}

// probeReading comes and goes as each kind of subscriber, and takes no room.
func probeReading(ctx context.Context, p *peer) {
	for _, lossy := range []bool{false, true} {
		r := openGazette(p).subscribe(lossy)
		r.drain()
		if msg, err := r.Receive(ctx, nil); p.inTime(err) {
			r.accept(msg)
		}
		r.close()
	}
}

// gazetteIsWhole requires that the first seat is free, that no live peer holds anything, and that all the room can be used.
func gazetteIsWhole(s *stage) {
	g := openGazette(s.join().peer)
	r := g.subscribe(false)
	state := g.state()
	require.Equal(s, shape.SubscriberState{Peer: g.Self()}, shape.SubscriberState{Peer: state.Subscribers[0].Peer, Seat: state.Subscribers[0].Seat})
	for _, h := range slices.Concat(state.Claims, state.Wants, state.Pins) {
		require.False(s, g.Alive(h.Peer), "a hold has leaked: %+v", state)
	}
	for range 3 {
		r.drain()
		for range issuesOwed {
			require.NoError(s, g.send(bySurvivor, g.topic.TryPublish))
		}
		require.ErrorIs(s, g.topic.TryPublish(nil), topic.ErrFull)
	}
	r.drain()
	require.Equal(s, uint64(g.state().Next-1), r.last.Load())

	// Only if the dead hold nothing is there a place for each of these.
	g.lifted.Store(false)
	holdRoom(s, g, issuesInLap+1)()
}
