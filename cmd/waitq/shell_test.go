package main

import (
	"bytes"
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc"
)

// desk is a folder in which bash runs scripts, with waitq in its PATH and an unused segment in $SEG.
type desk struct {
	t        *testing.T
	ctx      context.Context
	dir, seg string
	attr     syscall.SysProcAttr
	crowd    []*waitq.Segment
}

func newDesk(t *testing.T) *desk {
	ctx, cancel := context.WithTimeout(t.Context(), 4*testproc.Patience) // some scripts start thousands of processes
	t.Cleanup(cancel)
	return &desk{t: t, ctx: ctx, dir: t.TempDir(), seg: testproc.SegmentPath(t)}
}

func (d *desk) command(script string) *exec.Cmd {
	cmd := exec.CommandContext(d.ctx, "bash", "-c", script)
	cmd.Dir, cmd.SysProcAttr = d.dir, new(d.attr)
	cmd.Env = []string{"PATH=" + filepath.Dir(binary) + ":" + os.Getenv("PATH"), "SEG=" + d.seg}
	return cmd
}

// run waits for a script, but not for what that leaves running, which is killed when the test ends.
func (d *desk) run(script string) result {
	d.t.Helper()
	stdout, stderr := d.scratch(), d.scratch()
	cmd := d.command(script)
	cmd.Stdout, cmd.Stderr = stdout, stderr
	s := must(startSession(cmd))
	d.t.Cleanup(func() { _ = syscall.Kill(-s.Process.Pid, syscall.SIGKILL) })
	_ = s.Wait() // judged from ProcessState
	return result{s.ProcessState.ExitCode(), string(must(os.ReadFile(stdout.Name()))), string(must(os.ReadFile(stderr.Name())))}
}

func (d *desk) scratch() *os.File {
	f := must(os.CreateTemp(d.t.TempDir(), ""))
	d.t.Cleanup(func() { _ = f.Close() })
	return f
}

// ok requires success, with nothing on standard error.
func (d *desk) ok(script string) string {
	d.t.Helper()
	r := d.run(script)
	require.Equal(d.t, result{stdout: r.stdout}, r, script)
	return r.stdout
}

// start has the shell replace itself with a command, in the background.
func (d *desk) start(command string) *session {
	s := must(startSession(d.command("exec " + command)))
	d.t.Cleanup(s.kill)
	return s
}

func (d *desk) write(name, content string) {
	require.NoError(d.t, os.WriteFile(filepath.Join(d.dir, name), []byte(content), 0o755))
}

func (d *desk) read(name string) string {
	content, _ := os.ReadFile(filepath.Join(d.dir, name)) // it may be yet to come
	return string(content)
}

// lines waits until a file has n or more.
func (d *desk) lines(name string, n int) (lines []string) {
	d.t.Helper()
	testproc.Eventually(d.t, strconv.Itoa(n)+" lines in "+name, func() bool {
		content := d.read(name)
		lines = strings.Fields(content)
		return strings.Count(content, "\n") >= n
	})
	return lines
}

// processes waits until the file "pids" has n. Those that are still running when the test ends are killed.
func (d *desk) processes(n int) (all []*os.Process) {
	d.t.Helper()
	for _, line := range d.lines("pids", n) {
		p := must(os.FindProcess(must(strconv.Atoi(line))))
		d.t.Cleanup(func() { _ = p.Kill() })
		all = append(all, p)
	}
	return all
}

// stateOf returns a process's letter in ps, with Z for one that has gone.
func stateOf(pid int) byte {
	stat, err := os.ReadFile("/proc/" + strconv.Itoa(pid) + "/stat")
	if err != nil {
		return 'Z'
	}
	return stat[bytes.LastIndexByte(stat, ')')+2]
}

func awaitState(t *testing.T, pid int, want byte) {
	t.Helper()
	testproc.Eventually(t, "state "+string(want)+" of PID "+strconv.Itoa(pid), func() bool { return stateOf(pid) == want })
}
