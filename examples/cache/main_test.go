package main

import (
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc"
)

const asCommand = "WAITQ_TEST_AS_COMMAND"

func TestMain(m *testing.M) {
	if os.Getenv(asCommand) == "" {
		os.Exit(m.Run())
	}
	main()
}

// command returns the keys that the command says were fetched, sorted, its log and its exit code.
func command(t *testing.T, args ...string) (fetched []string, log string, code int) {
	cmd := exec.CommandContext(testproc.Context(t), "/proc/self/exe", args...)
	cmd.Env = append(os.Environ(), asCommand+"=1", "GORACE=atexit_sleep_ms=0")
	var stderr strings.Builder
	cmd.Stderr = &stderr
	out, _ := cmd.Output() // judged from the exit code
	for line := range strings.Lines(string(out)) {
		fetched = append(fetched, strings.Fields(line)[0])
	}
	slices.Sort(fetched)
	return fetched, stderr.String(), cmd.ProcessState.ExitCode()
}

func TestEachPageIsFetchedOnce(t *testing.T) {
	fetched, log, code := command(t, "-pages", "5", "-kill=false")
	require.Zero(t, code, log)
	assert.Equal(t, []string{"/pages/0", "/pages/1", "/pages/2", "/pages/3", "/pages/4"}, fetched)
	assert.Equal(t, "cache: 5 pages cached, 0 kills survived\ncache: 0 left after eviction\n", log)
}

// A client may be killed between a fetch and its line, so only the log counts every page.
func TestNoPageIsFetchedTwiceDespiteKills(t *testing.T) {
	fetched, log, code := command(t)
	require.Zero(t, code, log)
	assert.Regexp(t, `^cache: 200 pages cached, [1-9]\d* kills survived\ncache: 0 left after eviction\n$`, log)
	assert.NotEmpty(t, fetched)
	assert.Equal(t, slices.Compact(slices.Clone(fetched)), fetched)
}

func TestOnlyAHalfWrittenPageIsFetchedAgain(t *testing.T) {
	ctx, path := testproc.Context(t), testproc.SegmentPath(t)
	join := func() cache {
		seg, err := waitq.Open(path)
		require.NoError(t, err)
		t.Cleanup(func() { assert.NoError(t, seg.Close()) })
		c, err := openCache(seg)
		require.NoError(t, err)
		return c
	}
	survivor := join()
	for key, missing := range map[string]int{"finished": 0, "cut short": 1} {
		victim := join()
		require.NoError(t, victim.keys.Lock(ctx, key))
		mem, err := victim.seg.Object(kind, key, sizeOf(key), nil)
		require.NoError(t, err)
		fetch(key, mem[:len(mem)-missing])
		require.NoError(t, victim.seg.Close())

		page, fetched, err := survivor.get(ctx, key)
		require.NoError(t, err)
		assert.True(t, whole(page), key)
		assert.Equal(t, missing > 0, fetched, key)
		assert.False(t, survivor.keys.OwnerDied(key), key)
	}
}

func TestUsage(t *testing.T) {
	for _, arg := range []string{"-pages=-1", "-pages=99999999999", "extra"} {
		_, log, code := command(t, arg)
		assert.Equal(t, 2, code)
		assert.Contains(t, log, "usage: cache")
	}
}
