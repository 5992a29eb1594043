package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"

	"github.com/waitq/waitq/internal/bench"
)

// These rows run the same code over shmnet and over Unix sockets, with clients in process 0 and a server in process 1.

func netRows() (rows []row) {
	add := func(name string, l limits, s side) {
		other := s
		s.name, other.name = ours, unixSocket
		for _, u := range []unit{wallTime, cpuTime} {
			if _, limited := l[u]; !limited {
				l[u] = limit{}
			}
		}
		rows = append(rows, row{name: "Net/of=" + name, procs: 2, length: time.Second, sides: []side{s, other}, targets: ratios(unixSocket, l)})
	}
	add("RoundTrip", limits{wallTime: {0.2, 0.1}, p99Time: {}}, side{run: echo(crowdOf{callers: 1}, 0)(overOwn)})
	add("Dial", limits{wallTime: {1, 0.5}, p99Time: {}}, side{run: dialFor(1)})
	for _, kib := range []int{16, 200, 1024} {
		add(fmt.Sprintf("Dial/bytes=%dKiB", kib), limits{}, side{run: dialFor(kib << 10)})
	}
	add("HTTP/clients=1", limits{wallTime: {0.8, 0.5}, p99Time: {must: 1}}, side{run: serveHTTP(crowdOf{callers: 1}, 100)})
	for _, n := range []int{16, 128} {
		add(fmt.Sprint("HTTP/clients=", n), limits{wallTime: {1, 0.75}, p99Time: {1.25, 1}}, side{run: serveHTTP(crowdOf{callers: n}, 100)})
	}
	add("HTTP/clients=4/reply=1MiB", limits{wallTime: {0.5, 0.33}}, side{run: serveHTTP(crowdOf{callers: 4}, 1<<20)})
	add("PacedHTTP/clients=4", limits{p50Time: {1.1, 0.8}, p99Time: {1.25, 1}, cpuTime: {1.25, 1}}, side{run: serveHTTP(crowdOf{4, time.Millisecond}, 100)})
	for _, n := range []int{1, 16} {
		add(fmt.Sprint("GRPC/callers=", n), limits{wallTime: {1, 0.7}, p99Time: {}}, side{grpc: true})
	}
	add("GRPCStream", limits{wallTime: {0.8, 0.5}}, side{grpc: true})
	return rows
}

// dialFor makes a connection for each message. The client waits for the server's close, so that both ends' work is in each call.
func dialFor(size int) workload {
	return func(j *job) func() {
		network, buf := bench.NetworkOf(j.side, j.path), bytes.Repeat([]byte{1}, size)
		if j.index == 1 {
			listener := must(network.Listen())
			return func() {
				check(must(listener.Accept()).Close())
				for range j.ops {
					conn := must(listener.Accept())
					must(io.ReadFull(conn, buf))
					check(conn.Close())
				}
			}
		}
		return crowdOf{callers: 1}.call(j, []net.Conn{network.Connect()}, func(int) {
			conn := must(network.Dial(j.ctx))
			must(conn.Write(buf))
			if _, err := conn.Read(buf); err != io.EOF { //nolint:errorlint // Read returns it bare
				fail(fmt.Errorf("expected the server's close: %w", err))
			}
			check(conn.Close())
		})
	}
}

// serveHTTP has net/http at both ends, with a connection for each client.
func serveHTTP(c crowdOf, replySize int) workload {
	return func(j *job) func() {
		network := bench.NetworkOf(j.side, j.path)
		if j.index == 1 {
			return httpServer(must(network.Listen()), c.callers, make([]byte, replySize))
		}
		clients, conns := make([]http.Client, c.callers), connect(j, network, c.callers)
		for i, conn := range conns {
			clients[i].Transport = &http.Transport{DialContext: func(context.Context, string, string) (net.Conn, error) { return conn, nil }}
		}
		return c.call(j, conns, func(i int) {
			reply := must(clients[i].Get("http://server/"))
			must(io.Copy(io.Discard, reply.Body))
			check(reply.Body.Close())
		})
	}
}

// httpServer serves until so many connections have closed.
func httpServer(listener net.Listener, conns int, body []byte) func() {
	closed := make(chan struct{})
	for i := range body {
		body[i] = byte(i) // or all its pages would be the kernel's one page of zeros
	}
	server := http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { must(w.Write(body)) }),
		ConnState: func(_ net.Conn, state http.ConnState) {
			if state == http.StateClosed {
				closed <- struct{}{}
			}
		},
	}
	return func() {
		go func() { check(server.Serve(listener)) }()
		for range conns {
			<-closed
		}
	}
}
