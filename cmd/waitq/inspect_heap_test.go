package main

import (
	"encoding/json"
	"fmt"
	"os"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/cmd/waitq/internal/report"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/store"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/shmsync"
)

func TestOpenings(t *testing.T) {
	t.Parallel()
	path := testproc.SegmentPath(t)
	other, _ := startLocker(t, path, "m")
	seg := must(waitq.Open(path, waitq.Temporary()))
	defer seg.Close()
	must(shmsync.OpenMutex(seg, "m"))
	must(seg.Queue("reply"))
	page := output(t, "inspect", path)
	assert.Contains(t, page, fmt.Sprintf("  open in PID %d, PID %d\n", other.PID(), os.Getpid()))
	assert.Regexp(t, fmt.Sprintf(`reply .*\n +temporary, open in PID %d\n`, os.Getpid()), page)
	assert.Contains(t, string(inspectJSON(t, path)["objects"]),
		fmt.Sprintf(`"users":[{"peer":%d,"pid":%d,"state":"running"}],"temporary":true`, seg.Self(), os.Getpid()))

	require.NoError(t, seg.Close())
	other.Kill() // and nobody is left to settle that
	page = output(t, "inspect", path)
	assert.NotContains(t, page, "open in")
	assert.NotContains(t, page, "reply")
}

func TestPeersWhoseOpeningsAreUnknown(t *testing.T) {
	t.Parallel()
	path := testproc.SegmentPath(t)
	seg := join(t, path)
	assert.NotContains(t, output(t, "inspect", path), "Note")
	badge := store.Of(seg).Mem().Header.Lives[seg.Self().Slot()].Badge()
	defer badge.Store(badge.Load())

	badge.Set(layout.Unrecorded)
	assert.Contains(t, output(t, "inspect", path), fmt.Sprintf("Note: PID %d may have any lasting object open: there was no room", os.Getpid()))
	assert.Contains(t, string(inspectJSON(t, path)["peers"]), `"records":"some"`)

	badge.Store(0)
	assert.Contains(t, output(t, "inspect", path), fmt.Sprintf("Note: PID %d may have any object open: an earlier release", os.Getpid()))
	assert.Contains(t, string(inspectJSON(t, path)["peers"]), `"records":"none"`)
}

func TestFreeSpace(t *testing.T) {
	t.Parallel()
	const size = 4 << 20
	path := testproc.SegmentPath(t)
	space := func() (s report.Space) {
		require.NoError(t, json.Unmarshal([]byte(output(t, "inspect", path, "--json")), &s))
		return s
	}
	seg := join(t, path)
	must(seg.Object("blob", "big", size, nil))
	before := space()
	assert.False(t, before.Sealed)
	assert.Greater(t, before.Used, uint64(size))
	assert.Zero(t, before.Returned)

	seg.Release("big")
	require.NoError(t, seg.Delete("big"))
	after := space()
	assert.InDelta(t, before.Used-size, after.Used, 4096)
	assert.InDelta(t, size, after.Free, 4096)
	assert.InDelta(t, size, after.Returned, float64(2*os.Getpagesize()))
	assert.Regexp(t, `: \d+ KiB used, 4.0 MiB free \([34].\d MiB returned to the system\), .*, sealed against earlier releases\n`, output(t, "inspect", path))
}
