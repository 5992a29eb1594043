//go:build mixed

package mixed

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/testproc"
)

// releases are the commits whose processes must stay welcome: the first, and the last whose ticket holders slept on Head.Turn.
var releases = map[string]string{"first": "7d482f1571e9aac423b3da5419ba86657a1af32b", "second": "c5fd051394a9167dab8f81a751d2cdc97810751a"}

// A build is the worker, linked with one version of the library.
type build struct{ name, program string }

func command(t *testing.T, dir string, argv ...string) error {
	cmd := exec.CommandContext(t.Context(), argv[0], argv[1:]...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "CGO_ENABLED=0", "GOWORK=off")
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%q: %w\n%s", argv, err, out)
	}
	return nil
}

func buildBoth(t *testing.T, release string) (released, current build) {
	dir := t.TempDir()
	archive, tree := filepath.Join(dir, "release.tar"), filepath.Join(dir, "release")
	testproc.Need(t, "git, and the releases in its history", command(t, "../..", "git", "archive", "--prefix=release/", "-o", archive, releases[release]))
	require.NoError(t, command(t, dir, "tar", "-xf", archive))
	require.NoError(t, os.CopyFS(filepath.Join(tree, "worker"), os.DirFS("worker")))

	released, current = build{release, filepath.Join(dir, "released")}, build{"current", filepath.Join(dir, "current")}
	require.NoError(t, command(t, tree, "go", "build", "-trimpath", "-buildvcs=false", "-o", released.program, "./worker"))
	require.NoError(t, command(t, ".", "go", "build", "-buildvcs=false", "-o", current.program, "./worker"))
	return released, current
}
