//go:build mixed

package mixed

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"os/exec"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/testproc"
)

// process is a running worker.
type process struct {
	t      *testing.T
	name   string
	cmd    *exec.Cmd
	stdin  io.WriteCloser
	stderr bytes.Buffer
	echoes chan string // closed once it has ended
}

// start runs a worker, which is killed when the test ends.
func (b build) start(t *testing.T, mode, path, primitive string, n int) *process {
	p := &process{t: t, name: fmt.Sprintf("%s (%s %d)", b.name, mode, n), echoes: make(chan string)}
	p.cmd = exec.Command(b.program, mode, path, primitive, strconv.Itoa(n))
	p.cmd.Stderr, p.cmd.SysProcAttr = &p.stderr, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	stdout, err := p.cmd.StdoutPipe()
	require.NoError(t, err)
	p.stdin, err = p.cmd.StdinPipe()
	require.NoError(t, err)
	require.NoError(t, p.cmd.Start())
	go func() {
		for in := bufio.NewScanner(stdout); in.Scan(); {
			p.echoes <- in.Text()
		}
		_ = p.cmd.Wait() // judged from ProcessState
		close(p.echoes)
	}()
	t.Cleanup(func() {
		if p.kill(); p.stderr.Len() > 0 {
			t.Errorf("%s: %s", p.name, &p.stderr)
		}
	})
	return p
}

func (p *process) kill() {
	_ = p.cmd.Process.Kill() // it may have ended already
	for range p.echoes {
	}
}

func (p *process) say(command string) {
	_, _ = fmt.Fprintln(p.stdin, command) // one that has ended gives no echo
}

// hear returns the next echo, or nothing if the worker ends.
func (p *process) hear(awaited string) string {
	p.t.Helper()
	select {
	case echo := <-p.echoes:
		return echo
	case <-time.After(testproc.Patience):
		require.FailNow(p.t, "stall", "%s did not %s in %v", p.name, awaited, testproc.Patience)
		return ""
	}
}

// finish requires the worker to close and to succeed.
func (p *process) finish() {
	p.t.Helper()
	_ = p.stdin.Close() // already closed if it has ended
	require.Empty(p.t, p.hear("exit"))
	require.True(p.t, p.cmd.ProcessState.Success(), "%s: %s", p.name, p.cmd.ProcessState)
}

// tell gives workers a command, and waits until all have carried it out.
func tell(command string, workers ...*process) {
	for _, p := range workers {
		p.say(command)
	}
	for _, p := range workers {
		p.t.Helper()
		require.Equal(p.t, command, p.hear(command), "%s has ended", p.name)
	}
}
