//go:build containers

package containers

import (
	"encoding/json"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/stress/internal/inspect"
)

// report is part of what `waitq inspect --json` prints.
type report struct {
	Used    int
	Peers   []sighting
	Objects []object
}

type object struct{ Waiters []sighting }

type sighting struct {
	Peer     waitq.PeerID
	PID      int
	InnerPID int `json:"inner_pid"`
	State    string
}

func parseReport(t *testing.T, text string) (r report) {
	t.Helper()
	require.NoError(t, json.Unmarshal([]byte(text), &r), text)
	return r
}

// inspect runs the command as root on the host.
func (p *pod) inspect(path string) report {
	p.t.Helper()
	out, err := output(here.path("root/waitq"), "inspect", "--json", path)
	require.NoError(p.t, err)
	return parseReport(p.t, out)
}

// awaitWaiter waits until some peer waits for some object.
func (p *pod) awaitWaiter() {
	p.t.Helper()
	testproc.Eventually(p.t, "a peer waits", func() bool {
		return slices.ContainsFunc(p.inspect(p.file()).Objects, func(o object) bool { return len(o.Waiters) > 0 })
	})
}

// block gives a worker a command, and waits until it sleeps in that. So only a wake from outside its container can end it.
func (p *pod) block(c *container, command string) {
	p.t.Helper()
	view, err := inspect.Open(p.file())
	require.NoError(p.t, err)
	defer view.Close()
	c.say(command)
	testproc.Eventually(p.t, c.name+" sleeps in "+command, func() bool {
		require.Empty(p.t, c.answers, "%s did not wait in %q", c.name, command)
		n, err := view.Sleepers(c.peer)
		require.NoError(p.t, err)
		return n > 0
	})
}
