package shmnet_test

import (
	"context"
	"math/rand/v2"
	"net"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/shmnet"
)

func TestMain(m *testing.M) { testproc.Main(m) }

// service is the name on which the tests listen.
const service = "service"

// openSegment opens a peer. A test's is closed when the test ends.
func openSegment(t require.TestingT, path string, opts ...waitq.Option) *waitq.Segment {
	s, err := waitq.Open(path, opts...)
	require.NoError(t, err)
	if t, ok := t.(testing.TB); ok {
		t.Cleanup(func() { assert.NoError(t, s.Close()) })
	}
	return s
}

// newSegment opens the first peer of a new segment, which must pass Check when the test ends.
func newSegment(t testing.TB, opts ...waitq.Option) *waitq.Segment {
	s := openSegment(t, testproc.SegmentPath(t), opts...)
	t.Cleanup(func() { assert.NoError(t, s.Check()) })
	return s
}

// newRole registers a child that joins the segment whose path is its first argument.
func newRole(name string, run func(*testproc.Child, *waitq.Segment)) testproc.Role {
	return testproc.NewRole(name, func(c *testproc.Child) { run(c, openSegment(c, c.Args[0])) })
}

func listen(t require.TestingT, s *waitq.Segment) *shmnet.Listener {
	l, err := shmnet.Listen(s, service)
	require.NoError(t, err)
	return l
}

func dial(t require.TestingT, s *waitq.Segment) *shmnet.Conn {
	ctx, cancel := context.WithTimeout(context.Background(), testproc.Patience)
	defer cancel()
	c, err := shmnet.Dial(ctx, s, service)
	require.NoError(t, err)
	return c
}

func accept(t require.TestingT, l net.Listener) *shmnet.Conn {
	c, err := l.Accept()
	require.NoError(t, err)
	return c.(*shmnet.Conn)
}

// connect returns the two ends of a connection from one peer to another, or to itself. It leaves no listener.
func connect(t require.TestingT, from, to *waitq.Segment) (dialed, accepted *shmnet.Conn) {
	l := listen(t, to)
	defer l.Close()
	return dial(t, from), accept(t, l)
}

// newPair connects two peers of a new segment.
func newPair(t testing.TB) (dialed, accepted *shmnet.Conn) {
	s := newSegment(t)
	return connect(t, s, openSegment(t, s.Path()))
}

// noise returns n bytes that depend only on n, and have no period that could hide a misplaced piece.
func noise(n int) []byte {
	p := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(n), byte(n >> 8), byte(n >> 16)}).Read(p) // it never fails
	return p
}
