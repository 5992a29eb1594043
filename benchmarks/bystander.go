package main

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"time"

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
	return rows
}

const (
	neighbours = 4
	doze       = 3 * time.Millisecond
)

func waitOnQueues(j *job) {
	s := j.open()
	for i := range neighbours {
		idle, timed := must(s.Queue(fmt.Sprint("idle", i))), must(s.Queue(fmt.Sprint("timed", i)))
		go func() { check(idle.Wait(j.ctx, never)) }()
		go func() {
			for {
				if _, err := timed.WaitTimeout(j.ctx, doze, never); !errors.Is(err, context.DeadlineExceeded) {
					fail(err)
				}
			}
		}()
	}
}

func sleepOnTimers(*job) {
	for range neighbours {
		go func() {
			for {
				time.Sleep(doze)
			}
		}()
	}
}

// standBy has process 1 sleep for a millisecond at a time, and echo a socket that process 0 calls as often.
func standBy(ps int, startNeighbours func(*job)) workload {
	return func(j *job) func() {
		conn, buf, latencies := overSockets(j, 1)[0], make([]byte, messageSize), make([]histogram, 1)
		timed := func(call func()) {
			began := clock.Now()
			call()
			latencies[0].add(clock.Now().Sub(began))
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
