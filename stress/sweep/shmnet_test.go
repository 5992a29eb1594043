//go:build killpoints

package sweep

import (
	"context"
	"errors"
	"io"
	"net"
	"syscall"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/shmnet"
)

// A victim that has made its point goes offstage, so that its Close makes up for no lost wake-up.

func init() {
	for _, s := range []scenario{
		netWrite, netRead, netWriteWaits, netGrow, netCloseUnderWriter, netGiveBack, netCloseFirst, netCloseLast,
		netDial, netDialParked, netDialTooLate, netListen, netListenAfterAnother, netAccept, netCloseListener, netBacklogFull,
	} {
		registerNetwork(s)
	}
}

// The victim writes to a reader that sleeps, and ends its stream. The other stream goes on.
var netWrite = scenario{
	name: "write", reaches: points("flow/grown", "flow/written", "conn/shut"),
	victim: func(v *actor) {
		e := connect(v, shape.Dialer)
		v.pause()
		require.NoError(v, e.send(100))
		v.pause()
		require.NoError(v, e.send(ringful))
		e.finish(e.CloseWrite)
		v.offstage()
		require.NoError(v, e.receive(1))
		e.finish(e.Close)
	},
	play: func(s *stage) {
		h, e := meet(s, shape.Dialer)
		reading := h.start(e.drain)
		s.step()
		s.until(func() bool { return e.read.Load() >= h.victim.written.Load() })
		s.step()
		ending := reading.result()
		if !s.died() {
			require.NoError(s, e.send(1))
		}
		s.finish()
		h.requireStream(e, ending)
	},
}

// The victim makes room for a writer that sleeps, and closes when that sleeps again.
var netRead = scenario{
	name: "read", reaches: points("flow/read", "flow/taken", "conn/deaf", "conn/closed"),
	victim: func(v *actor) {
		e := connect(v, shape.Acceptor)
		v.pause()
		require.NoError(v, e.receive(unread-shape.Level(3).Size()/2))
		v.pause()
		e.finish(e.Close)
	},
	play: func(s *stage) {
		h, e := meet(s, shape.Acceptor)
		writing := h.start(func() error { return e.send(unread + 1) })
		if s.step(); !s.died() {
			s.succeed(writing)
		}
		requireOneOf(s, writing.result(), nil, syscall.EPIPE)
		writing = h.start(func() error { return e.send(2 * shape.TopLevel.Size()) })
		reading := h.start(e.drain)
		s.finish()
		require.ErrorIs(s, writing.result(), syscall.EPIPE)
		h.requireStream(e, reading.result())
	},
}

// The victim fills all that it gets without a reader, and sleeps until there is room.
var netWriteWaits = scenario{
	name: "write-waits", only: points("wait/asleep", "wait/awake", "link/joined", "flow/copied"), reaches: points("wait/asleep"),
	victim: func(v *actor) {
		e := connect(v, shape.Acceptor)
		require.NoError(v, e.send(unread-100))
		v.pause()
		require.NoError(v, e.send(ringful))
		v.offstage()
		e.finish(e.Close)
	},
	play: func(s *stage) {
		h, e := meet(s, shape.Acceptor)
		s.resume()
		reading := h.start(e.drain)
		s.finish()
		h.requireStream(e, reading.result())
	},
}

// The victim gets a larger ring while the last has unread bytes, and frees that one when the reader has left it.
var netGrow = scenario{
	name: "grow", books: true, reaches: points("flow/copying", "annex/taken", "annex/entrusted", "flow/grown", "annex/adopted"),
	victim: func(v *actor) {
		e := connect(v, shape.Acceptor)
		require.NoError(v, e.send(ringful))
		v.pause()
		require.NoError(v, e.send(shape.Level(2).Size()))
		v.pause()
		require.NoError(v, e.send(1))
		v.offstage()
		e.finish(e.Close)
	},
	play: func(s *stage) {
		h, e := meet(s, shape.Acceptor)
		s.step()
		requireRings(s, 2, "the set-up took another path")
		requireOneOf(s, e.receive(ringful+1), nil, syscall.ECONNRESET)
		s.step()
		requireRings(s, 1, "a ring that the reader has left was kept")
		s.finish()
		h.requireStream(e, e.drain())
	},
}

// The reader empties a ring and closes while the victim is in it. The victim gets a larger one in vain, and frees both.
var netCloseUnderWriter = scenario{
	name: "close-under-writer", only: points(pausePoint, "flow/grown", "flow/copied", "annex/adopted", "flow/shrunk"), reaches: points("annex/adopted", "flow/shrunk"),
	victim: func(v *actor) {
		e := connect(v, shape.Dialer)
		require.NoError(v, e.send(ringful))
		v.pauseAt("flow/copying")
		require.ErrorIs(v, e.send(shape.Level(1).Size()), syscall.EPIPE)
		require.EqualValues(v, ringful, e.written.Load())
		v.offstage()
		e.finish(e.Close)
	},
	play: func(s *stage) {
		_, e := meet(s, shape.Dialer)
		require.NoError(s, e.receive(ringful))
		require.NoError(s, e.Close())
		requireRings(s, 1, "a ring was given back under its writer")
		s.step()
		requireRings(s, 0, "a ring that nobody will read was kept")
	},
}

// The victim's timer gives back a ring, which takes a tenth of a second. While it is stopped, the writer gets another of that size.
var netGiveBack = scenario{
	name: "give-back", only: points("flow/shrunk"), reaches: points("flow/shrunk"),
	victim: func(v *actor) {
		e := connect(v, shape.Dialer)
		v.pause()
		require.NoError(v, e.receive(ringful))
		<-v.cancelledAt("annex/adopted").Done()
		v.offstage()
		require.Equal(v, io.EOF, e.drain())
		e.finish(e.Close)
	},
	play: func(s *stage) {
		h, e := meet(s, shape.Dialer)
		require.NoError(s, e.send(ringful))
		h.meanwhile = func() {
			if !s.victim.now().killed {
				require.NoError(s, e.send(ringful))
			}
		}
		s.step()
		requireOneOf(s, e.send(ringful), nil, syscall.EPIPE)
		require.NoError(s, e.CloseWrite())
		if s.finish(); !s.died() {
			require.Equal(s, e.written.Load(), h.victim.read.Load())
		}
		h.requireStream(e, e.drain())
	},
}

// The victim's Close gives back the ring that it has emptied, and leaves the one that it has written.
var netCloseFirst = scenario{
	name: "close-first", books: true, reaches: points("conn/closed", "flow/shrunk", "annex/adopted", "opening/undone"),
	victim: func(v *actor) {
		e := connect(v, shape.Dialer)
		require.NoError(v, e.send(ringful))
		v.pause()
		require.NoError(v, e.receive(ringful))
		e.finish(e.Close)
	},
	play: func(s *stage) {
		h, e := meet(s, shape.Dialer)
		require.NoError(s, e.send(ringful))
		s.finish()
		requireRings(s, 1, "an end that has closed keeps its ring")
		h.requireStream(e, e.drain())
	},
}

// The other end's segment has closed, so the victim's Close frees the connection, with a ring that nobody has read.
var netCloseLast = scenario{
	name: "close-last", books: true, reaches: points("delete/doomed", "delete/gathered"),
	victim: func(v *actor) {
		e := connect(v, shape.Acceptor)
		require.NoError(v, e.send(ringful))
		v.pause()
		e.finish(e.Close)
	},
	play: func(s *stage) {
		serve(s)
		p := s.join()
		must(shmnet.Dial(s.ctx, p.Segment, victimName))
		s.step()
		require.NoError(s, p.Close())
		requireRings(s, 1, "the set-up took another path")
	},
}

func dialOnce(v *actor) {
	d := diaryOf(v.peer)
	v.pause()
	e := victimsEnd(v, must(shmnet.Dial(v.ctx, v.Segment, serverName)), d)
	d.dialled.Store(true)
	v.offstage()
	require.NoError(v, e.send(100))
	e.finish(e.Close)
}

// requireAccepted requires that the connection of [dialOnce] is accepted with no further call, or was never made.
func (h *server) requireAccepted() {
	s := h.stage
	s.step()
	s.until(func() bool {
		made, _, err := s.inspect().Census(string(shape.KindConnection))
		return h.accepted.Load() != nil || err == nil && made == 0 && !h.victim.dialled.Load()
	})
	if s.finish(); h.accepted.Load() != nil {
		h.requireStream(h.accepted.Load(), h.accepted.Load().drain())
	}
}

// The victim dials a listener whose Accept sleeps. Stopped while it rouses that, it must not keep the next dialer from doing so.
var netDial = scenario{
	name: "dial", books: true, reaches: points("gift/written", "record/published", "dial/connected", "rouse/woke"),
	victim: dialOnce, play: func(s *stage) { serve(s).requireAccepted() },
}

// The same for an Accept that is parked, since its peer has another sleeper.
var netDialParked = scenario{
	name: "dial-parked", only: points("rouse/poked", "bell/entry-marked", "bell/block-marked", "bell/rung"), reaches: points("bell/rung"),
	victim: dialOnce,
	play: func(s *stage) {
		p := s.join()
		idle := must(shmnet.Listen(p.Segment, "idle"))
		other := p.start(func() error { _, err := idle.Accept(); return err })
		p.serve().requireAccepted()
		require.NoError(s, idle.Close())
		require.ErrorIs(s, other.result(), net.ErrClosed)
	},
}

// The listener closes when the victim has made a connection for it, and is yet to put that in the backlog.
var netDialTooLate = scenario{
	name: "dial-too-late", only: points(pausePoint, committed, "opening/undone", "delete/doomed"), reaches: points("delete/doomed"),
	victim: func(v *actor) {
		v.offstage()
		v.pauseAt("gift/written")
		_, err := shmnet.Dial(v.ctx, v.Segment, victimName)
		require.ErrorIs(v, err, syscall.ECONNREFUSED)
	},
	play: func(s *stage) {
		l := must(shmnet.Listen(serve(s).Segment, victimName))
		s.step()
		require.NoError(s, l.Close())
	},
}

// listenOnce is a victim that may lose the name to [probeName].
func listenOnce(v *actor) {
	d := diaryOf(v.peer)
	v.pause()
	l, err := shmnet.Listen(v.Segment, victimName)
	requireOneOf(v, err, nil, syscall.EADDRINUSE)
	d.listening.Store(err == nil)
	if v.offstage(); err == nil {
		require.NoError(v, l.Close())
	}
}

// probeName takes the victim's name if it can, and keeps it for when the victim resumes.
func probeName(ctx context.Context, p *peer) {
	probeNetwork(ctx, p)
	l, err := shmnet.Listen(p.Segment, victimName)
	if err != nil {
		require.ErrorIs(p, err, syscall.EADDRINUSE)
		require.False(p, serving.Load().stage.victim.now().killed, "a dead listener keeps its name")
		return
	}
	p.kept = append(p.kept, func() {
		require.False(p, diaryOf(p).listening.Load(), "one name had two listeners")
		require.NoError(p, l.Close())
	})
}

var netListen = scenario{
	name: "listen", books: true, reaches: points("record/published", "listener/claimed"), victim: listenOnce, probe: probeName,
	play: func(s *stage) {
		h := serve(s)
		if s.step(); s.undisturbed {
			require.True(s, h.victim.listening.Load())
		}
	},
}

// The victim takes the name of a listener that has gone with a backlog. A survivor keeps the object, as a dialer may.
var netListenAfterAnother = scenario{
	name: "listen-after-another", books: true, only: points(logged, committed, "listener/claimed"), reaches: points("listener/claimed"),
	victim: listenOnce, probe: probeName,
	play: func(s *stage) {
		h, last := serve(s), s.join()
		must(shmnet.Listen(last.Segment, victimName))
		shared := shm.As[shape.Listener](must(h.Lookup(string(shape.KindListener), victimName)))
		defer h.Release(victimName)
		e := h.dial()
		require.NoError(s, last.Close())
		if s.step(); s.undisturbed {
			require.True(s, h.victim.listening.Load())
			require.Zero(s, shared.State().Backlog, "a listener has inherited a backlog")
		}
		h.requireStream(e, e.drain())
	},
}

// The victim sleeps in Accept until a survivor dials. That one's Read ends however far the victim had got.
var netAccept = scenario{
	name: "accept", books: true, reaches: points("wait/asleep", "listener/popped", "listener/accepted"),
	victim: func(v *actor) {
		d, l := diaryOf(v.peer), must(shmnet.Listen(v.Segment, victimName))
		v.pause()
		e := victimsEnd(v, must(l.Accept()), d)
		v.offstage()
		for ; e.Peer() != d.server; e = victimsEnd(v, must(l.Accept()), d) {
			require.NoError(v, e.Close()) // a probe's
		}
		require.NoError(v, errors.Join(e.receive(ringful), e.send(100), l.Close()))
		e.finish(e.Close)
	},
	play: func(s *stage) {
		h := serve(s)
		h.victim.server = h.Self()
		s.resume()
		c, err := shmnet.Dial(s.ctx, h.Segment, victimName)
		if err != nil {
			require.ErrorIs(s, err, syscall.ECONNREFUSED)
			require.True(s, s.victim.now().killed)
			return
		}
		e := endOf(h.peer, c)
		requireOneOf(s, e.send(ringful), nil, syscall.EPIPE)
		reading := h.start(e.drain)
		s.finish()
		h.requireStream(e, reading.result())
	},
}

// The victim closes a listener. The connection that it had accepted goes on; one that it had not is reset, and another freed.
var netCloseListener = scenario{
	name: "close-listener", books: true, reaches: points("listener/left", "conn/resetting", "conn/reset", "delete/gathered"),
	victim: func(v *actor) {
		d, l := diaryOf(v.peer), must(shmnet.Listen(v.Segment, victimName))
		v.offstage()
		e := victimsEnd(v, must(l.Accept()), d)
		v.pause()
		require.NoError(v, l.Close())
		v.offstage()
		require.NoError(v, e.send(100))
		e.finish(e.Close)
	},
	play: func(s *stage) {
		h, accepted := meet(s, shape.Acceptor)
		waiting := h.dial()
		require.NoError(s, errors.Join(waiting.send(ringful), h.dial().Close()))
		reading := h.start(waiting.drain)
		s.step()
		require.ErrorIs(s, reading.result(), syscall.ECONNRESET)
		require.ErrorIs(s, waiting.send(1), syscall.EPIPE)
		require.NoError(s, waiting.Close())
		s.finish()
		h.requireStream(accepted, accepted.drain())
	},
}

// A Dial waits behind a full backlog. The victim's Accept lets it in, and the victim's death ends it.
var netBacklogFull = scenario{
	name: "backlog-full", slow: true, only: points("listener/popped"), reaches: points("listener/popped"),
	victim: func(v *actor) {
		l := must(shmnet.Listen(v.Segment, victimName))
		v.pause()
		c := must(l.Accept())
		v.offstage()
		require.NoError(v, errors.Join(c.Close(), l.Close()))
	},
	probe: probeServer, // a knock would take the place
	play: func(s *stage) {
		h := serve(s)
		for range shape.MaxBacklog {
			require.NoError(s, h.dial().Close())
		}
		dialling := h.start(func() error {
			c, err := shmnet.Dial(s.ctx, h.Segment, victimName)
			if err != nil {
				return err
			}
			return c.Close()
		})
		require.False(s, dialling.done())
		if s.step(); s.died() {
			requireOneOf(s, dialling.result(), nil, syscall.ECONNREFUSED)
		} else {
			s.succeed(dialling)
		}
	},
}
