//go:build killpoints

package store_test

import (
	"errors"
	"net"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/store"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/shmnet"
)

// connect returns both ends of a connection from a peer to itself.
func connect(t *testing.T, s *waitq.Segment) (from, to net.Conn) {
	l := must(shmnet.Listen(s, "pair"))
	defer l.Close()
	return must(shmnet.Dial(t.Context(), s, "pair")), must(l.Accept())
}

func started(call func() error) <-chan error {
	done := make(chan error, 1)
	go func() { done <- call() }()
	return done
}

func requireDone(t *testing.T, what string, done <-chan error) {
	testproc.Eventually(t, what, func() bool { return len(done) == 1 })
	require.NoError(t, <-done)
}

func write(c net.Conn, n int) <-chan error {
	return started(func() error { _, err := c.Write(make([]byte, n)); return err })
}

func TestFillingALargeObjectHoldsUpNoWrite(t *testing.T) {
	s := sealed(t)
	from, _ := connect(t, s)
	await, resume := holdAt(t, "record/written")
	made := started(func() error { _, err := s.Object("large", "bytes", 1<<20, nil); return err })
	await()
	requireDone(t, "the write has had a ring", write(from, 60<<10))
	resume()
	require.NoError(t, <-made)
}

func TestGettingARingHoldsUpNoOtherSegment(t *testing.T) {
	one, _ := connect(t, sealed(t))
	other, _ := connect(t, sealed(t))
	await, resume := holdAt(t, "annex/taken")
	written := write(one, 60<<10)
	await()
	requireDone(t, "the other write has had a ring", write(other, 60<<10))
	resume()
	require.NoError(t, <-written)
}

func TestAReaderThatClosesUnderACopyLeavesNoRing(t *testing.T) {
	s := sealed(t)
	from, to := connect(t, s)
	require.NoError(t, <-write(from, 5000))
	require.NotZero(t, uint32(booksOf(s).Annexes.Load()))
	await, resume := holdAt(t, "flow/copying")
	written := write(from, 1)
	await()
	require.NoError(t, to.Close())
	resume()
	require.ErrorIs(t, <-written, syscall.EPIPE)
	assert.Zero(t, uint32(booksOf(s).Annexes.Load()))
}

func TestStoppedDialerKeepsNoOtherConnectionsMemory(t *testing.T) {
	server := sealed(t)
	dialer, other, l := open(t, server.Path()), open(t, server.Path()), must(shmnet.Listen(server, "service"))
	accepted := started(func() error { _, err := l.Accept(); return err })
	testproc.Eventually(t, "Accept waits", func() (waits bool) {
		require.NoError(t, arena.InUse(store.Of(server).Mem(), func(e arena.Entry) { waits = waits || e.State.Load()&layout.Bed != layout.Awake }))
		return waits
	})
	await, resume := holdAt(t, "rouse/poked")
	dialed := started(func() error { _, err := shmnet.Dial(t.Context(), dialer, "service"); return err })
	await()

	from, to := connect(t, other)
	require.NoError(t, errors.Join(from.Close(), to.Close()))
	assert.Zero(t, uint32(booksOf(server).Annexes.Load()))
	resume()
	require.NoError(t, errors.Join(<-dialed, <-accepted))
}
