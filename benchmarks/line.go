package main

import (
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq"
)

const sleepsEach unit = "sleeps"

// lineRows count how often the threads of a process in a lock's line go to sleep, in a line five times as long as another.
func lineRows() []row {
	short := side{name: "line-of-15", run: standInLine, procs: 16}
	return []row{{
		name: "Line/procs=75", procs: 76, ops: 1, sides: append(alone(standInLine), short),
		targets: []target{{unit: sleepsEach, beside: short.name}},
	}}
}

// standInLine has each process but the first open the segment, wait for the lock, hold it for 10 ms and close.
// They come a millisecond apart, while the first holds the lock.
func standInLine(j *job) func() {
	type tally struct{ sleeps, served atomic.Int64 }
	if j.index == 0 {
		s := j.open()
		lock, all := openMutex(s), must(waitq.Var[tally](s, "tally"))
		check(lock.Lock(j.ctx))
		return func() {
			time.Sleep(100 * time.Millisecond)
			for lock.Unlock(); all.served.Load() < int64(j.procs-1); {
				time.Sleep(10 * time.Millisecond)
			}
			j.report(sleepsEach, float64(all.sleeps.Load())/float64(j.procs-1))
		}
	}
	return func() {
		time.Sleep(time.Duration(j.index) * time.Millisecond)
		s := j.open()
		lock, all, before := openMutex(s), must(waitq.Var[tally](s, "tally")), sleepsSoFar()
		check(lock.Lock(j.ctx))
		all.sleeps.Add(sleepsSoFar() - before)
		time.Sleep(10 * time.Millisecond)
		all.served.Add(1)
		lock.Unlock()
		check(s.Close())
	}
}

func sleepsSoFar() int64 {
	var usage unix.Rusage
	check(unix.Getrusage(unix.RUSAGE_SELF, &usage))
	return usage.Nvcsw
}
