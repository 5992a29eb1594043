package main

import (
	"errors"
	"fmt"
	"net"

	"github.com/waitq/waitq/internal/bench"
	"github.com/waitq/waitq/pipe"
)

// A transport gives each of a sample's two processes its ends of n connections.
type transport func(j *job, n int) []net.Conn

const unixSocket = bench.UnixSocket

// overBoth returns the sides of a workload that runs over pipes and over Unix sockets.
func overBoth(run func(transport) workload) []side {
	return append(alone(run(overPipes)), side{name: unixSocket, run: run(overSockets)})
}

func overSockets(j *job, n int) []net.Conn { return connect(j, bench.NetworkOf(unixSocket, j.path), n) }

// overOwn is the transport of the job's side: shmnet, or Unix sockets.
func overOwn(j *job, n int) []net.Conn { return connect(j, bench.NetworkOf(j.side, j.path), n) }

func connect(j *job, network bench.Network, n int) (conns []net.Conn) {
	next := network.Connect
	if j.index == 1 {
		listener := must(network.Listen())
		next = func() net.Conn { return must(listener.Accept()) }
	}
	for range n {
		conns = append(conns, next())
	}
	return conns
}

func overPipes(j *job, n int) (conns []net.Conn) {
	s, size := j.open(), pipe.WithCapacity(4096)
	for i := range n {
		conns = append(conns, &pipeConn{
			w: must(pipe.OpenWriter(s, fmt.Sprint(directions[j.index], i), size)),
			r: must(pipe.OpenReader(s, fmt.Sprint(directions[1-j.index], i), size)),
		})
	}
	return conns
}

// pipeConn is as much of a net.Conn as an echo needs.
type pipeConn struct {
	net.Conn
	r *pipe.Reader
	w *pipe.Writer
}

func (c *pipeConn) Read(p []byte) (int, error)  { return c.r.Read(p) }
func (c *pipeConn) Write(p []byte) (int, error) { return c.w.Write(p) }
func (c *pipeConn) Close() error                { return errors.Join(c.r.Close(), c.w.Close()) }
