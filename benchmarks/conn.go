package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"time"

	"github.com/waitq/waitq/pipe"
)

// A transport gives each of a sample's two processes its ends of n connections.
type transport func(j *job, n int) []net.Conn

const unixSocket = "unix-socket"

// overBoth returns the sides of a workload that runs over pipes and over Unix sockets.
func overBoth(run func(transport) workload) []side {
	return append(alone(run(overPipes)), side{name: unixSocket, run: run(overSockets)})
}

func overSockets(j *job, n int) (conns []net.Conn) {
	path := j.path + ".socket"
	connect := func() (net.Conn, error) {
		for { // until the other process listens
			if conn, err := net.Dial("unix", path); err == nil {
				return conn, nil
			}
			time.Sleep(time.Millisecond)
		}
	}
	if j.index == 1 {
		connect = must(net.Listen("unix", path)).Accept
	}
	for range n {
		conns = append(conns, must(connect()))
	}
	return conns
}

func overPipes(j *job, n int) (conns []net.Conn) {
	s, size := j.open(), pipe.WithCapacity(4096)
	for i := range n {
		c := &pipeConn{
			w: must(pipe.OpenWriter(s, fmt.Sprint(directions[j.index], i), size)),
			r: must(pipe.OpenReader(s, fmt.Sprint(directions[1-j.index], i), size)),
		}
		c.reads, c.abort = context.WithCancel(context.Background())
		conns = append(conns, c)
	}
	return conns
}

// pipeConn is as much of a net.Conn as net/http needs when it has no timeouts.
type pipeConn struct {
	r *pipe.Reader
	w *pipe.Writer

	mu    sync.Mutex
	reads context.Context
	abort context.CancelFunc
}

func (c *pipeConn) Read(p []byte) (int, error) {
	c.mu.Lock()
	ctx := c.reads
	c.mu.Unlock()
	n, err := c.r.ReadContext(ctx, p)
	if errors.Is(err, context.Canceled) {
		err = os.ErrDeadlineExceeded
	}
	return n, err
}

// SetReadDeadline takes no deadline, or one that has passed, with which a server ends a read after each request.
func (c *pipeConn) SetReadDeadline(t time.Time) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case t.IsZero() && c.reads.Err() != nil:
		c.reads, c.abort = context.WithCancel(context.Background())
	case t.IsZero():
	case time.Until(t) <= 0:
		c.abort()
	default:
		return os.ErrNoDeadline
	}
	return nil
}

func (c *pipeConn) Write(p []byte) (int, error)      { return c.w.Write(p) }
func (c *pipeConn) Close() error                     { return errors.Join(c.r.Close(), c.w.Close()) }
func (c *pipeConn) LocalAddr() net.Addr              { return &net.UnixAddr{Net: "pipe"} }
func (c *pipeConn) RemoteAddr() net.Addr             { return c.LocalAddr() }
func (c *pipeConn) SetDeadline(time.Time) error      { return os.ErrNoDeadline }
func (c *pipeConn) SetWriteDeadline(time.Time) error { return os.ErrNoDeadline }

// accepted is a listener whose connections have been made already.
type accepted chan net.Conn

func (a accepted) Accept() (net.Conn, error) { return <-a, nil }
func (a accepted) Close() error              { return nil }
func (a accepted) Addr() net.Addr            { return &net.UnixAddr{} }
