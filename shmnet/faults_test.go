package shmnet_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"net"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
	"unsafe"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/store"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/internal/testproc/remote"
	"github.com/waitq/waitq/shmnet"
)

const lastWords = 200_000

// talkerRole dials or accepts, writes, and then goes as it is told.
var talkerRole = newRole("talker", func(c *testproc.Child, s *waitq.Segment) {
	var conn *shmnet.Conn
	if c.Args[1] == "accept" {
		l := listen(c, s)
		c.Say("listening")
		conn = accept(c, l)
	} else {
		conn = dial(c, s)
	}
	put(c, conn, noise(lastWords))
	c.Say("%d", s.Self())
	for {
		switch c.Hear() {
		case "exit":
			os.Exit(0)
		case "leave":
			require.NoError(c, s.Close())
		case "shut":
			require.NoError(c, conn.CloseWrite())
		case "lock":
			reads, _ := conn.Queues()
			require.NoError(c, reads.NewEntry().Add(context.Background()))
			require.NoError(c, reads.Lock(context.Background()))
		}
		c.Say("done")
	}
})

func tell(p *testproc.Process, command string) {
	p.Say("%s", command)
	p.Expect("done")
}

// withTalker returns the far end of a talker's connection, once that has written.
func withTalker(t *testing.T, s *waitq.Segment, does string) (c *shmnet.Conn, p *testproc.Process) {
	if does == "accept" {
		p = talkerRole.Start(t, s.Path(), does)
		p.Expect("listening")
		c = dial(t, s)
	} else {
		l := listen(t, s)
		defer l.Close()
		p = talkerRole.Start(t, s.Path(), does)
		c = accept(t, l)
	}
	require.Equal(t, p.Hear(), fmt.Sprint(c.Peer()))
	return c, p
}

func readError(c net.Conn) error {
	_, err := c.Read(make([]byte, 1))
	return err
}

func writeError(c net.Conn, n int) error {
	_, err := c.Write(make([]byte, n))
	return err
}

func started(call func() error) <-chan error {
	result := make(chan error, 1)
	go func() { result <- call() }()
	return result
}

func TestWhatWasWrittenOutlivesItsWriter(t *testing.T) {
	t.Parallel()
	for name, way := range map[string]struct {
		leave  func(*testproc.Process)
		ending error
	}{
		"killed":           {(*testproc.Process).Kill, syscall.ECONNRESET},
		"exited":           {func(p *testproc.Process) { p.Say("exit"); p.Wait() }, syscall.ECONNRESET},
		"segment closed":   {func(p *testproc.Process) { tell(p, "leave") }, syscall.ECONNRESET},
		"shut, and killed": {func(p *testproc.Process) { tell(p, "shut"); p.Kill() }, io.EOF},
	} {
		for _, does := range []string{"dial", "accept"} {
			t.Run(name+"/"+does, func(t *testing.T) {
				t.Parallel()
				s := newSegment(t)
				c, p := withTalker(t, s, does)
				way.leave(p)
				require.ErrorIs(t, writeError(c, 1), syscall.EPIPE)
				expectBytes(t, c, noise(lastWords))
				require.ErrorIs(t, readError(c), way.ending)
			})
			t.Run(name+"/"+does+"/blocked", func(t *testing.T) {
				t.Parallel()
				s := newSegment(t)
				c, p := withTalker(t, s, does)
				expectBytes(t, c, noise(lastWords))
				read, write := started(func() error { return readError(c) }), started(func() error { return writeError(c, 1<<20) })
				reads, writes := c.Queues()
				remote.AwaitQueued(t, s.Path(), reads, 1)
				remote.AwaitQueued(t, s.Path(), writes, 1)
				way.leave(p)
				assert.ErrorIs(t, <-read, way.ending)
				assert.ErrorIs(t, <-write, syscall.EPIPE)
			})
		}
	}
}

func TestAnEndedConnectionTakesNoMemory(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(t *testing.T, s *waitq.Segment){
		"one dies, and the other closes": func(t *testing.T, s *waitq.Segment) {
			c, p := withTalker(t, s, "accept")
			p.Kill()
			require.NoError(t, c.Close())
		},
		"one closes, and the other dies": func(t *testing.T, s *waitq.Segment) {
			c, p := withTalker(t, s, "dial")
			require.NoError(t, c.Close())
			p.Kill()
		},
		"both die": func(t *testing.T, s *waitq.Segment) {
			server := talkerRole.Start(t, s.Path(), "accept")
			server.Expect("listening")
			client := talkerRole.Start(t, s.Path(), "dial")
			server.Hear()
			client.Hear()
			server.Kill()
			client.Kill()
		},
		"the dialer dies, and the listener closes": func(t *testing.T, s *waitq.Segment) {
			l, p := listen(t, s), talkerRole.Start(t, s.Path(), "dial")
			p.Hear()
			p.Kill()
			require.NoError(t, l.Close())
		},
		"the dialer closes, and the listener's segment does": func(t *testing.T, s *waitq.Segment) {
			server := openSegment(t, s.Path())
			listen(t, server)
			c := dial(t, s)
			put(t, c, noise(lastWords))
			require.NoError(t, errors.Join(c.Close(), server.Close()))
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSegment(t)
			require.NoError(t, listen(t, s).Close())
			a, b := openSegment(t, s.Path()), openSegment(t, s.Path()) // a slot keeps what its first peer took
			require.NoError(t, errors.Join(a.Close(), b.Close()))
			before := taken(t, s)
			end(t, s)
			awaitTaken(t, s, before)
			assert.Empty(t, s.Objects())
		})
	}
}

func TestADeadListenersNameIsFreeAtOnce(t *testing.T) {
	t.Parallel()
	s := newSegment(t)
	for range 10 {
		p := startMirror(t, s)
		p.Stop()
		unaccepted := dial(t, s)
		_, err := shmnet.Listen(s, service)
		require.ErrorIs(t, err, syscall.EADDRINUSE, "a stopped listener is alive")
		p.Kill()
		_, err = shmnet.Dial(t.Context(), s, service)
		require.ErrorIs(t, err, syscall.ECONNREFUSED)
		from, to := connect(t, s, s)
		put(t, from, []byte("new"))
		expectBytes(t, to, []byte("new"))
		require.ErrorIs(t, readError(unaccepted), syscall.ECONNRESET)
	}
}

func TestAStoppedEndHoldsUpOnlyItsOwnConnection(t *testing.T) {
	t.Parallel()
	s := newSegment(t)
	c, p := withTalker(t, s, "dial")
	tell(p, "lock")
	p.Stop()
	require.NoError(t, c.SetWriteDeadline(time.Now().Add(100*time.Millisecond)))
	blocked := started(func() error { return writeError(c, 1<<20) })
	startMirror(t, s)
	mirrored(t, []*shmnet.Conn{dial(t, s)}, noise(1<<20))
	require.ErrorIs(t, <-blocked, os.ErrDeadlineExceeded)
	expectBytes(t, c, noise(lastWords))
	require.NoError(t, c.Close())
}

func TestDialersSurviveTheCloseOfTheListenersSegment(t *testing.T) {
	t.Parallel()
	s := newSegment(t)
	for range 20 {
		server := openSegment(t, s.Path())
		l := listen(t, server)
		var dialers sync.WaitGroup
		for range 3 {
			dialers.Go(func() {
				c, err := shmnet.Dial(t.Context(), s, service)
				for ; err == nil; c, err = shmnet.Dial(t.Context(), s, service) {
					assert.NoError(t, c.Close())
				}
				assert.ErrorIs(t, err, syscall.ECONNREFUSED)
			})
		}
		testproc.Eventually(t, "some have dialled", func() bool { return l.Shared().State().Backlog > 10 })
		require.NoError(t, server.Close())
		dialers.Wait()
	}
}

func TestADialNeedsNoLockThatAnotherDialerCouldHold(t *testing.T) {
	t.Parallel()
	s := newSegment(t)
	l := listen(t, s)
	accepts, _ := l.Queues()
	accepted := started(func() error { _, err := l.Accept(); return err })
	remote.AwaitQueued(t, s.Path(), accepts, 1)
	require.NoError(t, accepts.Lock(t.Context()))
	defer accepts.Unlock()
	dial(t, openSegment(t, s.Path()))
	require.NoError(t, <-accepted)
}

func TestAConnectionThatCannotBeFreedAtOnceIsFreedLater(t *testing.T) {
	t.Parallel()
	s := newSegment(t)
	l, header := listen(t, s), store.Of(s).Mem().Header
	before, from, to := taken(t, s), dial(t, s), accept(t, l)
	visits := header.Lives[s.Self().Slot()].Visits()
	visits.Add(1) // as by a retirer that has lost its CPU
	header.Books.Strays.Add(1)
	require.NoError(t, errors.Join(from.Close(), to.Close()))
	require.Greater(t, taken(t, s), before)
	visits.Add(^uint32(0))
	awaitTaken(t, s, before)
}

func TestTheSegmentsCloseMayRaceWithEveryCall(t *testing.T) {
	t.Parallel()
	s := newSegment(t)
	message := noise(20_000)
	for round := range 40 {
		peer := openSegment(t, s.Path())
		l := listen(t, peer)
		from, to := dial(t, peer), accept(t, l)
		var calls sync.WaitGroup
		for _, call := range []func() error{
			func() error { _, err := from.Write(message); return err },
			func() error {
				got := make([]byte, len(message))
				n, err := io.ReadFull(to, got)
				assert.Equal(t, message[:n], got[:n])
				return err
			},
			func() error { return readError(from) },
			func() error { return to.SetDeadline(time.Now().Add(time.Hour)) },
			func() error {
				c, err := shmnet.Dial(t.Context(), peer, service)
				return errors.Join(err, ignoring(syscall.EINVAL, c.Close()))
			},
			func() error {
				c, err := l.Accept()
				if err != nil {
					return err
				}
				return c.Close()
			},
		} {
			calls.Go(func() {
				err := call()
				for ; err == nil; err = call() {
				}
				assert.ErrorIs(t, err, waitq.ErrClosed)
				assert.ErrorIs(t, err, net.ErrClosed)
			})
		}
		time.Sleep(time.Duration(round) * 20 * time.Microsecond)
		require.NoError(t, peer.Close())
		calls.Wait()
		require.NoError(t, errors.Join(from.Close(), to.Close(), l.Close()))
	}
	assert.Empty(t, s.Objects())
}

func ignoring(target, err error) error {
	if errors.Is(err, target) {
		return nil
	}
	return err
}

func TestDamageToAFlowIsReported(t *testing.T) {
	t.Parallel()
	read, write := func(_, to *shmnet.Conn) error { return readError(to) }, func(from, _ *shmnet.Conn) error { return writeError(from, 1<<20) }
	setTip := func(end shape.Place, levels shape.Levels) func(*shape.Flow) {
		return func(f *shape.Flow) { f.Tip.Store(shape.NewTip(end, levels)) }
	}
	setRing := func(ref layout.Ref) func(*shape.Flow) { return func(f *shape.Flow) { f.Rings[0].Store(ref) } }
	for name, damage := range map[string]func(*shape.Flow){
		"too many bytes":    setTip(1<<30, 0b10),
		"no ring":           setTip(5000, 0),
		"no such ring":      setTip(5000, 0b1000_0000),
		"a ring never got":  setTip(5000, 0b100),
		"a ring in nothing": setRing(0),
		"a ring far out":    setRing(1 << 31),
		"another's memory":  setRing(layout.HeapStart.Ref()),
		"read too far":      func(f *shape.Flow) { f.Read.Store(6000) },
	} {
		for _, call := range []func(from, to *shmnet.Conn) error{read, write} {
			s := newSegment(t, waitq.WithMaxSize(1<<20)) // which has no share for a larger ring
			from, to := connect(t, s, s)
			put(t, from, noise(5000))
			damage(from.Outflow())
			err := call(from, to)
			require.ErrorIs(t, err, waitq.ErrCorrupt, name)
			require.ErrorContains(t, err, s.Path())
			require.ErrorContains(t, err, service)
			require.NoError(t, errors.Join(from.Close(), to.Close()))
			from, to = connect(t, s, s)
			put(t, from, []byte("others go on"))
			expectBytes(t, to, []byte("others go on"))
		}
	}
}

func TestDamageToABacklogIsReported(t *testing.T) {
	t.Parallel()
	for name, damage := range map[string]func(*shape.Listener){
		"too long":         func(l *shape.Listener) { l.Length.Store(1 << 20) },
		"leads nowhere":    func(l *shape.Listener) { l.First.Store(0); l.Last.Store(0) },
		"leads to another": func(l *shape.Listener) { l.First.Add(^layout.Stamped(0)); l.Last.Add(^layout.Stamped(0)) },
	} {
		for _, accepts := range []bool{true, false} {
			s := openSegment(t, testproc.SegmentPath(t))
			l := listen(t, s)
			dial(t, s)
			damage(l.Shared())
			var err error
			if accepts {
				_, err = l.Accept()
			} else {
				_, err = shmnet.Dial(t.Context(), s, service)
			}
			require.ErrorIs(t, err, waitq.ErrCorrupt, name)
			require.NoError(t, l.Close())
		}
	}
}

func TestRandomDamageNeverFaultsOrHangs(t *testing.T) {
	t.Parallel()
	reported := 0
	for seed := range uint64(150) {
		random, s := rand.New(rand.NewPCG(seed, 1)), openSegment(t, testproc.SegmentPath(t))
		from, to := connect(t, s, s)
		for range 40 {
			put(t, from, noise(1000))
		}
		head := unsafe.Slice((*byte)(unsafe.Pointer(from.Outflow())), unsafe.Offsetof(shape.Flow{}.Inline))
		for range 1 + random.IntN(3) {
			head[random.IntN([]int{56, len(head)}[random.IntN(2)])] ^= 1 << random.IntN(8)
		}
		require.NoError(t, errors.Join(from.SetDeadline(time.Now().Add(5*time.Millisecond)), to.SetDeadline(time.Now().Add(5*time.Millisecond))))
		_, err := io.CopyN(io.Discard, to, 40_000)
		if to.Shrink(); errors.Is(errors.Join(err, writeError(from, 50_000)), waitq.ErrCorrupt) {
			reported++
		}
		require.NoError(t, errors.Join(from.Close(), to.Close(), s.Close()))
	}
	assert.Greater(t, reported, 20)
}

func TestBadNames(t *testing.T) {
	t.Parallel()
	s := newSegment(t)
	_, err := s.Queue("queue")
	require.NoError(t, err)
	for name, want := range map[string][2]error{
		"":                       {fs.ErrInvalid, fs.ErrInvalid},
		strings.Repeat("x", 256): {fs.ErrInvalid, fs.ErrInvalid},
		"queue":                  {syscall.EADDRINUSE, syscall.ECONNREFUSED},
	} {
		_, listenErr := shmnet.Listen(s, name)
		_, dialErr := shmnet.Dial(t.Context(), s, name)
		for i, err := range []error{listenErr, dialErr} {
			assert.ErrorIs(t, err, want[i])
			assert.ErrorContains(t, err, s.Path())
			assert.Equal(t, name == "queue", errors.Is(err, waitq.ErrMismatch))
		}
	}
	_, err = shmnet.Dial(t.Context(), s, "two\nlines\x1b")
	assert.ErrorContains(t, err, `"two\nlines\x1b"`)

	l, err := shmnet.Listen(s, strings.Repeat("é", 127))
	require.NoError(t, err)
	assert.Equal(t, strings.Repeat("é", 127), l.Addr().String())
	assert.ErrorIs(t, s.Delete(l.Addr().String()), waitq.ErrInUse)
}

func TestDeadlinesAndTransfersWorkInABubble(t *testing.T) {
	t.Parallel()
	path := testproc.SegmentPath(t)
	testproc.InBubble(t, func(t *testing.T) {
		s := openSegment(t, path)
		from, to := connect(t, s, s)
		written := started(func() error { _, err := from.Write(noise(2 << 20)); return err })
		expectBytes(t, to, noise(2<<20))
		require.NoError(t, <-written)
		require.NoError(t, to.SetReadDeadline(time.Now().Add(time.Millisecond)))
		require.ErrorIs(t, readError(to), os.ErrDeadlineExceeded)
	})()
}
