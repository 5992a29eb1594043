package main

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/internal/testproc/host"
)

// driverVariable makes the test binary the command.
const driverVariable = "WAITQ_STRESS_DRIVER"

func TestMain(m *testing.M) {
	if os.Getenv(orderVariable) != "" {
		scenarios = slices.Concat(scenarios, faulty, targets, leaky)
	}
	if serveIfWorker(); os.Getenv(driverVariable) != "" {
		main()
	}
	os.Exit(m.Run())
}

func stress(t *testing.T, args ...string) (code int, output string) {
	var out bytes.Buffer
	code = run(t.Context(), args, &out, &out)
	return code, out.String()
}

func TestShortRun(t *testing.T) {
	code, output := stress(t, "-duration=5s", "-procs=4", "-kill", "-stop")
	require.Equal(t, exitOK, code, output)
	t.Log(output)
	for _, s := range scenarios {
		require.Regexp(t, `(?m)^ *`+regexp.QuoteMeta(s.name)+` +[1-9]\d* `, output, "the table counts its operations")
	}
	// Operations, cancellations, drains, kills, stops, bells and deaths.
	require.Regexp(t, `total( +[1-9]\d*){7} `, output)
}

// faulty is scenarios that the driver must fail.
var faulty = []scenario{
	{name: "violates", goroutines: 1, open: func(*worker) (step, error) {
		return func(*actor) error { return errors.New("two tokens") }, nil
	}},
	{name: "stalls", goroutines: 1, open: func(w *worker) (step, error) {
		q, err := w.Queue("q")
		return func(a *actor) error { return q.Wait(a.patient, func() bool { return false }) }, err
	}},
	{name: "starves", goroutines: 1, open: func(w *worker) (step, error) {
		q, err := w.Queue("q")
		return func(a *actor) error { return q.Wait(a.patient, func() bool { return w.index == 0 }) }, err
	}},
	{name: "misses", goroutines: 1, reaches: []rarity{"near", "far"}, open: func(w *worker) (step, error) {
		return func(*actor) error { w.reach("near"); return nil }, nil
	}},
	{name: "leaks", goroutines: 1, open: func(w *worker) (step, error) {
		q, err := w.Queue("q")
		if err == nil {
			err = q.NewEntry().Add(context.Background())
		}
		return func(*actor) error { return nil }, err
	}},
}

func useScenarios(t *testing.T, these []scenario) {
	sound := scenarios
	t.Cleanup(func() { scenarios = sound })
	scenarios = these
}

func TestFailuresAreReported(t *testing.T) {
	useScenarios(t, faulty)
	for name, c := range map[string]struct{ stall, want string }{
		"violates": {"20s", `worker \d .*two tokens`},
		"starves":  {"1s", `starvation: a goroutine of worker 1 `},
		"misses":   {"1s", `never reached: far`},
		"leaks":    {"20s", `leaked entry`},
		// Only the first worker is sure to be asleep: its dump ends it, and a death makes the others test again.
		"stalls": {"1s", `stall(?s:.*)alive, pid \d+\n +peer \d+ waits in queue(?s:.*)\(\*Queue\)\.Wait(?s:.*)worker 1, pid`},
	} {
		t.Run(name, func(t *testing.T) {
			code, output := stress(t, "-run", name, "-procs=2", "-seed=77", "-duration=50ms", "-stall", c.stall)
			require.Equal(t, exitViolation, code, output)
			require.Contains(t, output, "FAIL with -seed 77")
			require.Regexp(t, c.want, output)
		})
	}
}

func TestBadFlags(t *testing.T) {
	for args, want := range map[string]string{
		"-duration=0":           "must be positive",
		"-duration=soon":        `invalid value "soon"`,
		"-stall=-1s":            "must be positive",
		"-kills=-1":             `invalid value "-1"`,
		"-kills=9 -duration=1s": "give one",
		"-procs=1":              "from 2 to 256",
		"-procs=257":            "from 2 to 256",
		"-run=(":                "missing closing )",
		"-run=nothing":          "matches none of",
		"-climate=polar":        "none of busy, frozen, production, quiet, threads",
		"-faster":               "not defined",
		"tokens":                `unexpected argument "tokens"`,
	} {
		code, output := stress(t, strings.Fields(args)...)
		require.Equal(t, exitTrouble, code, args)
		require.Contains(t, output, want)
	}
	code, output := stress(t, "-help")
	require.Equal(t, exitOK, code)
	require.Contains(t, output, "tokens")
}

func childrenOf(pid int) (children []int) {
	stats, _ := filepath.Glob("/proc/[0-9]*/stat") // the pattern is valid
	for _, path := range stats {
		if stat, err := os.ReadFile(path); err == nil && statField(stat, 1) == strconv.Itoa(pid) {
			child, _ := strconv.Atoi(filepath.Base(filepath.Dir(path)))
			children = append(children, child)
		}
	}
	return children
}

// statField counts from the one after the command's name.
func statField(stat []byte, n int) string {
	if fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:])); n < len(fields) {
		return fields[n]
	}
	return ""
}

func TestNoWorkerOutlivesTheDriver(t *testing.T) {
	for sig, code := range map[syscall.Signal]int{syscall.SIGINT: exitInterrupted, syscall.SIGKILL: -1} {
		t.Run(sig.String(), func(t *testing.T) {
			driver := exec.CommandContext(testproc.Context(t), "/proc/self/exe", "-run=^tokens$", "-procs=3", "-duration=1h", "-stop", "-climate=quiet")
			driver.Env = append(os.Environ(), driverVariable+"=1", "GORACE=atexit_sleep_ms=0")
			stdout, err := driver.StdoutPipe()
			require.NoError(t, err)
			require.NoError(t, driver.Start())
			var workers []int
			testproc.Eventually(t, "the workers start", func() bool {
				workers = childrenOf(driver.Process.Pid)
				return len(slices.DeleteFunc(slices.Clone(workers), isJanitor)) == 3
			})

			require.NoError(t, driver.Process.Signal(sig))
			table, _ := bufio.NewReader(stdout).ReadString(0) // up to the end
			require.Error(t, driver.Wait())
			require.Equal(t, code, driver.ProcessState.ExitCode())
			require.Equal(t, sig == syscall.SIGINT, strings.Contains(table, "total"))
			awaitEnds(t, workers)
		})
	}
}

func TestNothingStaysFrozenWhenTheDriverIsKilled(t *testing.T) {
	probe, err := host.NewFreezer()
	if err != nil {
		t.Skipf("needs root and the cgroup v1 freezer: %v", err)
	}
	require.NoError(t, probe.Close())

	driver := exec.CommandContext(testproc.Context(t), "/proc/self/exe", "-run=^bystanders$", "-duration=1h", "-stop")
	driver.Env = append(os.Environ(), driverVariable+"=1")
	require.NoError(t, driver.Start())
	var children []int
	group := ""
	testproc.Eventually(t, "the bystanders are frozen", func() bool {
		children = childrenOf(driver.Process.Pid)
		if at := slices.IndexFunc(children, isJanitor); at >= 0 {
			group = freezerOf(children[at])
		}
		state, _ := os.ReadFile(filepath.Join(group, "freezer.state")) // empty will do
		return string(state) == "FROZEN\n"
	})
	require.NoError(t, driver.Process.Kill())
	require.Error(t, driver.Wait())
	awaitEnds(t, children)
	require.NoDirExists(t, group)
}

// freezerOf returns the group that a janitor looks after, and nothing for any other process.
func freezerOf(pid int) string {
	environ, _ := os.ReadFile(fmt.Sprintf("/proc/%d/environ", pid)) // it may have ended
	_, rest, _ := strings.Cut(string(environ), janitorVariable+"=")
	dir, _, _ := strings.Cut(rest, "\x00")
	return dir
}

func isJanitor(pid int) bool { return freezerOf(pid) != "" }

func awaitEnds(t *testing.T, pids []int) {
	for _, pid := range pids {
		testproc.Eventually(t, "a child of the driver ends", func() bool {
			stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
			return err != nil || statField(stat, 0) == "Z"
		})
	}
}
