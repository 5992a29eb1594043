package apitest

import (
	"crypto/rand"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc"
)

// freshName returns an unused name without a slash, and its file.
func freshName(t *testing.T) (name, path string) {
	name = "test-" + rand.Text()
	path = "/dev/shm/waitq." + name
	t.Cleanup(func() { _ = os.Remove(path) })
	return name, path
}

func openError(name string, opts ...waitq.Option) error {
	seg, err := waitq.Open(name, modest(opts...)...)
	if err == nil {
		return seg.Close()
	}
	return err
}

func variable[T any](t require.TestingT, seg *waitq.Segment, name string) *T {
	v, err := waitq.Var[T](seg, name)
	require.NoError(t, err)
	return v
}

func statOf(t require.TestingT, path string) (st unix.Stat_t) {
	require.NoError(t, unix.Stat(path, &st))
	return st
}

func TestNameLivesUntilRemove(t *testing.T) {
	name, path := freshName(t)
	assert.ErrorIs(t, openError(name, waitq.NoCreate()), fs.ErrNotExist)
	assert.ErrorIs(t, waitq.Remove(name), fs.ErrNotExist)
	assert.NoFileExists(t, path)

	first := open(t, name, waitq.CreateOnly(), waitq.Option{})
	assert.Equal(t, path, first.Path())
	assert.LessOrEqual(t, statOf(t, path).Blocks*512, int64(256<<10))
	assert.EqualValues(t, 0o600, statOf(t, path).Mode&0o7777)
	err := openError(name, waitq.CreateOnly())
	assert.ErrorIs(t, err, fs.ErrExist)
	assert.ErrorContains(t, err, name)
	*variable[int](t, first, "n") = 7
	require.NoError(t, first.Close())

	second, third := open(t, path, waitq.NoCreate()), open(t, name)
	assert.Equal(t, 7, *variable[int](t, second, "n"))
	require.NoError(t, waitq.Remove(name))
	assert.NoFileExists(t, path)
	*variable[int](t, second, "n") = 8
	assert.Equal(t, 8, *variable[int](t, third, "n"), "peers keep a removed segment")
	assert.Zero(t, *variable[int](t, open(t, name), "n"))
}

func TestNameWithASlashIsAPath(t *testing.T) {
	dir := t.TempDir()
	t.Chdir(dir)
	*variable[int](t, open(t, "./here"), "n") = 7
	assert.Equal(t, 7, *variable[int](t, open(t, filepath.Join(dir, "here"), waitq.NoCreate()), "n"))
	assert.ErrorIs(t, openError(filepath.Join(dir, "absent", "segment")), fs.ErrNotExist)
}

func TestBadNamesAndSettings(t *testing.T) {
	path := testproc.SegmentPath(t)
	for _, name := range []string{"", "a\x00b", strings.Repeat("n", 250), path + strings.Repeat("n", 300)} {
		assert.ErrorIs(t, openError(name), fs.ErrInvalid, "%q", name)
		assert.ErrorIs(t, waitq.Remove(name), fs.ErrInvalid, "%q", name)
	}
	for i, opts := range [][]waitq.Option{
		{waitq.WithMaxSize(0)}, {waitq.WithMaxSize(-1)}, {waitq.WithMaxSize(4096)}, {waitq.WithMaxSize(1 << 62)},
		{waitq.WithSpin(-1)},
		{waitq.WithMode(0)}, {waitq.WithMode(0o400)}, {waitq.WithMode(fs.ModeSetuid | 0o600)},
		{waitq.NoCreate(), waitq.CreateOnly()},
	} {
		assert.ErrorIs(t, openError(path, opts...), fs.ErrInvalid, "case %d", i)
		_, err := waitq.Anonymous(opts...)
		assert.ErrorIs(t, err, fs.ErrInvalid, "case %d", i)
	}
	assert.NoFileExists(t, path)

	err := openError(path+"\x1b[2J\n", waitq.NoCreate())
	assert.ErrorContains(t, err, `\x1b[2J\n`)
	assert.NotContains(t, err.Error(), "\x1b")
}

func TestRemoveRefusesWhatIsNoSegment(t *testing.T) {
	segment := testproc.SegmentPath(t)
	require.NoError(t, openError(segment))
	dir := filepath.Dir(segment)
	require.NoError(t, os.WriteFile(dir+"/text", []byte("precious\n"), 0o600))
	require.NoError(t, os.WriteFile(dir+"/empty", nil, 0o600))
	require.NoError(t, os.Mkdir(dir+"/folder", 0o700))
	require.NoError(t, os.Symlink(segment, dir+"/link"))
	require.NoError(t, unix.Mkfifo(dir+"/fifo", 0o600))
	for _, name := range []string{"text", "empty", "folder", "link", "fifo"} {
		assert.ErrorContains(t, waitq.Remove(dir+"/"+name), name)
		_, err := os.Lstat(dir + "/" + name)
		assert.NoError(t, err)
	}
	require.NoError(t, os.Truncate(segment, 100))
	assert.NoError(t, waitq.Remove(segment), "a damaged segment can be removed")
}

func TestOpenFollowsNoLinkInSharedMemory(t *testing.T) {
	target := filepath.Join(t.TempDir(), "target")
	name, link := freshName(t)
	require.NoError(t, os.Symlink(target, link))
	for range 2 {
		before, _ := os.ReadFile(target) // absent the first time
		for _, spelling := range []string{name, link, "/dev/shm/../shm/./waitq." + name} {
			assert.ErrorIs(t, openError(spelling), fs.ErrPermission, spelling)
			assert.Error(t, openError(spelling, waitq.CreateOnly()), spelling)
		}
		after, _ := os.ReadFile(target)
		assert.Equal(t, before, after)
		require.NoError(t, openError(target))
	}

	elsewhere := filepath.Join(t.TempDir(), "link")
	require.NoError(t, os.Symlink(target, elsewhere))
	assert.NoError(t, openError(elsewhere, waitq.NoCreate()))
	require.NoError(t, os.Remove(target))
	assert.ErrorIs(t, openError(elsewhere), fs.ErrNotExist, "nothing is created through a link")
}

func TestOpenFollowsNoLinkOnTheWayThroughSharedMemory(t *testing.T) {
	dir := t.TempDir()
	_, link := freshName(t)
	require.NoError(t, os.Symlink(dir, link))
	assert.ErrorIs(t, openError(link+"/segment"), fs.ErrPermission)
	assert.NoFileExists(t, dir+"/segment")

	// As /run/shm is on many systems.
	require.NoError(t, openError(dir+"/segment"))
	name, link := freshName(t)
	require.NoError(t, os.Symlink(dir+"/segment", link))
	require.NoError(t, os.Symlink("/dev/shm", dir+"/shm"))
	assert.ErrorIs(t, openError(dir+"/shm/waitq."+name), fs.ErrPermission)
}

func TestOpenRefusesAFileThatOthersMayWrite(t *testing.T) {
	path := testproc.SegmentPath(t)
	require.NoError(t, openError(path))
	for mode, want := range map[fs.FileMode]error{0o644: nil, 0o620: fs.ErrPermission, 0o602: fs.ErrPermission} {
		require.NoError(t, os.Chmod(path, mode))
		assert.ErrorIs(t, openError(path), want, "%v", mode)
		assert.NoError(t, openError(path, waitq.WithMode(0o660)))
		assert.EqualValues(t, mode, statOf(t, path).Mode&0o777, "the mode is the creator's")
	}
}

func TestOpenRefusesAnotherUsersFile(t *testing.T) {
	testproc.NeedRoot(t)
	path := testproc.SegmentPath(t)
	require.NoError(t, openError(path))
	require.NoError(t, os.Chown(path, member, -1))
	assert.ErrorIs(t, openError(path), fs.ErrPermission)
	assert.NoError(t, openError(path, waitq.WithMode(0o660)))
}

// These users and groups need not exist.
const member, outsider, team = 61001, 61002, 61100

var outsiderRole = testproc.NewRole("outsider", func(c *testproc.Child) {
	require.ErrorIs(c, openError(c.Args[0], waitq.WithMode(0o660)), fs.ErrPermission)
})

// asUser runs a child as another user, who may have no way to the test binary but its descriptor.
func asUser(t *testing.T, user uint32, groups ...uint32) func(*exec.Cmd) {
	self, err := os.Executable()
	require.NoError(t, err)
	binary, err := os.Open(self)
	require.NoError(t, err)
	t.Cleanup(func() { _ = binary.Close() })
	return func(cmd *exec.Cmd) {
		cmd.ExtraFiles = append(cmd.ExtraFiles, binary)
		byDescriptor := fmt.Sprint("/proc/self/fd/", 2+len(cmd.ExtraFiles))
		if testproc.Emulated() {
			cmd.Args[1] = byDescriptor
		} else {
			cmd.Path = byDescriptor
		}
		cmd.Dir = "/"
		cmd.SysProcAttr.Credential = &syscall.Credential{Uid: user, Gid: user, Groups: groups}
	}
}

func TestGroupSharesASegmentWhateverTheUmask(t *testing.T) {
	testproc.NeedRoot(t)
	defer unix.Umask(unix.Umask(0o077))
	w := newWorld(t, processes, waitq.WithMode(0o660))
	path := w.seg.Path()
	require.EqualValues(t, 0o660, statOf(t, path).Mode&0o777)
	require.NoError(t, os.Chmod(filepath.Dir(path), 0o755))
	require.NoError(t, os.Chown(path, -1, team))
	w.config.Mode = 0o660

	outsiderRole.StartWith(t, asUser(t, outsider), path).Wait()

	// Only the member is left to notice the death, of a process that it may not even signal.
	holder, heir := w.agent(), w.process(asUser(t, member, team))
	holder.do(doHalfUpdate, args{})
	c := w.locker(doRepair, heir)
	require.NoError(t, w.seg.Close())
	holder.Kill()
	c.returns(errOwnerDied)
}

var inheritorRole = testproc.NewRole("inheritor", func(c *testproc.Child) {
	seg, err := waitq.FromFile(os.NewFile(3, "inherited"))
	require.NoError(c, err)
	require.Empty(c, seg.Path())
	s := siteOf(c, seg)
	require.True(c, s.q.TryLock())
	c.Say("locked")
	c.Hear()
})

func TestAnonymousSegmentIsInherited(t *testing.T) {
	s := siteOf(t, anonymous(t))
	assert.Empty(t, s.seg.Path())
	f, err := s.seg.File()
	require.NoError(t, err)
	defer f.Close()
	assert.ErrorIs(t, f.Truncate(0), unix.EPERM, "it is sealed")

	p := inheritorRole.StartWith(t, func(cmd *exec.Cmd) { cmd.ExtraFiles = []*os.File{f} })
	p.Expect("locked")
	assert.False(t, s.q.TryLock())
	p.Kill()
	require.NoError(t, s.q.Lock(testproc.Context(t)), "the descriptor that is still open keeps nobody alive")
	assert.True(t, s.q.OwnerDied())
}

func TestFromFile(t *testing.T) {
	path := testproc.SegmentPath(t)
	first := open(t, path)
	*variable[int](t, first, "n") = 7
	f, err := first.File()
	require.NoError(t, err)

	second, err := waitq.FromFile(f)
	require.NoError(t, err)
	assert.Equal(t, path, second.Path())
	assert.NotEqual(t, first.Self(), second.Self())
	require.NoError(t, second.Close())

	third, err := waitq.FromFile(f)
	require.NoError(t, err, "the caller still owns the file")
	defer third.Close()
	require.NoError(t, f.Close())
	assert.Equal(t, 7, *variable[int](t, third, "n"))
	assert.True(t, open(t, path).Alive(third.Self()))

	readOnly, err := os.Open(path)
	require.NoError(t, err)
	defer readOnly.Close()
	text, err := os.CreateTemp(t.TempDir(), "")
	require.NoError(t, err)
	defer text.Close()
	for file, want := range map[*os.File]error{nil: fs.ErrInvalid, f: fs.ErrInvalid, readOnly: fs.ErrPermission, text: waitq.ErrCorrupt} {
		_, err = waitq.FromFile(file)
		assert.ErrorIs(t, err, want)
	}
}

var founderRole = testproc.NewRole("founder", func(c *testproc.Child) {
	for c.Say("ready"); ; {
		seg, err := waitq.Open(c.Hear(), modest()...)
		require.NoError(c, err)
		c.Say("%d", siteOf(c, seg).Tokens.Add(1))
		require.NoError(c, seg.Close())
	}
})

func TestProcessesRaceToCreateOneName(t *testing.T) {
	var founders []*testproc.Process
	var want []string
	for i := range 16 {
		founders = append(founders, founderRole.Start(t))
		want = append(want, fmt.Sprint(i+1))
	}
	for _, p := range founders {
		p.Expect("ready")
	}
	for range scaled(20) {
		path := testproc.SegmentPath(t)
		for _, p := range founders {
			p.Say("%s", path)
		}
		var got []string
		for _, p := range founders {
			got = append(got, p.Hear())
		}
		require.ElementsMatch(t, want, got)
		files, err := os.ReadDir(filepath.Dir(path))
		require.NoError(t, err)
		require.Len(t, files, 1)
		require.NoError(t, open(t, path).Check())
	}
}

func TestOneOfRacingCreateOnlyWins(t *testing.T) {
	path := testproc.SegmentPath(t)
	var results []<-chan error
	for range 16 {
		results = append(results, spawn(func() error { return openError(path, waitq.CreateOnly()) }))
	}
	winners := 0
	for _, result := range results {
		if err := receive(t, result); err == nil {
			winners++
		} else {
			assert.ErrorIs(t, err, fs.ErrExist)
		}
	}
	assert.Equal(t, 1, winners)
}
