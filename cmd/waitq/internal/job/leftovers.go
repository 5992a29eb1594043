package job

import (
	"bytes"
	"errors"
	"os"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// process is what /proc says of one.
type process struct {
	pid, parent, group int
	ignored            uint64 // a bit for each signal
}

func readProcess(pid int) (p process, ok bool) {
	const parent, group, ignored = 1, 2, 30 // counted from the field after the name, which may hold anything
	stat, _ := os.ReadFile("/proc/" + strconv.Itoa(pid) + "/stat")
	fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
	if len(fields) <= ignored {
		return p, false
	}
	p.pid = pid
	p.parent, _ = strconv.Atoi(fields[parent])
	p.group, _ = strconv.Atoi(fields[group])
	p.ignored, _ = strconv.ParseUint(fields[ignored], 10, 64)
	return p, true
}

// families returns the children of each process. It has none if /proc numbers those of another PID namespace.
func families() map[int][]process {
	children := map[int][]process{}
	if self, _ := os.Readlink("/proc/self"); self != strconv.Itoa(os.Getpid()) {
		return children
	}
	entries, _ := os.ReadDir("/proc")
	for _, e := range entries {
		if pid, err := strconv.Atoi(e.Name()); err == nil {
			if p, ok := readProcess(pid); ok {
				children[p.parent] = append(children[p.parent], p)
			}
		}
	}
	return children
}

// askToEnd sends SIGTERM to every process under the keeper. It spares those that
// got a key's signal from the terminal, and may be cleaning up after that.
func askToEnd(keeper int, key syscall.Signal) {
	children, group := families(), unix.Getpgrp()
	for next := []int{keeper}; len(next) > 0; next = next[1:] {
		for _, p := range children[next[0]] {
			next = append(next, p.pid)
			if key == 0 || p.group != group || p.ignored&(1<<(key-1)) != 0 {
				p.terminate(keeper)
			}
		}
		delete(children, next[0]) // a reused PID must not make a circle
	}
}

// terminate leaves a process alone if its PID has gone to another since the survey.
func (p process) terminate(keeper int) {
	handle, _ := os.FindProcess(p.pid) // which never fails on Linux
	defer func() { _ = handle.Release() }()
	if now, ok := readProcess(p.pid); ok && (now.parent == p.parent || now.parent == keeper) {
		_ = handle.Signal(unix.SIGTERM) // what survives this is killed, or waited for
		_ = handle.Signal(unix.SIGCONT)
	}
}

// ownChildren returns those of this process, which has some if a shell started them and then replaced itself with waitq.
func ownChildren() map[int]bool {
	if unix.Waitid(unix.P_ALL, 0, nil, unix.WEXITED|unix.WNOHANG|unix.WNOWAIT|unix.WALL, nil) != nil {
		return nil
	}
	pids := map[int]bool{}
	for _, p := range families()[os.Getpid()] {
		pids[p.pid] = true
	}
	return pids
}

// killChildren does a killed keeper's work, since its processes have come to waitq.
func killChildren(spared map[int]bool) {
	for {
		victim := 0
		if spared == nil {
			victim = -1 // any child is the job's, even one that /proc does not show
		}
		for pid := range ownChildren() {
			// One that is dying is the one to wait for, since its own children are yet to come.
			if !spared[pid] && (unix.Kill(pid, unix.SIGKILL) == nil || victim == 0) {
				victim = pid
			}
		}
		if victim == 0 {
			return
		}
		if _, err := unix.Wait4(victim, nil, unix.WALL, nil); err != nil && !errors.Is(err, unix.EINTR) {
			return
		}
	}
}

// reapOrphans is for a waitq that is its container's first process, to which daemons come.
func reapOrphans() {
	for reaped := os.Getpid() == 1; reaped; {
		pid, _ := unix.Wait4(-1, nil, unix.WNOHANG|unix.WALL, nil)
		reaped = pid > 0
	}
}
