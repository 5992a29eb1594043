package main

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/cmd/waitq/internal/report"
	"github.com/waitq/waitq/internal/testproc"
)

// inspectObject returns the PIDs and cycles of a report on one object.
func inspectObject(t *testing.T, path, name string) (pids []int, cycles []report.Cycle) {
	var r struct {
		Peers   []report.Peer
		Objects []struct{ Name string }
		Cycles  []report.Cycle
	}
	out := []byte(output(t, "inspect", path, name, "--json"))
	require.NoError(t, json.Unmarshal(out, &r))
	require.Equal(t, []struct{ Name string }{{name}}, r.Objects)
	var fields map[string]json.RawMessage
	require.NoError(t, json.Unmarshal(out, &fields))
	assert.Equal(t, slices.Sorted(maps.Keys(inspectJSON(t, path))), slices.Sorted(maps.Keys(fields)))
	assert.NotContains(t, string(out), "null")
	for _, p := range r.Peers {
		pids = append(pids, p.PID)
	}
	return pids, r.Cycles
}

func TestInspectObjectKeepsTheDeadlocksThroughIt(t *testing.T) {
	t.Parallel()
	path := testproc.SegmentPath(t)
	a, _ := startLocker(t, path, "a")
	b, _ := startLocker(t, path, "b")
	c, _ := startLocker(t, path, "c")
	bystander, _ := startLocker(t, path, "other")
	a.Say("b")
	b.Say("c")
	c.Say("a")
	inspectUntil(t, path, 3)
	bystander.Stop()

	pids, cycles := inspectObject(t, path, "b")
	assert.Equal(t, []int{a.PID(), b.PID(), c.PID()}, pids, "c has a part only in the deadlock")
	assert.Len(t, cycles, 1)
	page := output(t, "inspect", path, "b")
	assert.Contains(t, page, "Deadlock:")
	assert.NotContains(t, page, "Warning")

	pids, cycles = inspectObject(t, path, "other")
	assert.Equal(t, []int{bystander.PID()}, pids)
	assert.Empty(t, cycles)
	assert.Contains(t, output(t, "inspect", path, "other"), fmt.Sprintf("Warning: PID %d, holder of mutex other, is stopped\n", bystander.PID()))
}

func TestInspectObjectOfKeys(t *testing.T) {
	t.Parallel()
	path := testproc.SegmentPath(t)
	startLocker(t, path, "other")
	dead := startKeyLocker(t, path, "write k")
	live := startKeyLocker(t, path, "read r")
	dead.Kill()
	pids, _ := inspectObject(t, path, "rows")
	assert.Contains(t, pids, live.PID())
	assert.Subset(t, []int{dead.PID(), live.PID()}, pids)
	assert.Contains(t, output(t, "inspect", path, "rows"), "key r: locked for reading")
}
