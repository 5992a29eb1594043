package main

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strconv"

	"golang.org/x/sys/unix"
)

// probes are the commands that look at the container, and need no segment.
func probes() commands {
	return commands{
		"cat": func(args []string) (string, error) {
			text, err := os.ReadFile(args[0])
			return string(bytes.TrimSpace(text)), err
		},
		"readlink": func(args []string) (string, error) { return os.Readlink(args[0]) },
		"getenv":   func(args []string) (string, error) { return os.Getenv(args[0]), nil },
		"clock": func([]string) (string, error) {
			var now unix.Timespec
			err := unix.ClockGettime(unix.CLOCK_MONOTONIC, &now)
			return fmt.Sprint(now.Nano()), err
		},
		"capacity": func(args []string) (string, error) {
			var st unix.Statfs_t
			err := unix.Statfs(args[0], &st)
			return fmt.Sprint(st.Blocks * uint64(st.Bsize)), err
		},
		"syscall": func(args []string) (string, error) {
			_, _, errno := unix.Syscall6(uintptr(number(args[0])), uintptr(number(args[1])), 0, 0, 0, 0, 0)
			return unix.ErrnoName(errno), nil
		},
		"throttled": func([]string) (string, error) { return strconv.Itoa(throttled()), nil },
		"waitq": func(args []string) (string, error) {
			out, err := exec.Command("/waitq", args...).CombinedOutput()
			if err != nil {
				err = fmt.Errorf("%w: %s", err, out)
			}
			return string(bytes.TrimSpace(out)), err
		},
		"hoard": hoard,
	}
}

var throttledLine = regexp.MustCompile(`nr_throttled (\d+)`)

// throttled returns in how many periods the container has used up its CPU quota.
func throttled() int {
	stat, err := os.ReadFile("/sys/fs/cgroup/cpu.stat")
	if err != nil {
		stat = must(os.ReadFile("/sys/fs/cgroup/cpu/cpu.stat")) // cgroup v1
	}
	return number(string(throttledLine.FindSubmatch(stat)[1]))
}

// hoard fills so many bytes of Go's heap.
func hoard(args []string) (string, error) {
	return strconv.Itoa(len(bytes.Repeat([]byte{1}, number(args[0])))), nil
}
