package shmnet_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"regexp"
	"runtime"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/shmnet"
)

// This file lets one scenario run over a Unix socket and over shmnet.

// duplex is what a *net.UnixConn and a *shmnet.Conn have in common.
type duplex interface {
	net.Conn
	CloseWrite() error
}

// transport is one unused address, of either kind.
type transport struct {
	*testing.T
	address   string
	tryListen func() (net.Listener, error)
	tryDial   func(context.Context) (net.Conn, error)
}

var socketSerial atomic.Int64

// overSocket has an abstract address, which like a listener's name is gone once that closes.
func overSocket(t *testing.T) transport {
	address := fmt.Sprintf("@waitq-test-%d-%d", os.Getpid(), socketSerial.Add(1))
	return transport{t, address,
		func() (net.Listener, error) { return net.Listen("unix", address) },
		func(ctx context.Context) (net.Conn, error) { return new(net.Dialer).DialContext(ctx, "unix", address) },
	}
}

func overSegment(t *testing.T) transport {
	server := newSegment(t)
	client := openSegment(t, server.Path())
	return transport{t, service,
		func() (net.Listener, error) { return shmnet.Listen(server, service) },
		func(ctx context.Context) (net.Conn, error) { return shmnet.Dial(ctx, client, service) },
	}
}

// closeAtEnd also closes c if the test hangs, which ends its calls.
func (t transport) closeAtEnd(c io.Closer) {
	watchdog := time.AfterFunc(testproc.Patience, func() { t.Error("it hangs"); _ = c.Close() })
	t.Cleanup(func() { watchdog.Stop(); _ = c.Close() })
}

func (t transport) listen() net.Listener {
	t.Helper()
	l, err := t.tryListen()
	require.NoError(t, err)
	t.closeAtEnd(l)
	return l
}

func (t transport) adopt(c net.Conn, err error) duplex {
	t.Helper()
	require.NoError(t, err)
	t.closeAtEnd(c)
	return c.(duplex)
}

func (t transport) dial() duplex                 { return t.adopt(t.tryDial(t.Context())) }
func (t transport) accept(l net.Listener) duplex { return t.adopt(l.Accept()) }

func (t transport) pair() (dialed, accepted duplex) {
	l := t.listen()
	defer l.Close()
	return t.dial(), t.accept(l)
}

// What verdict says of the usual errors, after their Op.
const (
	isClosed  = ": net.ErrClosed"
	isExpired = ": os.ErrDeadlineExceeded, timeout, temporary"

	brokenPipe = "write: write EPIPE"
	wasReset   = "read: read ECONNRESET"
	wasRefused = "dial: connect ECONNREFUSED"
)

// verdict tells all that a program can learn from an error but its text. It looks through no wrapper, as older programs do not.
//
//nolint:errorlint // the exact types and values are what is compared
func verdict(err error) string {
	op, ok := err.(*net.OpError)
	switch {
	case err == nil:
		return "ok"
	case err == io.EOF:
		return "EOF"
	case !ok:
		return fmt.Sprintf("%T: %[1]v", err)
	}
	cause := fmt.Sprintf("%T: %[1]v", op.Err)
	switch call, ok := op.Err.(*os.SyscallError); {
	case ok:
		errno, _ := call.Err.(syscall.Errno)
		cause = call.Syscall + " " + unix.ErrnoName(errno)
	case op.Err == net.ErrClosed:
		cause = "net.ErrClosed"
	case op.Err == os.ErrDeadlineExceeded:
		cause = "os.ErrDeadlineExceeded"
	case errors.Is(op.Err, context.Canceled): // package net has stand-ins for these two
		cause = "context.Canceled"
	case errors.Is(op.Err, context.DeadlineExceeded):
		cause = "context.DeadlineExceeded"
	}
	if op.Timeout() {
		cause += ", timeout"
	}
	if op.Temporary() {
		cause += ", temporary"
	}
	return op.Op + ": " + cause
}

func errorOf[T any](_ T, err error) error { return err }

func (t transport) gives(want string, err error) {
	t.Helper()
	require.Equal(t, want, verdict(err))
}

// moves requires a Read or Write of p to return n, and an error with a verdict.
func (t transport) moves(call func([]byte) (int, error), p []byte, n int, want string) {
	t.Helper()
	got, err := call(p)
	t.gives(want, err)
	require.Equal(t, n, got)
}

func (t transport) readFails(c net.Conn, want string) {
	t.Helper()
	t.moves(c.Read, make([]byte, 1), 0, want)
}

func (t transport) writeFails(c net.Conn, want string) {
	t.Helper()
	t.moves(c.Write, []byte("x"), 0, want)
}

func (t transport) send(c net.Conn, text string) {
	t.Helper()
	t.moves(c.Write, []byte(text), len(text), "ok")
}

// receive requires one Read, with room to spare, to return text.
func (t transport) receive(c net.Conn, text string) {
	t.Helper()
	p := make([]byte, len(text)+1)
	t.moves(c.Read, p, len(text), "ok")
	require.Equal(t, text, string(p[:len(text)]))
}

// carries requires both directions to work.
func (t transport) carries(a, b net.Conn) {
	t.Helper()
	t.send(a, "there")
	t.receive(b, "there")
	t.send(b, "back")
	t.receive(a, "back")
}

// drain reads up to io.EOF.
func (t transport) drain(c net.Conn) []byte {
	t.Helper()
	p, err := io.ReadAll(c)
	require.NoError(t, err)
	return p
}

// sameBytes spares the log a listing of megabytes.
func sameBytes(t testing.TB, want, got []byte) {
	t.Helper()
	require.Equal(t, len(want), len(got), "the length")
	require.True(t, bytes.Equal(want, got), "the bytes differ")
}

// overflow is more than either transport holds.
var overflow = noise(1 << 20)

// pending is a call on a goroutine of its own.
type pending struct {
	t         transport
	goroutine []byte // how its trace starts
	done      chan struct{}
	n         int
	err       error
}

func (t transport) start(call func() (int, error)) *pending {
	p, named := &pending{t: t, done: make(chan struct{})}, make(chan []byte)
	go func() {
		defer close(p.done)
		trace := make([]byte, 64)
		runtime.Stack(trace, false)
		named <- trace[:bytes.IndexByte(trace, '[')+1]
		p.n, p.err = call()
	}()
	p.goroutine = <-named
	return p
}

func (t transport) startRead(c net.Conn) *pending {
	return t.start(func() (int, error) { return c.Read(make([]byte, 16)) })
}

func (t transport) startWrite(c net.Conn, p []byte) *pending {
	return t.start(func() (int, error) { return c.Write(p) })
}

func (t transport) startAccept(l net.Listener) *pending {
	return t.start(func() (int, error) {
		c, err := l.Accept()
		if err != nil {
			return 0, err
		}
		return 1, c.Close()
	})
}

// Only its trace shows that a goroutine waits for a socket.
var (
	traceAsleep = regexp.MustCompile(`(?s)^IO wait|^(select|chan receive|syscall).*waitq\.\(\*Queue\)\.Wait`)
	traceInLine = regexp.MustCompile(`^(semacquire|sync\.Mutex\.Lock)`)
	// A second Accept waits in line on a socket, and in the queue in a segment.
	traceWaiting = regexp.MustCompile(traceInLine.String() + "|" + traceAsleep.String())
)

// asleep waits until the call waits for the other end.
func (p *pending) asleep() *pending { p.t.Helper(); return p.reach(traceAsleep) }

// inLine waits until the call waits for another of its own end.
func (p *pending) inLine() *pending { p.t.Helper(); return p.reach(traceInLine) }

func (p *pending) reach(state *regexp.Regexp) *pending {
	p.t.Helper()
	traces := make([]byte, 64<<10)
	testproc.Eventually(p.t, "the call blocks", func() bool {
		if p.returned() {
			require.FailNow(p.t, "the call has returned", "%d, %v", p.n, p.err)
		}
		n := runtime.Stack(traces, true)
		for ; n == len(traces); n = runtime.Stack(traces, true) {
			traces = make([]byte, 2*n)
		}
		_, trace, _ := bytes.Cut(traces[:n], p.goroutine)
		trace, _, _ = bytes.Cut(trace, []byte("\n\n"))
		return state.Match(trace)
	})
	return p
}

func (p *pending) returned() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// ends requires the call to return with one of some verdicts, and returns its count.
func (p *pending) ends(verdicts ...string) int {
	p.t.Helper()
	select {
	case <-p.done:
	case <-time.After(testproc.Patience):
		require.FailNow(p.t, "the call hangs")
	}
	require.Contains(p.t, verdicts, verdict(p.err))
	return p.n
}
