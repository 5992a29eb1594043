package main

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/cmd/waitq/internal/report"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/internal/testproc/host"
	"github.com/waitq/waitq/shmsync"
)

const endingGrace = 500 * time.Millisecond

// forker holds mutex m in each segment, and leaves a child that shares its verdict locks until
// descriptor 3 ends. Then it takes the mutex that it hears of, in the last segment.
var forker = testproc.NewRole("forker", func(c *testproc.Child) {
	var seg *waitq.Segment
	for _, path := range c.Args {
		seg = must(waitq.Open(path))
		require.True(c, must(shmsync.OpenMutex(seg, "m")).TryLock())
	}
	require.NoError(c, host.Fork(3))
	c.Say("forked")
	require.NoError(c, must(shmsync.OpenMutex(seg, c.Hear())).Lock(context.Background()))
})

// startForker returns a peer that is ending from when it is killed until end is called.
func startForker(t *testing.T, paths ...string) (p *testproc.Process, end func()) {
	lifeline, cut, err := os.Pipe()
	require.NoError(t, err)
	defer lifeline.Close()
	end = func() { _ = cut.Close() } // perhaps for the second time
	t.Cleanup(end)
	p = forker.StartWith(t, func(cmd *exec.Cmd) { cmd.ExtraFiles = []*os.File{lifeline} }, paths...)
	p.Expect("forked")
	return p, end
}

func TestPeerThatStaysEnding(t *testing.T) {
	t.Parallel()
	path := testproc.SegmentPath(t)
	p, end := startForker(t, path)
	other, _ := startLocker(t, path, "other")
	p.Say("other")
	other.Say("m")
	require.Contains(t, inspectUntil(t, path, 2), "Deadlock")
	p.Kill()

	began := time.Now()
	page := output(t, "inspect", path)
	assert.GreaterOrEqual(t, time.Since(began), endingGrace)
	assert.Contains(t, page, fmt.Sprintf(
		"Warning: PID %d, holder of mutex m, is ending (1 waiting): processes that it started still keep what it holds\n", p.PID()))
	assert.Regexp(t, fmt.Sprintf(`(?m)^\d+ +%d +ending `, p.PID()), page)
	assert.Regexp(t, `(?m)^m +mutex +locked$`, page)
	assert.NotContains(t, page, "Deadlock", "the wait of a process that has gone is none")
	assert.Contains(t, output(t, "inspect", path, "m", "--json"), fmt.Sprintf(`"pid":%d,"state":"ending","role":"holder"`, p.PID()))

	end()
	other.Expect("locked")
	assert.NotContains(t, output(t, "inspect", path), "is ending")
}

func TestRmOfAPeerThatStaysEnding(t *testing.T) {
	t.Parallel()
	path := testproc.SegmentPath(t)
	p, _ := startForker(t, path)
	p.Kill()

	began := time.Now()
	assert.Equal(t, 1, runWaitq(t, "rm", "--unused", path).status)
	assert.GreaterOrEqual(t, time.Since(began), endingGrace)
	r := runWaitq(t, "rm", path)
	assert.Zero(t, r.status)
	assert.Contains(t, r.stderr, fmt.Sprintf("while PID %d (ending) has it open", p.PID()))
	assert.NoFileExists(t, path)
}

func TestPeerThatEndsInTime(t *testing.T) {
	t.Parallel()
	for command, want := range map[string]string{"inspect": "(?s)is dead\n.*owner died", "rm": `\A\z`, "rm --unused": `\A\z`} {
		t.Run(command, func(t *testing.T) {
			path := testproc.SegmentPath(t)
			p, end := startForker(t, path)
			p.Kill()

			var out bytes.Buffer
			cmd := exec.CommandContext(testproc.Context(t), binary, append(strings.Fields(command), path)...)
			cmd.Stdout, cmd.Stderr = &out, &out
			began := time.Now()
			require.NoError(t, cmd.Start())
			testproc.Eventually(t, "waitq to look, or to end", func() bool {
				maps, _ := os.ReadFile(fmt.Sprintf("/proc/%d/maps", cmd.Process.Pid))
				return bytes.Contains(maps, []byte(path)) || time.Since(began) > endingGrace
			})
			end()
			err := cmd.Wait()
			if time.Since(began) >= endingGrace {
				t.Skip("the machine was too slow for the peer to end in time")
			}
			require.NoError(t, err, "%s", &out)
			assert.Regexp(t, want, out.String())
		})
	}
}

func TestGraceIsForAllSegmentsTogether(t *testing.T) {
	t.Parallel()
	var paths []string
	for range 20 {
		paths = append(paths, testproc.SegmentPath(t))
	}
	p, _ := startForker(t, paths...)
	p.Kill()
	began := time.Now()
	r := runWaitq(t, append([]string{"rm"}, paths...)...)
	assert.Less(t, time.Since(began), time.Duration(len(paths))*endingGrace)
	assert.Equal(t, len(paths), strings.Count(r.stderr, "(ending)"))
}

func TestNoGraceWithoutAnEndingPeer(t *testing.T) {
	t.Parallel()
	path := testproc.SegmentPath(t)
	dead, _ := startLocker(t, path, "m")
	dead.Kill()
	testproc.Eventually(t, "a report without a delay", func() bool {
		began := time.Now()
		return strings.Contains(output(t, "inspect", path), "is dead") && time.Since(began) < endingGrace
	})
}

func TestLsWaitsForAnEndingPeer(t *testing.T) {
	t.Parallel()
	dir := filepath.Dir(testproc.SegmentPath(t))
	path := filepath.Join(dir, "waitq.app")
	ls := func() string {
		cmd := exec.CommandContext(testproc.Context(t), "sh", "-c", `mount --make-rprivate / && mount --bind "$1" /dev/shm || exit 99; exec "$0" ls`, binary, dir)
		cmd.SysProcAttr = inNamespace(unix.CLONE_NEWNS)
		out, err := cmd.CombinedOutput()
		if cmd.ProcessState == nil || cmd.ProcessState.ExitCode() == 99 {
			testproc.Need(t, "a /dev/shm of its own", err)
		}
		require.NoError(t, err, "%s", out)
		return string(out)
	}
	p, end := startForker(t, path)
	p.Kill()
	began := time.Now()
	assert.Regexp(t, `(?m)^app .* KiB +1 +1 `, ls())
	assert.GreaterOrEqual(t, time.Since(began), endingGrace)
	end()
	testproc.Eventually(t, "the verdict", func() bool { return report.SegmentUser(path, new(report.Grace)) == "" })
	assert.Regexp(t, `(?m)^app .* KiB +0 +1 `, ls())
}
