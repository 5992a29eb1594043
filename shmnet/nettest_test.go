package shmnet_test

import (
	"io"
	"net"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/net/nettest"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/shmnet"
)

func madePipe(a, b net.Conn) (_, _ net.Conn, stop func(), _ error) {
	return a, b, func() { _, _ = a.Close(), b.Close() }, nil // either may be closed already
}

func TestNettestBetweenPeers(t *testing.T) {
	t.Parallel()
	s := newSegment(t)
	other := openSegment(t, s.Path())
	nettest.TestConn(t, func() (_, _ net.Conn, _ func(), _ error) { return madePipe(connect(t, s, other)) })
}

// relay joins the connections that it accepts, two by two.
var relay = newRole("relay", func(c *testproc.Child, s *waitq.Segment) {
	l := listen(c, s)
	c.Say("listening")
	for {
		a, b := accept(c, l), accept(c, l)
		forward := func(to, from *shmnet.Conn) {
			_, _ = io.Copy(to, from) // the test's ends judge what arrives
			_ = to.Close()
		}
		go forward(a, b)
		go forward(b, a)
	}
})

func TestNettestThroughAnotherProcess(t *testing.T) {
	t.Parallel()
	s := newSegment(t)
	relay.Start(t, s.Path()).Expect("listening")
	nettest.TestConn(t, func() (_, _ net.Conn, _ func(), _ error) { return madePipe(dial(t, s), dial(t, s)) })
}

// The race detector cannot see the other process pass the byte on. It orders
// a socket's Write before every later Read all the same, and gRPC counts on that.
// The test is not parallel, since other goroutines would order the two by accident.
func TestAnswerFromAnotherProcessOrdersMemory(t *testing.T) {
	s := newSegment(t)
	relay.Start(t, s.Path()).Expect("listening")
	there, back := dial(t, s), dial(t, s)
	require.NoError(t, back.SetDeadline(time.Now().Add(testproc.Patience)))
	var text string
	var writing sync.WaitGroup
	defer writing.Wait()
	writing.Go(func() {
		text = "set before the write"
		assert.NoError(t, errorOf(there.Write([]byte{1})))
	})
	require.NoError(t, errorOf(back.Read(make([]byte, 1))))
	assert.Equal(t, "set before the write", text)
}
