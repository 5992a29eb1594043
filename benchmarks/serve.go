package main

import (
	"errors"
	"fmt"
	"io"
	"net"
	"sync/atomic"
	"time"

	"github.com/waitq/waitq/asm"
	"github.com/waitq/waitq/internal/bench"
	"github.com/waitq/waitq/internal/clock"
)

// These rows have callers in process 0, each with a connection of its own to a server in process 1.

func serverRows() (rows []row) {
	add := func(name string, l limits, run func(transport) workload) {
		rows = append(rows, row{name: name, procs: 2, length: loadLength, sides: overBoth(run), targets: ratios(unixSocket, l)})
	}
	for _, n := range []int{1, 4, 16, 256} {
		add(fmt.Sprintf("Load/of=Echo/callers=%d", n),
			limits{wallTime: {0.33, 0.1}, p50Time: {}, p99Time: {must: 1}, p999Time: {}, cpuTime: {must: 0.33}}, echo(crowdOf{callers: n}, 0))
	}
	for _, busy := range []int{0, 4} {
		for _, n := range []int{1, 16} {
			l := limits{wallTime: {}, p50Time: {1, 0.7}, p99Time: {1.25, 1}, cpuTime: {1.1, 0.8}}
			if busy > 0 {
				l[cpuTime] = limit{}
			}
			add(fmt.Sprintf("Load/of=PacedEcho/callers=%d/busy=%d", n, busy), l, echo(crowdOf{n, time.Millisecond}, busy))
			rows[len(rows)-1].length = time.Second
		}
	}
	return rows
}

// crowdOf is a number of callers, and how long each sleeps before a call.
type crowdOf struct {
	callers int
	pause   time.Duration
}

// call returns the timed part of the client, whose callers share the operations out and then hang up.
func (c crowdOf) call(j *job, conns []net.Conn, call func(caller int)) func() {
	latencies := make([]bench.Histogram, c.callers)
	j.afterwards(latencies, calls)
	var made atomic.Int64
	return func() {
		together(c.callers, func(i int) {
			for made.Add(1) <= int64(j.ops) {
				time.Sleep(c.pause)
				began := clock.Now()
				call(i)
				latencies[i].Add(clock.Now().Sub(began))
			}
		})
		for _, conn := range conns {
			check(conn.Close())
		}
	}
}

// echo has the server return each message, beside some goroutines that do other work.
func echo(c crowdOf, busy int) func(transport) workload {
	return func(over transport) workload {
		return func(j *job) func() {
			conns, bufs := over(j, c.callers), make([][2 * messageSize]byte, c.callers)
			if j.index == 0 {
				return c.call(j, conns, func(i int) { askForEcho(conns[i], bufs[i][:messageSize]) })
			}
			return func() {
				for range busy {
					go doOtherWork()
				}
				together(c.callers, func(i int) { answerEchoes(conns[i], bufs[i][:messageSize]) })
			}
		}
	}
}

func askForEcho(conn net.Conn, buf []byte) {
	must(conn.Write(buf))
	must(io.ReadFull(conn, buf))
}

func answerEchoes(conn net.Conn, buf []byte) {
	for {
		n, err := conn.Read(buf)
		if errors.Is(err, io.EOF) {
			return
		}
		check(err)
		must(conn.Write(buf[:n]))
	}
}

var garbage atomic.Pointer[[4096]byte]

func computeFor(d time.Duration) {
	for end := clock.Now().Add(d); clock.Now() < end; {
		asm.Pause()
	}
}

func doOtherWork() {
	const stretch = 50 * time.Microsecond
	for {
		computeFor(stretch)
		garbage.Store(new([4096]byte))
		time.Sleep(stretch)
	}
}
