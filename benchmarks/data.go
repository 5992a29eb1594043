package main

import (
	"fmt"
	"io"
	"net"

	"github.com/waitq/waitq/mailbox"
	"github.com/waitq/waitq/pipe"
)

// data.cpp has the same sizes.
const (
	messageSize  = 64
	mailboxDepth = 1024
	writeSize    = 64 << 10
)

func dataRows() (rows []row) {
	queue := side{name: "boost", peer: "message-queue", library: boost}
	for _, t := range []struct {
		each      int
		must, aim float64
	}{{1, 3, 8}, {4, 2, 5}} {
		rows = append(rows, row{
			name: fmt.Sprintf("Mailbox/senders=%d/receivers=%d", t.each, t.each), procs: 2 * t.each, length: crowdLength(2 * t.each),
			sides: versus(stream(false), queue, side{name: "waitq-process", run: stream(true)}),
			targets: []target{
				{beside: queue.name, must: 1 / t.must, aim: 1 / t.aim}, {of: "waitq-process", beside: queue.name}, {unit: cpuTime, beside: queue.name},
			},
		})
	}
	return append(rows,
		fairness("Mailbox", 8, scramble),
		row{
			name: "Pipe", procs: 2,
			sides:   versus(pump, side{name: "kernel-pipe", peer: "kernel-pipe"}, side{name: "bare-ring", peer: "bare-ring"}),
			targets: []target{{beside: "kernel-pipe", must: 0.25}, {beside: "bare-ring", aim: 1 / 0.9}, {unit: cpuTime, beside: "kernel-pipe"}},
		},
		row{
			name: "RequestReply", procs: 2,
			sides: versus(requestByMailbox, side{name: "waitq-pipe", run: requestByPipe},
				side{name: "unix-socket", peer: "unix-socket"}, side{name: "go-unix-socket", run: requestBySocket}),
			targets: []target{
				{beside: "unix-socket"}, {unit: cpuTime, beside: "unix-socket"},
				{of: "waitq-pipe", beside: "unix-socket"}, {of: "waitq-pipe", unit: cpuTime, beside: "unix-socket"},
				{of: ours, beside: "go-unix-socket"}, {of: ours, unit: cpuTime, beside: "go-unix-socket"},
			},
		})
}

// stream has the first half of the processes send, and the rest receive, an equal share each.
//
//go:noinline
func stream(process bool) workload {
	return func(j *job) func() {
		box := must(mailbox.Open(j.open(), "box", mailbox.Config{Capacity: mailboxDepth, MaxSize: messageSize}))
		each, buf := j.procs/2, make([]byte, messageSize)
		share := (j.ops + j.index%each) / each
		return func() {
			for range share {
				switch {
				case j.index < each:
					check(box.Send(j.ctx, buf))
				case process:
					check(box.Process(j.ctx, func(m mailbox.Message) error { copy(buf, m.Body); return nil }))
				default:
					_, err := box.Receive(j.ctx, buf)
					check(err)
				}
			}
		}
	}
}

// scramble is stream with no fixed shares: each sender and each receiver takes as many as it can.
func scramble(j *job) func() {
	s, buf := j.open(), make([]byte, messageSize)
	box := must(mailbox.Open(s, "box", mailbox.Config{Capacity: mailboxDepth, MaxSize: messageSize}))
	if j.index < j.procs/2 {
		return inBatches(j, s, "sent", func(n int) {
			for range n {
				check(box.Send(j.ctx, buf))
			}
		})
	}
	return inBatches(j, s, "received", func(n int) {
		for range n {
			must(box.Receive(j.ctx, buf))
		}
	})
}

// pump sends long writes one way through a pipe of the default capacity.
func pump(j *job) func() {
	buf := make([]byte, writeSize)
	for i := range buf {
		buf[i] = byte(i) // or all its pages would be the kernel's one page of zeros
	}
	if j.index == 0 {
		w := must(pipe.OpenWriter(j.open(), "pipe"))
		return func() {
			for range j.ops {
				must(w.WriteContext(j.ctx, buf))
			}
		}
	}
	r := must(pipe.OpenReader(j.open(), "pipe"))
	return func() {
		for left := j.ops * writeSize; left > 0; {
			left -= must(r.ReadContext(j.ctx, buf))
		}
	}
}

// converse has process 0 send each request and wait for its reply.
func converse(j *job, send, receive func(buf []byte)) {
	buf := make([]byte, messageSize)
	if j.index == 1 {
		send, receive = receive, send
	}
	for range j.ops {
		send(buf)
		receive(buf)
	}
}

func converseOn(j *job, w io.Writer, r io.Reader) {
	converse(j, func(buf []byte) { must(w.Write(buf)) }, func(buf []byte) { must(io.ReadFull(r, buf)) })
}

var directions = [2]string{"requests", "replies"}

func requestByMailbox(j *job) func() {
	s, size := j.open(), mailbox.Config{MaxSize: messageSize}
	out, in := must(mailbox.Open(s, directions[j.index], size)), must(mailbox.Open(s, directions[1-j.index], size))
	return func() {
		converse(j, func(buf []byte) { check(out.Send(j.ctx, buf)) }, func(buf []byte) { must(in.Receive(j.ctx, buf)) })
	}
}

func requestByPipe(j *job) func() {
	s := j.open()
	w, r := must(pipe.OpenWriter(s, directions[j.index])), must(pipe.OpenReader(s, directions[1-j.index]))
	return func() { converseOn(j, w, r) }
}

// requestBySocket is what a Go program would otherwise do. Connecting is timed too, once.
func requestBySocket(j *job) func() {
	connect := func() (net.Conn, error) { return net.Dial("unix", j.path+".socket") }
	if j.index == 1 {
		connect = must(net.Listen("unix", j.path+".socket")).Accept
	}
	return func() {
		conn := must(connect())
		converseOn(j, conn, conn)
	}
}
