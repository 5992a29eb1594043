package main

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"strconv"
	"sync"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/testproc"
)

// binaryVar hands the built command to a test binary that a test has started.
const binaryVar = "WAITQ_TEST_BINARY"

var binary = os.Getenv(binaryVar)

func TestMain(m *testing.M) {
	// Under nohup or a script's &, children would inherit ignored signals. A caught one is reset for them.
	for _, s := range []os.Signal{syscall.SIGHUP, syscall.SIGINT} {
		if signal.Ignored(s) {
			signal.Notify(make(chan os.Signal, 1), s)
		}
	}
	if binary != "" {
		testproc.Main(m)
	}
	os.Exit(buildAndRun(m))
}

func buildAndRun(m *testing.M) int {
	dir, err := os.MkdirTemp("", "waitq-binary-")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)
	binary = filepath.Join(dir, "waitq")
	out, err := exec.Command("go", "build", "-o", binary, ".").CombinedOutput()
	// Some tests run it as another user.
	if err = errors.Join(err, os.Chmod(dir, 0o755), os.Chmod(binary, 0o755), os.Setenv(binaryVar, binary)); err != nil {
		fmt.Fprintf(os.Stderr, "building waitq: %v\n%s", err, out)
		return 1
	}
	// Many tests sleep through one of the command's own delays, and would leave the cores idle. A -parallel of the caller's wins.
	if err := flag.Set("test.parallel", strconv.Itoa(max(runtime.GOMAXPROCS(0), 6))); err != nil {
		panic(err)
	}
	return m.Run()
}

// result is how a run of waitq ended.
type result struct {
	status         int // -1 if a signal killed it
	stdout, stderr string
}

func runWaitq(t *testing.T, args ...string) result {
	t.Helper()
	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(testproc.Context(t), binary, args...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); cmd.ProcessState == nil {
		require.NoError(t, err)
	}
	return result{cmd.ProcessState.ExitCode(), stdout.String(), stderr.String()}
}

// output requires success.
func output(t *testing.T, args ...string) string {
	t.Helper()
	r := runWaitq(t, args...)
	require.Equal(t, result{stdout: r.stdout}, r, "waitq %q", args)
	return r.stdout
}

// session is a process in a session of its own, so that it has no part in the tests' terminal.
type session struct {
	*exec.Cmd
	reaped sync.Once
}

func startSession(cmd *exec.Cmd) (*session, error) {
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = new(syscall.SysProcAttr)
	}
	cmd.SysProcAttr.Setsid = true
	return &session{Cmd: cmd}, cmd.Start()
}

// finish waits for the process, then kills any of its group that it left.
func (s *session) finish() *os.ProcessState {
	s.reaped.Do(func() {
		_ = s.Wait() // judged from ProcessState
		_ = syscall.Kill(-s.Process.Pid, syscall.SIGKILL)
	})
	return s.ProcessState
}

func (s *session) kill() {
	_ = s.Process.Kill() // it may have finished
	s.finish()
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
