package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"runtime"
	"time"

	"github.com/waitq/waitq/internal/bench"
	"github.com/waitq/waitq/internal/clock"
)

// These rows measure what waiters cost the rest of their program.

const sleeps, echoes series = "sleep-", "echo-"

func bystanderRows() (rows []row) {
	l := limits{cpuTime: {1.5, 1.1}}
	for _, s := range []series{sleeps, echoes} {
		l[s.unit(p50Time)], l[s.unit(p99Time)], l[s.unit(p999Time)] = limit{1.1, 1.1}, limit{1.5, 1.1}, limit{2, 1.1}
	}
	for _, ps := range []int{1, 2} {
		rows = append(rows, row{
			name: fmt.Sprintf("Load/of=Bystander/gomaxprocs=%d", ps), procs: 2, ops: 2000, targets: ratios("time.Sleep", l),
			sides: append(alone(standBy(ps, waitOnQueues)), side{name: "time.Sleep", run: standBy(ps, sleepOnTimers)}),
		})
	}
	for _, callers := range []int{1, 4} {
		beside := func(over transport) workload { return standBy(1, callFlatOut(over, callers)) }
		rows = append(rows, row{
			name: fmt.Sprintf("Load/of=BystanderOfEcho/callers=%d", callers), procs: 3, ops: 500, sides: overBoth(beside),
			targets: ratios(unixSocket, limits{sleeps.unit(p50Time): {}, sleeps.unit(p99Time): {}, echoes.unit(p50Time): {}, echoes.unit(p99Time): {}}),
		})
	}
	return rows
}

const (
	neighbours = 4
	doze       = 3 * time.Millisecond
)

// stagger spreads the neighbours' timers out. Go's monitor thread polls while one is overdue, so timers that happen to keep step cost far less.
func stagger(i int) { time.Sleep(time.Duration(i) * time.Millisecond) }

func waitOnQueues(j *job) {
	s := j.open()
	for i := range neighbours {
		idle, timed := must(s.Queue(fmt.Sprint("idle", i))), must(s.Queue(fmt.Sprint("timed", i)))
		go func() { check(idle.Wait(j.ctx, never)) }()
		go func() {
			for stagger(i); ; {
				if _, err := timed.WaitTimeout(j.ctx, doze, never); !errors.Is(err, context.DeadlineExceeded) {
					fail(err)
				}
			}
		}()
	}
}

func sleepOnTimers(*job) {
	for i := range neighbours {
		go func() {
			for stagger(i); ; {
				time.Sleep(doze)
			}
		}()
	}
}

// callFlatOut has goroutines of processes 1 and 2 send messages to and fro, so quickly that they need never sleep.
func callFlatOut(over transport, callers int) func(*job) {
	return func(j *job) {
		pair := *j
		pair.index, pair.path = j.index-1, j.path+".echo"
		for _, conn := range over(&pair, callers) {
			go func() {
				buf := make([]byte, messageSize)
				for send := pair.index == 0; ; send = true {
					if send {
						_, _ = conn.Write(buf) // the read fails too
					}
					if _, err := io.ReadFull(conn, buf); err != nil {
						return // the other process has been ended
					}
				}
			}()
		}
	}
}

// standBy has process 1 sleep for a millisecond at a time, and echo a socket that process 0 calls as often.
func standBy(ps int, startNeighbours func(*job)) workload {
	return func(j *job) func() {
		if j.index == 2 {
			runtime.GOMAXPROCS(ps)
			startNeighbours(j)
			return func() {}
		}
		conn, buf, latencies := overSockets(j, 1)[0], make([]byte, messageSize), make([]bench.Histogram, 1)
		timed := func(call func()) {
			began := clock.Now()
			call()
			latencies[0].Add(clock.Now().Sub(began))
		}
		if j.index == 0 {
			j.afterwards(latencies, echoes)
			return func() {
				for range j.ops {
					nanosleep(time.Millisecond)
					timed(func() { askForEcho(conn, buf) })
				}
				check(conn.Close())
			}
		}
		runtime.GOMAXPROCS(ps)
		startNeighbours(j)
		j.afterwards(latencies, sleeps)
		return func() {
			go answerEchoes(conn, buf)
			for range j.ops {
				timed(func() { time.Sleep(time.Millisecond) })
			}
		}
	}
}
