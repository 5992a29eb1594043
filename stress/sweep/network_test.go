//go:build killpoints

package sweep

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/shmnet"
)

// This file is what the scenarios of shmnet have in common.

// The listeners' names.
const serverName, victimName = "server", "victim"

// ringful is more than a flow holds without a ring, and less than the smallest ring does.
const ringful = 3000

// unread is what a new flow takes without a reader.
var unread = shape.Level(2).Size() + shape.Level(3).Size()

// period is a prime, so a byte that is left from a ring's last round is wrong.
const period = 1009

var cycle = sync.OnceValue(func() []byte {
	p := make([]byte, period)
	must(rand.NewChaCha8([32]byte{}).Read(p))
	return p
})

// text returns n bytes of every stream, from a place on.
func text(at, n int) []byte { return bytes.Repeat(cycle(), n/period+2)[at%period:][:n] }

// diary is what the victim's calls have told it.
type diary struct {
	server             waitq.PeerID // for a victim that must tell its connection from a probe's
	listening, dialled atomic.Bool
	written, read      atomic.Int64
	shutting, shut     atomic.Bool // it has called Close or CloseWrite; that has returned
}

func diaryOf(p *peer) *diary { return must(waitq.Var[diary](p.Segment, "diary")) }

// end is one end of a connection, which checks each byte that it reads.
type end struct {
	*shmnet.Conn
	reporter
	*diary // for a survivor, its own
}

func endOf(p *peer, c net.Conn) *end { return &end{c.(*shmnet.Conn), p.reporter, new(diary)} }

func victimsEnd(v *actor, c net.Conn, d *diary) *end { return &end{c.(*shmnet.Conn), v.reporter, d} }

func (e *end) send(n int) error {
	n, err := e.Write(text(int(e.written.Load()), n))
	e.written.Add(int64(n))
	return err
}

func (e *end) receive(n int) error {
	for buf := make([]byte, min(n, 512<<10)); n > 0; {
		got, err := e.Read(buf[:min(n, len(buf))])
		at := int(e.read.Load())
		require.True(e, bytes.Equal(text(at, got), buf[:got]), "the %d bytes from byte %d of the stream are wrong", got, at)
		if e.read.Add(int64(got)); err != nil {
			return err
		}
		n -= got
	}
	return nil
}

// drain returns the stream's ending.
func (e *end) drain() error {
	for {
		if err := e.receive(32 << 10); err != nil {
			return err
		}
	}
}

// finish calls Close or CloseWrite.
func (e *end) finish(how func() error) {
	e.shutting.Store(true)
	require.NoError(e, how())
	e.shut.Store(true)
}

func requireOneOf(t require.TestingT, err error, allowed ...error) {
	require.True(t, slices.ContainsFunc(allowed, func(e error) bool { return errors.Is(err, e) }), "got %v, and not one of %v", err, allowed)
}

// server is a survivor that listens. It echoes what probes send, and keeps the victim's connection for play.
type server struct {
	*survivor
	victim    *diary
	listener  *shmnet.Listener
	accepting *call
	accepted  atomic.Pointer[end]
	open      sync.RWMutex // read-locked by a probe, and locked for good when the listener closes
	meanwhile func()       // if not nil, each probe calls it
}

// serving is the running trial's, if it has one.
var serving atomic.Pointer[server]

func serve(s *stage) *server { return s.join().serve() }

func (p *survivor) serve() *server {
	s, h := p.stage, &server{survivor: p}
	h.victim, h.listener = diaryOf(h.peer), must(shmnet.Listen(h.Segment, serverName))
	h.accepting = h.start(func() error {
		for {
			c, err := h.listener.Accept()
			if err != nil {
				return err
			}
			e := endOf(h.peer, c)
			if !slices.ContainsFunc(s.joined(), func(p *survivor) bool { return p.Self() == e.Peer() }) {
				require.Nil(s, h.accepted.Swap(e), "one Dial made two connections")
				continue
			}
			require.Equal(s, io.EOF, e.drain())
			require.NoError(s, e.send(int(e.read.Load())))
			require.NoError(s, e.Close())
		}
	})
	serving.Store(h)
	return h
}

func (h *server) close() {
	h.open.Lock()
	require.NoError(h, h.listener.Close())
	require.ErrorIs(h, h.accepting.result(), net.ErrClosed)
}

// connect is the set-up of a victim whose play calls [meet].
func connect(v *actor, side shape.Side) *end {
	d := diaryOf(v.peer)
	if side == shape.Dialer {
		v.offstage()
		return victimsEnd(v, must(shmnet.Dial(v.ctx, v.Segment, serverName)), d)
	}
	l := must(shmnet.Listen(v.Segment, victimName))
	defer l.Close()
	v.offstage()
	return victimsEnd(v, must(l.Accept()), d)
}

// meet returns the other end of a victim's connection, once the victim has paused.
func meet(s *stage, victim shape.Side) (h *server, e *end) {
	h = serve(s)
	if victim == shape.Acceptor {
		e = h.dial()
	}
	s.resume()
	if s.arrive(); victim == shape.Dialer {
		s.until(func() bool { e = h.accepted.Load(); return e != nil })
	}
	return h, e
}

func (h *server) dial() *end { return endOf(h.peer, must(shmnet.Dial(h.ctx, h.Segment, victimName))) }

// step lets the victim go from one pause to the next.
func (s *stage) step() {
	s.resume()
	s.arrive()
}

// requireStream judges all that an end has read from the victim, which has finished or died, and closes that end.
func (h *server) requireStream(e *end, ending error) {
	read, written := e.read.Load(), h.victim.written.Load()
	require.GreaterOrEqual(h, read, written, "bytes that Write reported are lost")
	switch {
	case h.victim.shut.Load():
		require.Equal(h, io.EOF, ending)
	case h.victim.shutting.Load():
		requireOneOf(h, ending, io.EOF, syscall.ECONNRESET)
	default:
		require.ErrorIs(h, ending, syscall.ECONNRESET)
	}
	if h.victim.shutting.Load() {
		require.Equal(h, written, read)
	}
	require.ErrorIs(h, e.send(1), syscall.EPIPE)
	require.NoError(h, e.Close())
}

// requireRings counts those of every connection, so it is for a trial without probes.
func requireRings(s *stage, want int, why string) {
	if s.undisturbed {
		_, rings, err := s.inspect().Census(string(shape.KindConnection))
		require.NoError(s, err)
		require.Equal(s, want, rings, why)
	}
}

// probeServer takes another connection of the server's through its whole life.
func probeServer(_ context.Context, p *peer) {
	if h := serving.Load(); h.open.TryRLock() {
		defer h.open.RUnlock()
		e := endOf(p, must(shmnet.Dial(p.ctx, p.Segment, serverName)))
		require.NoError(p, e.send(ringful))
		require.NoError(p, e.CloseWrite())
		require.Equal(p, io.EOF, e.drain())
		require.EqualValues(p, ringful, e.read.Load())
		require.NoError(p, e.Close())
		if h.meanwhile != nil {
			h.meanwhile()
		}
	}
}

// probeNetwork does all that a stopped end must not hold up: it talks to the server, and knocks at the victim's listener.
func probeNetwork(ctx context.Context, p *peer) {
	probeServer(ctx, p)
	if c, err := shmnet.Dial(p.ctx, p.Segment, victimName); err != nil {
		require.ErrorIs(p, err, syscall.ECONNREFUSED)
	} else {
		e := endOf(p, c)
		deadline, _ := ctx.Deadline()
		require.NoError(p, e.SetReadDeadline(deadline))
		require.ErrorIs(p, e.drain(), os.ErrDeadlineExceeded)
		p.kept = append(p.kept, func() {
			require.ErrorIs(p, e.send(1), syscall.EPIPE, "a connection is left in the backlog")
			require.NoError(p, e.Close())
		})
	}
	require.NoError(p, p.Check())
}

// requireSilence requires that nothing is left once every end has closed or died, though the peers that closed are still there.
func requireSilence(s *stage) {
	s.letGo()
	for _, kind := range []shape.Kind{shape.KindConnection, shape.KindListener} {
		left, _, err := s.inspect().Census(string(kind))
		require.NoError(s, err)
		require.Zero(s, left, "a %s has outlived its users", kind)
	}
	p := s.joined()[0]
	l := must(shmnet.Listen(p.Segment, victimName))
	dialer := endOf(p.peer, must(shmnet.Dial(p.ctx, p.Segment, victimName)))
	acceptor := endOf(p.peer, must(l.Accept()))
	require.NoError(s, errors.Join(dialer.send(1), dialer.Close(), l.Close()))
	require.NoError(s, errors.Join(acceptor.receive(1), acceptor.Close()))
}

// registerNetwork takes a scenario whose play calls [serve] or [meet], and in which everything gets closed.
func registerNetwork(s scenario) {
	play := s.play
	s.name, s.sealed, s.repair, s.verdict = "net-"+s.name, true, tidy, requireSilence
	s.play = func(s *stage) {
		play(s)
		s.finish()
		serving.Load().close()
	}
	if s.probe == nil {
		s.probe = probeNetwork
	}
	register(s)
}
