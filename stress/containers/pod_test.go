//go:build containers

package containers

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/testproc"
)

const (
	mib     = 1 << 20
	day     = 24 * time.Hour
	shmSize = 64 * mib

	// The segment of most tests, by name and as a container sees it.
	segment     = "jobs"
	segmentPath = "/dev/shm/waitq.jobs"

	appGroup = 4200
)

// A role is how one container differs from another. Its zero fields have defaults.
type role struct {
	name   string
	user   user
	ahead  time.Duration // of the host's monotonic clock
	memory int           // its limit; by default there is room for all of /dev/shm
	args   []string      // the worker by default
	mounts []mount       // the pod's tmpfs as /dev/shm by default
	denied []string      // system calls that the filter would otherwise allow
}

var (
	alice = role{name: "alice", user: user{UID: 4201, GID: appGroup}, ahead: 1000 * day}
	bob   = role{name: "bob", user: user{UID: 4202, GID: appGroup}, ahead: 3000 * day}
)

// A pod is one test's tmpfs, and the cgroup above its containers' own.
type pod struct {
	t       *testing.T
	dir     string
	shm     string
	cgroup  cgroup
	started int
}

func newPod(t *testing.T, needs ...controller) *pod {
	testproc.Need(t, "containers", unfit)
	for _, c := range needs {
		testproc.Need(t, "the cgroup controller "+string(c), lacksController(c))
	}
	t.Parallel()
	dir, err := os.MkdirTemp(string(here), "pod")
	require.NoError(t, err)
	p := &pod{t: t, dir: dir, cgroup: cgroup(here.name() + "/" + filepath.Base(dir))}
	p.shm = p.tmpfs("shm")
	return p
}

// tmpfs mounts one like Docker's /dev/shm.
func (p *pod) tmpfs(name string) string {
	dir := filepath.Join(p.dir, name)
	require.NoError(p.t, os.Mkdir(dir, 0o755))
	require.NoError(p.t, unix.Mount("shm", dir, "tmpfs", tmpfsFlags, fmt.Sprintf("mode=1777,size=%d", shmSize)))
	// Lazily, since another test's child may be between its fork and its exec, with a copy of a descriptor.
	p.t.Cleanup(func() { assert.NoError(p.t, unix.Unmount(dir, unix.MNT_DETACH)) })
	return dir
}

const tmpfsFlags = unix.MS_NOSUID | unix.MS_NODEV | unix.MS_NOEXEC

func bind(source, destination string, options ...string) mount {
	return mount{destination, "bind", source, append(options, "bind")}
}

// file returns the segment's path outside the containers.
func (p *pod) file() string { return filepath.Join(p.shm, filepath.Base(segmentPath)) }

func (p *pod) stat(path string) (st unix.Stat_t) {
	require.NoError(p.t, unix.Stat(path, &st))
	return st
}

// du returns the memory that the segment has.
func (p *pod) du() int { return int(p.stat(p.file()).Blocks) * 512 }

// join starts a worker, and has it open the segment.
func (p *pod) join(r role) *container {
	p.t.Helper()
	c := p.start(r)
	c.open(segment)
	return c
}

func (p *pod) spec(r role, g cgroup) spec {
	if r.args == nil {
		r.args = []string{"/worker"}
	}
	if r.mounts == nil {
		r.mounts = []mount{bind(p.shm, "/dev/shm")}
	}
	if r.memory == 0 {
		r.memory = 4 * shmSize
	}
	r.user.Umask = 0o077
	s := spec{
		Version:  "1.0.2",
		Hostname: r.name,
		Root:     root{here.path("root"), true},
		Process:  process{Args: r.args, Cwd: "/", User: r.user, NoNewPrivileges: true},
		Mounts: append([]mount{
			{"/proc", "proc", "proc", nil},
			{"/dev", "tmpfs", "tmpfs", []string{"mode=755"}},
			{"/run", "tmpfs", "tmpfs", []string{"mode=755"}},
			{"/sys", "sysfs", "sysfs", []string{"ro"}},
			{cgroupRoot, "cgroup", "cgroup", []string{"ro"}},
		}, r.mounts...),
		Linux: linux{
			Namespaces: []namespace{{"pid"}, {"mount"}, {"network"}, {"ipc"}, {"uts"}, {"cgroup"}},
			Cgroup:     g,
			Seccomp:    filter(r.denied),
		},
	}
	if lacksController(memory) == nil {
		s.Linux.Resources.Memory = memoryLimit{r.memory, r.memory}
	}
	if lacksController(cpu) == nil {
		s.Linux.Resources.CPU = cpuQuota{5_000, 20_000}
	}
	return s
}
