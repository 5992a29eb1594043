package main

import (
	"os"
	"runtime"
	"strconv"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// This file keeps two workers running side by side. Left to itself the kernel puts a waker and its waiter
// on one CPU, where no store is ever late. Where pinning fails, a scenario is only less searching.

// nthCPU returns the set of just the nth CPU that this thread may use, if there is one.
func nthCPU(n int) (one unix.CPUSet, ok bool) {
	var allowed unix.CPUSet
	if unix.SchedGetaffinity(0, &allowed) != nil || allowed.Count() <= n {
		return one, false
	}
	cpu := 0
	for ; !allowed.IsSet(cpu) || n > 0; cpu++ {
		if allowed.IsSet(cpu) {
			n--
		}
	}
	one.Set(cpu)
	return one, true
}

// pinThread keeps the goroutine on the nth CPU.
func pinThread(n int) {
	if cpu, ok := nthCPU(n); ok {
		runtime.LockOSThread()
		_ = unix.SchedSetaffinity(0, &cpu)
	}
}

// pinProcess keeps every thread on the nth CPU, and so those that they start.
func pinProcess(n int) {
	cpu, ok := nthCPU(n)
	threads, _ := os.ReadDir("/proc/self/task")
	for _, thread := range threads {
		if tid, err := strconv.Atoi(thread.Name()); ok && err == nil {
			_ = unix.SchedSetaffinity(tid, &cpu)
		}
	}
}

// spinUntil waits for a count to reach n, without the library's help and without sleeping.
func (a *actor) spinUntil(count *atomic.Uint64, n uint64) error {
	for spins := 1; count.Load() < n; spins++ {
		if spins%(1<<16) != 0 {
			continue
		}
		if err := a.patient.Err(); err != nil {
			return err
		}
		_, _, _ = unix.Syscall(unix.SYS_SCHED_YIELD, 0, 0, 0) // the other worker may need this CPU
	}
	return nil
}
