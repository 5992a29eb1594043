package report

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestNameIn(t *testing.T) {
	const passwd = "#old:x:5:5::/:\n+nis:x:6:6::/:\n\nshort:x\nann:x:5:7::/:\nsecond:x:5:5::/:\nlast:x:8:8::/:"
	for uid, want := range map[string]string{"5": "ann", "6": "", "7": "", "8": "last"} {
		assert.Equal(t, want, nameIn(passwd, uid), uid)
	}
}

func TestUserNameAsksGetentOnce(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("PATH", dir)
	assert.Equal(t, "3999999001", userName(3999999001))

	getent := filepath.Join(dir, "getent")
	require.NoError(t, os.WriteFile(getent, []byte("#!/bin/sh\necho \"remote:x:$2:1::/:\"\n"), 0o700))
	assert.Equal(t, "remote", userName(3999999002))
	require.NoError(t, os.Remove(getent))
	assert.Equal(t, "remote", userName(3999999002))
}
