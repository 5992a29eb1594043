package main

import (
	"errors"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/testproc"
)

func needRouDi(t *testing.T) *roudi {
	_, err := exec.LookPath(roudiProgram)
	testproc.Need(t, roudiProgram, err)
	daemon, err := startRouDi(filepath.Join(t.TempDir(), "config"))
	if errors.Is(err, errOtherRouDi) {
		t.Skip(err)
	}
	require.NoError(t, err)
	return daemon
}

func assertNoRouDiFiles(t *testing.T) {
	// They may be those of one that has started since.
	_ = withoutRouDi(func() {
		for _, name := range roudiFiles() {
			assert.NoFileExists(t, name)
		}
	})
}

func TestAnotherRouDiIsLeftAlone(t *testing.T) {
	other := needRouDi(t)
	defer func() {
		other.stop()
		assert.True(t, other.cmd.ProcessState.Success())
		assertNoRouDiFiles(t)
	}()
	assert.Contains(t, measureOurs(t, programs{}, side{name: "a", peer: "a", library: iceoryx}), errOtherRouDi.Error())
	for _, name := range roudiFiles() {
		assert.FileExists(t, name)
	}
}

func TestKilledRouDiLeavesNoFiles(t *testing.T) {
	daemon := needRouDi(t)
	assert.NoError(t, daemon.cmd.Process.Kill())
	daemon.stop()
	assertNoRouDiFiles(t)
}
