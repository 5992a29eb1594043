package main

import (
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/shmsync"
)

func TestCommandsWorkWithFewAddresses(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "segment")
	seg := must(waitq.Open(path, waitq.WithMaxSize(256<<30)))
	defer seg.Close()
	require.True(t, must(shmsync.OpenMutex(seg, "before")).TryLock())

	limited := func(args ...string) string {
		const script = `ulimit -v 2097152 && exec "$0" "$@"`
		out, err := exec.Command("sh", append([]string{"-c", script, binary}, args...)...).CombinedOutput()
		require.NoError(t, err, "%s", out)
		return string(out)
	}
	assert.Equal(t, "inside\n", limited("lock", path, "other", "--", "echo", "inside"))
	limited("lock", path, "table", "--key", "k", "-c", "true")
	limited("sem", path, "s", "-j", "1", "--", "true")
	limited("sem", path, "s", "-j", "2", "--", "true")
	limited("send", path, "box", "a", "b")
	assert.Equal(t, "a\nb\n", limited("recv", path, "box", "--count", "2", "--line", "--dead-letter", "dead", "--", "cat"))
	limited("delete", path, "box", "dead")
	must(seg.Object("blob", "huge", 1<<30, nil))
	assert.Regexp(t, `(?s)before.*locked.*huge`, limited("inspect", path))
	limited("check", path)
}
