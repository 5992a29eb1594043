//go:build containers

package containers

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

const cgroupRoot = "/sys/fs/cgroup"

// unified says whether the controllers are those of cgroup v2.
func unified() bool {
	var st unix.Statfs_t
	return unix.Statfs(cgroupRoot, &st) == nil && st.Type == unix.CGROUP2_SUPER_MAGIC
}

// A cgroup is a relative path that starts with a site's name. runc puts it near the test's own, whose limits thus still hold.
type cgroup string

// dirs returns its directory in each hierarchy, and after each the directories below that.
func (g cgroup) dirs() (dirs []string) {
	_ = filepath.WalkDir(cgroupRoot, func(path string, d fs.DirEntry, err error) error {
		if err == nil && d.IsDir() && strings.Contains(path+"/", "/"+string(g)+"/") {
			dirs = append(dirs, path)
		}
		return nil // others' cgroups come and go meanwhile
	})
	return dirs
}

// kill sends SIGKILL to the processes in it.
func (g cgroup) kill() {
	for _, dir := range g.dirs() {
		pids, _ := os.ReadFile(filepath.Join(dir, "cgroup.procs")) // remove reports what is left
		for text := range strings.FieldsSeq(string(pids)) {
			if pid, _ := strconv.Atoi(text); pid > 0 {
				_ = unix.Kill(pid, unix.SIGKILL)
			}
		}
	}
}

func (g cgroup) remove() (err error) {
	for _, dir := range slices.Backward(g.dirs()) {
		err = errors.Join(err, os.Remove(dir))
	}
	return err
}

// file returns the path of one of its files, in whichever hierarchy has that.
func (g cgroup) file(t *testing.T, name string) string {
	t.Helper()
	for _, dir := range g.dirs() {
		if path := filepath.Join(dir, name); unix.Access(path, unix.F_OK) == nil {
			return path
		}
	}
	require.FailNow(t, "no such file", "%s in cgroup %s", name, g)
	return ""
}

// limitMemory sets a limit that swapping cannot get round.
func (g cgroup) limitMemory(t *testing.T, bytes int) {
	limit := strconv.Itoa(bytes)
	settings := [][2]string{{"memory.limit_in_bytes", limit}, {"memory.memsw.limit_in_bytes", limit}}
	if unified() {
		settings = [][2]string{{"memory.max", limit}, {"memory.swap.max", "0"}}
	}
	for _, s := range settings {
		require.NoError(t, os.WriteFile(g.file(t, s[0]), []byte(s[1]), 0))
	}
}

// A counter is a line of one of a cgroup's files.
type counter struct{ file, key string }

func (g cgroup) read(t *testing.T, v1, v2 counter) int {
	t.Helper()
	c := v1
	if unified() {
		c = v2
	}
	text, err := os.ReadFile(g.file(t, c.file))
	require.NoError(t, err)
	line := regexp.MustCompile(`(?m)^` + c.key + ` (\d+)$`).FindSubmatch(text)
	require.NotNil(t, line, "%s has no %s", c.file, c.key)
	n, err := strconv.Atoi(string(line[1]))
	require.NoError(t, err)
	return n
}

// shared returns the bytes of shared memory that count against it, or against a cgroup below it.
func (g cgroup) shared(t *testing.T) int {
	return g.read(t, counter{"memory.stat", "total_shmem"}, counter{"memory.stat", "shmem"})
}

func (g cgroup) oomKills(t *testing.T) int {
	return g.read(t, counter{"memory.oom_control", "oom_kill"}, counter{"memory.events", "oom_kill"})
}
