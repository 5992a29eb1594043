//go:build containers

package containers

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc"
)

// A container is one `runc run`, and the conversation with its worker.
type container struct {
	role
	t       *testing.T
	id      string
	cgroup  cgroup
	peer    waitq.PeerID
	cmd     *exec.Cmd
	stdin   io.WriteCloser
	stderr  strings.Builder
	answers chan string // closed once it has ended
	asked   string
	remove  func() // kills it, and deletes it and its cgroup
}

// start runs a container, which is removed when the test ends.
func (p *pod) start(r role) *container {
	p.started++
	name := r.name + strconv.Itoa(p.started)
	c := &container{role: r, t: p.t, id: filepath.Base(p.dir) + "-" + name, cgroup: p.cgroup + cgroup("/"+name), answers: make(chan string, 1)}

	bundle := filepath.Join(p.dir, name)
	config, err := json.Marshal(p.spec(r, c.cgroup))
	require.NoError(p.t, err)
	require.NoError(p.t, os.Mkdir(bundle, 0o700))
	require.NoError(p.t, os.WriteFile(filepath.Join(bundle, "config.json"), config, 0o600))

	argv := here.runc("run", "--keep", "--bundle", bundle, c.id) // kept, so that its cgroup can say how it ended
	if lacksTimeNamespaces() == nil {                            // runc 1.1 makes none, but a container inherits its runtime's
		argv = append([]string{"unshare", "--time", fmt.Sprintf("--monotonic=%d", r.ahead/time.Second), "--kill-child"}, argv...)
	}
	c.cmd = exec.Command(argv[0], argv[1:]...)
	c.cmd.Stderr = &c.stderr
	c.stdin, err = c.cmd.StdinPipe()
	require.NoError(p.t, err)
	stdout, err := c.cmd.StdoutPipe()
	require.NoError(p.t, err)
	require.NoError(p.t, c.cmd.Start())
	go c.follow(stdout)
	c.remove = sync.OnceFunc(c.destroy)
	p.t.Cleanup(c.remove)
	return c
}

func (c *container) follow(stdout io.Reader) {
	for in := bufio.NewScanner(stdout); in.Scan(); {
		c.answers <- in.Text()
	}
	_ = c.cmd.Wait() // judged from ProcessState
	close(c.answers)
}

func (c *container) destroy() {
	watchdog := time.AfterFunc(testproc.Patience, func() { _ = c.cmd.Process.Kill() })
	defer watchdog.Stop()
	_, _ = output(here.runc("kill", c.id, "KILL")...) // it may have ended already
	_, _ = output(here.runc("resume", c.id)...)       // under cgroup v1 a paused one cannot die
	_ = c.stdin.Close()
	for range c.answers {
	}
	_, err := output(here.runc("delete", "--force", c.id)...)
	assert.NoError(c.t, err)
	if c.t.Failed() {
		c.t.Logf("%s: %s\n%s", c.id, c.cmd.ProcessState, &c.stderr)
	}
}

// runc runs one of the runtime's commands on the container.
func (c *container) runc(verb string, args ...string) string {
	c.t.Helper()
	out, err := output(here.runc(append([]string{verb, c.id}, args...)...)...)
	require.NoError(c.t, err)
	return out
}

// pid returns the host's number for its first process.
func (c *container) pid() int {
	var state struct{ PID int }
	require.NoError(c.t, json.Unmarshal([]byte(c.runc("state")), &state))
	return state.PID
}

func (c *container) signal(s unix.Signal) { c.runc("kill", strconv.Itoa(int(s))) }

// say gives the worker a command, and does not wait for its answer.
func (c *container) say(command string) {
	c.asked = command
	_, _ = fmt.Fprintln(c.stdin, command) // one that has ended gives no answer
}

func (c *container) next() (line string, ok bool) {
	c.t.Helper()
	select {
	case line, ok = <-c.answers:
	case <-time.After(testproc.Patience):
		c.signal(unix.SIGQUIT) // for its goroutines
		require.FailNow(c.t, "stall", "%s is stuck in %q", c.name, c.asked)
	}
	return line, ok
}

func (c *container) hear() string {
	c.t.Helper()
	line, ok := c.next()
	require.True(c.t, ok, "%s ended in %q", c.name, c.asked)
	answer, err := strconv.Unquote(line)
	require.NoError(c.t, err, line)
	return answer
}

func (c *container) expect(want string) {
	c.t.Helper()
	require.Equal(c.t, want, c.hear(), "%s: %s", c.name, c.asked)
}

func (c *container) hearNumber() int {
	c.t.Helper()
	n, err := strconv.Atoi(c.hear())
	require.NoError(c.t, err, "%s: %s", c.name, c.asked)
	return n
}

func (c *container) ask(command string) string {
	c.t.Helper()
	c.say(command)
	return c.hear()
}

func (c *container) number(command string) int {
	c.t.Helper()
	c.say(command)
	return c.hearNumber()
}

// gives requires a command to have an answer.
func (c *container) gives(command, want string) {
	c.t.Helper()
	c.say(command)
	c.expect(want)
}

// do requires commands to succeed with nothing to say.
func (c *container) do(commands ...string) {
	c.t.Helper()
	for _, command := range commands {
		c.gives(command, "")
	}
}

func (c *container) open(name string) {
	c.t.Helper()
	c.peer = waitq.PeerID(c.number("open " + name + " 0660"))
}

// exits requires it to end with a code, and without another word.
func (c *container) exits(code int) {
	c.t.Helper()
	line, ok := c.next()
	require.False(c.t, ok, "%s answered %q with %s", c.name, c.asked, line)
	require.Equal(c.t, code, c.cmd.ProcessState.ExitCode(), "%s's exit code", c.name)
}

// by returns the exit code for a signal.
func by(s unix.Signal) int { return 128 + int(s) }
