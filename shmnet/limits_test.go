package shmnet_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/race"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/internal/testproc/remote"
	"github.com/waitq/waitq/shmnet"
)

const dockerSize = 64 << 20

func mirror(l net.Listener) {
	for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
		go func() {
			defer conn.Close()
			_, _ = io.CopyBuffer(conn, conn, make([]byte, 4096)) // the client checks what it gets
		}()
	}
}

var mirrorRole = newRole("mirror", func(c *testproc.Child, s *waitq.Segment) {
	go mirror(listen(c, s))
	c.Say("ready")
	c.Hear()
})

func startMirror(t *testing.T, s *waitq.Segment) *testproc.Process {
	p := mirrorRole.Start(t, s.Path())
	p.Expect("ready")
	return p
}

// mirrored sends p on every connection at once, and requires it back.
func mirrored(t require.TestingT, conns []*shmnet.Conn, p []byte) {
	var all sync.WaitGroup
	for _, c := range conns {
		all.Go(func() {
			_, err := c.Write(p)
			assert.NoError(t, err)
		})
	}
	for _, c := range conns { // the last wait with full buffers
		expectBytes(t, c, p)
	}
	all.Wait()
}

func threadsOf(t require.TestingT, pid int) int {
	tasks, err := os.ReadDir(fmt.Sprintf("/proc/%d/task", pid))
	require.NoError(t, err)
	return len(tasks)
}

func TestTenThousandIdleConnectionsFitInDockersSegment(t *testing.T) {
	t.Parallel()
	n := 10_000
	if race.Enabled {
		n = 2000 // it keeps much for each goroutine
	}
	s := newSegment(t, waitq.WithMaxSize(dockerSize))
	server := startMirror(t, s)
	before, threads := taken(t, s), threadsOf(t, server.PID())
	conns := make([]*shmnet.Conn, n)
	for i := range conns {
		conns[i] = dial(t, s)
	}
	mirrored(t, conns, noise(3000))
	awaitTaken(t, s, before+n*6<<10)
	assert.LessOrEqual(t, threadsOf(t, server.PID()), threads+32)
	for _, c := range conns {
		require.NoError(t, c.Close())
	}
	awaitTaken(t, s, before+64<<10) // each peer keeps a few blocks of entries
}

var goroutinesRole = newRole("goroutines", func(c *testproc.Child, s *waitq.Segment) {
	l, before := listen(c, s), runtime.NumGoroutine()
	for range 100 {
		put(c, dial(c, s), noise(10_000))
		expectBytes(c, accept(c, l), noise(10_000))
	}
	testproc.Eventually(c, "none is left", func() bool { return runtime.NumGoroutine() <= before })
})

func TestAConnectionKeepsNoGoroutine(t *testing.T) {
	t.Parallel()
	goroutinesRole.Start(t, testproc.SegmentPath(t)).Wait()
}

// busyThousand dials each connection while the earlier ones hold all the memory that they can get.
func busyThousand(t require.TestingT, s *waitq.Segment, message []byte) {
	conns := make([]*shmnet.Conn, 1000)
	var writers sync.WaitGroup
	levels := map[shape.Level]bool{}
	for i := range conns {
		conns[i] = dial(t, s)
		writers.Go(func() {
			_, err := conns[i].Write(message)
			assert.NoError(t, err)
		})
		testproc.Eventually(t, "it writes", func() bool { runtime.Gosched(); return conns[i].Outflow().Tip.Load().End() != 0 })
		levels[topLevel(conns[i])] = true
	}
	require.Greater(t, len(levels), 1, "the segment was never short of room")
	for _, c := range conns {
		expectBytes(t, c, message)
	}
	writers.Wait()
}

func TestAThousandBusyConnectionsFitInDockersSegment(t *testing.T) {
	t.Parallel()
	s := newSegment(t, waitq.WithMaxSize(dockerSize))
	startMirror(t, s)
	busyThousand(t, s, noise(100<<10))
}

var smallMountRole = testproc.NewRole("small-mount", func(c *testproc.Child) {
	require.NoError(c, unix.Mount("tmpfs", c.Args[0], "tmpfs", 0, "size="+strconv.Itoa(dockerSize)))
	path := filepath.Join(c.Args[0], "segment")
	go mirror(listen(c, openSegment(c, path)))
	busyThousand(c, openSegment(c, path), noise(100<<10))
})

func TestAThousandBusyConnectionsFitInDockersFileSystem(t *testing.T) {
	t.Parallel()
	private := func(cmd *exec.Cmd) { cmd.SysProcAttr.Unshareflags = unix.CLONE_NEWNS }
	probe := exec.Command("true")
	probe.SysProcAttr = &syscall.SysProcAttr{}
	private(probe)
	testproc.Need(t, "a mount namespace", probe.Run())
	smallMountRole.StartWith(t, private, filepath.Dir(testproc.SegmentPath(t))).Wait()
}

// fill takes all the room that objects may, and returns their names.
func fill(t *testing.T, s *waitq.Segment) (names []string) {
	for size := 1 << 20; size > 0; {
		name := fmt.Sprint("filler", len(names))
		if _, err := s.Object("filler", name, size, nil); errors.Is(err, waitq.ErrNoSpace) {
			size /= 4
		} else {
			require.NoError(t, err)
			names = append(names, name)
		}
	}
	return names
}

func TestAFullSegmentRefusesDialsAndSlowsTheRest(t *testing.T) {
	t.Parallel()
	s := newSegment(t, waitq.WithMaxSize(4<<20))
	server := startMirror(t, s)
	server.Stop() // so that it has to accept them all with no room left
	var conns []*shmnet.Conn
	for {
		c, err := shmnet.Dial(t.Context(), s, service)
		if err != nil {
			require.ErrorIs(t, err, waitq.ErrNoSpace)
			require.ErrorContains(t, err, s.Path())
			break
		}
		conns = append(conns, c)
	}
	require.Greater(t, len(conns), 600)
	server.Continue()
	mirrored(t, conns, noise(100))
	fill(t, s)
	mirrored(t, conns, noise(10_000))
	require.NoError(t, conns[0].Close())
	testproc.Eventually(t, "its memory serves another", func() bool {
		_, err := shmnet.Dial(t.Context(), s, service)
		return err == nil
	})
}

func TestCallsGoOnWithoutAnEntry(t *testing.T) {
	t.Parallel()
	s := newSegment(t, waitq.WithMaxSize(256<<10), waitq.WithSpin(0))
	l := listen(t, s)
	from, to := dial(t, s), accept(t, l)
	q, err := s.Queue("crowd")
	require.NoError(t, err)
	for err == nil {
		err = q.NewEntry().Add(t.Context())
	}
	require.ErrorIs(t, err, waitq.ErrNoSpace)
	var calls sync.WaitGroup
	calls.Go(func() {
		_, err := l.Accept()
		assert.ErrorIs(t, err, net.ErrClosed)
	})
	calls.Go(func() {
		_, err := from.Write(noise(20_000))
		assert.NoError(t, err)
	})
	expectBytes(t, to, noise(20_000))
	require.NoError(t, l.Close())
	calls.Wait()
}

func TestAWriterThatWasRefusedARingGetsOneOnceThereIsRoom(t *testing.T) {
	t.Parallel()
	s := newSegment(t, waitq.WithMaxSize(16<<20))
	from, to := connect(t, s, openSegment(t, s.Path()))
	fillers, written := fill(t, s), make(chan error, 1)
	go func() { _, err := from.Write(noise(100_000)); written <- err }()
	_, writes := from.Queues()
	testproc.Eventually(t, "it waits", writes.Active)
	for _, name := range fillers {
		s.Release(name)
		require.NoError(t, s.Delete(name))
	}
	require.NoError(t, <-written)
	expectBytes(t, to, noise(100_000))
}

func TestACrowdOfWritersLeavesRoomForOthers(t *testing.T) {
	t.Parallel()
	const size = 16 << 20
	s := newSegment(t, waitq.WithMaxSize(size))
	l, start, message := listen(t, s), make(chan struct{}), noise(1<<20)
	var writers sync.WaitGroup
	for range 300 {
		c := dial(t, s)
		writers.Go(func() {
			<-start
			assert.NoError(t, c.SetWriteDeadline(time.Now().Add(100*time.Millisecond)))
			_, err := c.Write(message)
			assert.ErrorIs(t, err, os.ErrDeadlineExceeded)
		})
	}
	close(start)
	writers.Wait()
	assert.LessOrEqual(t, taken(t, s), size*3/4+64<<10)
	require.NoError(t, l.Close())
}

func TestASmallSegmentBuffersAsMuchAsASocket(t *testing.T) {
	t.Parallel()
	s := newSegment(t, waitq.WithMaxSize(1<<20))
	from, to := connect(t, s, s)
	put(t, from, noise(250<<10))
	expectBytes(t, to, noise(250<<10))
}

func TestDialWaitsWhileTheBacklogIsFull(t *testing.T) {
	t.Parallel()
	s := newSegment(t)
	server := openSegment(t, s.Path())
	l := listen(t, server)
	first := dial(t, s)
	put(t, first, []byte("first"))
	for range shape.MaxBacklog - 1 {
		dial(t, s)
	}
	_, dials := l.Queues()
	start := func(ctx context.Context) <-chan error {
		result, ahead := make(chan error, 1), dials.Len()
		go func() { _, err := shmnet.Dial(ctx, s, service); result <- err }()
		remote.AwaitQueued(t, s.Path(), dials, ahead+1)
		return result
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancelled, admitted, refused := start(ctx), start(t.Context()), start(t.Context())
	cancel()
	require.ErrorIs(t, <-cancelled, context.Canceled)
	expectBytes(t, accept(t, l), []byte("first"))
	require.NoError(t, <-admitted)
	require.Equal(t, 1, dials.Len())
	require.NoError(t, l.Close())
	require.ErrorIs(t, <-refused, syscall.ECONNREFUSED)
}

func TestPeersWhoseSlotsAreFarApartConnect(t *testing.T) {
	t.Parallel()
	near := newSegment(t)
	far := near
	for far.Self().Slot()/64 == near.Self().Slot()/64 {
		far = openSegment(t, near.Path())
	}
	l := listen(t, near)
	before, c := taken(t, near), dial(t, far)
	put(t, c, []byte("kept"))
	require.NoError(t, c.Close())
	c = accept(t, l)
	expectBytes(t, c, []byte("kept"))
	require.NoError(t, c.Close())
	assert.LessOrEqual(t, taken(t, near), before+64) // the listener has a line for that slot's bit
}
