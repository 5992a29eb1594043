package main

import (
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// One import of net or os/user would link libc, which slows every start and takes addresses for every thread.
func TestDefaultBuildNeedsNoCgo(t *testing.T) {
	t.Parallel()
	list := exec.CommandContext(t.Context(), "go", "list", "-deps", ".")
	list.Env = append(os.Environ(), "CGO_ENABLED=1", "GOFLAGS=")
	out, err := list.Output()
	require.NoError(t, err)
	deps := strings.Fields(string(out))
	require.Contains(t, deps, "runtime")
	assert.NotContains(t, deps, "runtime/cgo")
}
