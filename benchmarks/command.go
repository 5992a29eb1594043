package main

import (
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/shmsync"
)

// commandVariable gives workers the path of the built command.
const commandVariable = "WAITQ_BENCHMARK_COMMAND"

// commandRows run cmd/waitq as a script does.
func commandRows() []row {
	flock := side{name: "flock", run: runFlock}
	short := side{name: "line-of-120", run: jobsInLine(120)}
	return []row{{
		name: "Command/of=lock", procs: 1,
		sides: append(alone(runLock), flock), targets: []target{{beside: flock.name, must: 2.25, aim: 1.5}},
	}, {
		name: "Command/of=sem/jobs=1200", procs: 1, ops: 1,
		sides: append(alone(jobsInLine(1200)), short), targets: []target{{unit: cpuTime, beside: short.name, must: 2}},
	}}
}

func spawn(args ...string) (pid int) {
	return must(syscall.ForkExec(args[0], args, &syscall.ProcAttr{
		Env: os.Environ(), Files: []uintptr{0, 2, 2}, Sys: &syscall.SysProcAttr{Pdeathsig: unix.SIGKILL},
	}))
}

// reap returns the CPU time of a child, with that of its own.
func reap(pid int) time.Duration {
	var status unix.WaitStatus
	var usage unix.Rusage
	if must(unix.Wait4(pid, &status, 0, &usage)); status != 0 {
		fail(fmt.Errorf("a job ended with status %#x", uint32(status)))
	}
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

func runLock(j *job) func() {
	return inTurn(j, os.Getenv(commandVariable), "lock", j.path, "m", "--", "true")
}

func runFlock(j *job) func() { return inTurn(j, must(exec.LookPath("flock")), j.path, "true") }

// inTurn runs a command once to create its file, and then times one run after another.
func inTurn(j *job, args ...string) func() {
	reap(spawn(args...))
	return func() {
		began, cpu := time.Now(), time.Duration(0)
		for range j.ops {
			cpu += reap(spawn(args...))
		}
		j.report(wallTime, float64(time.Since(began))/float64(j.ops))
		j.report(cpuTime, float64(cpu)/float64(j.ops))
	}
}

// jobsInLine starts jobs at a semaphore whose permits it keeps until all have started, and reports what one costs.
func jobsInLine(jobs int) workload {
	const permits = 4
	return func(j *job) func() {
		sem := must(shmsync.OpenSemaphore(j.open(), "jobs", permits))
		check(sem.Acquire(j.ctx, permits))
		return func() {
			var pids []int
			for range jobs {
				pids = append(pids, spawn(os.Getenv(commandVariable), "sem", j.path, "jobs", "-j", strconv.Itoa(permits), "--", "true"))
			}
			sem.Release(permits)
			var cpu time.Duration
			for _, pid := range pids {
				cpu += reap(pid)
			}
			j.report(cpuTime, float64(cpu)/float64(jobs))
		}
	}
}
