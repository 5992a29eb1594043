package apitest

import (
	"errors"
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

// keeperRole holds the lock of the queue "jobs" until it hears a line, and then closes.
var keeperRole = testproc.NewRole("keeper", func(c *testproc.Child) {
	seg, err := waitq.Open(c.Args[0], modest()...)
	require.NoError(c, err)
	require.True(c, queue(c, seg, "jobs").TryLock())
	c.Say("locked")
	c.Hear()
	require.NoError(c, seg.Close())
	c.Say("closed")
	c.Hear()
})

// droppedRole locks a segment, loses the means to open it again, and sends its parent a descriptor of it.
var droppedRole = testproc.NewRole("dropped", func(c *testproc.Child) {
	seg, err := waitq.Open(c.Args[0])
	require.NoError(c, err)
	require.True(c, queue(c, seg, "jobs").TryLock())
	if c.Args[1] == "Setuid" {
		require.NoError(c, syscall.Setuid(outsider))
	} else {
		require.NoError(c, unix.Chroot(filepath.Dir(c.Args[0])))
	}
	f, err := seg.File()
	require.NoError(c, err)
	flags, err := unix.FcntlInt(f.Fd(), unix.F_GETFD, 0)
	require.NoError(c, err)
	require.Equal(c, unix.FD_CLOEXEC, flags)
	require.NoError(c, unix.Sendmsg(3, []byte{0}, unix.UnixRights(int(f.Fd())), nil, 0))
	require.NoError(c, f.Close())
	require.NoError(c, errorOf(seg.Object("blob", "growth", 1<<20, nil)), "the peer has a descriptor of its own")
	c.Say("sent")
	c.Hear()
})

func TestFileWorksWhenTheFileCannotBeOpenedAgain(t *testing.T) {
	needKernel(t, "way to change every thread's user")
	testproc.NeedRoot(t)
	for _, after := range []string{"Setuid", "Chroot"} {
		t.Run(after, func(t *testing.T) {
			pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
			require.NoError(t, err)
			defer unix.Close(pair[0])
			theirs := os.NewFile(uintptr(pair[1]), "socket")
			defer theirs.Close()
			p := droppedRole.StartWith(t, func(cmd *exec.Cmd) { cmd.ExtraFiles = []*os.File{theirs} }, testproc.SegmentPath(t), after)
			p.Expect("sent")
			f := receiveFile(t, pair[0])

			seg, err := waitq.FromFile(f)
			require.NoError(t, err)
			defer seg.Close()
			q := queue(t, seg, "jobs")
			require.False(t, q.TryLock())
			p.Kill()
			require.NoError(t, q.Lock(testproc.Context(t)), "the descriptor keeps nobody alive")

			require.NoError(t, seg.Close())
			assert.NoError(t, flockError(t, seg.Path()))
			lock := unix.Flock_t{Type: unix.F_WRLCK}
			require.NoError(t, unix.FcntlFlock(f.Fd(), unix.F_GETLK, &lock))
			assert.EqualValues(t, unix.F_UNLCK, lock.Type, "the descriptor keeps no lock")
		})
	}
}

func receiveFile(t *testing.T, socket int) *os.File {
	control := make([]byte, unix.CmsgSpace(4))
	_, _, _, _, err := unix.Recvmsg(socket, make([]byte, 1), control, unix.MSG_CMSG_CLOEXEC)
	require.NoError(t, err)
	messages, err := unix.ParseSocketControlMessage(control)
	require.NoError(t, err)
	fds, err := unix.ParseUnixRights(&messages[0])
	require.NoError(t, err)
	f := os.NewFile(uintptr(fds[0]), "received")
	t.Cleanup(func() { _ = f.Close() })
	return f
}

var foreignHeirRole = testproc.NewRole("foreign-heir", func(c *testproc.Child) {
	_, err := waitq.FromFile(os.NewFile(3, "inherited"))
	c.Say("%t %v", errors.Is(err, fs.ErrPermission), err)
})

func TestFromFileTellsAnotherUserWhatToDo(t *testing.T) {
	testproc.NeedRoot(t)
	inherit := func(seg *waitq.Segment) string {
		f, err := seg.File()
		require.NoError(t, err)
		defer f.Close()
		return foreignHeirRole.StartWith(t, func(cmd *exec.Cmd) {
			cmd.ExtraFiles = []*os.File{f}
			asUser(t, outsider)(cmd)
		}).Hear()
	}
	assert.Regexp(t, `^true .*mode 0600.*user 61002.*Anonymous.*WithMode`, inherit(open(t, testproc.SegmentPath(t))))
	assert.Equal(t, "false <nil>", inherit(anonymous(t)))
	assert.Equal(t, "false <nil>", inherit(open(t, testproc.SegmentPath(t), waitq.WithMode(0o666))))
}

var fullDiskRole = testproc.NewRole("full-disk", func(c *testproc.Child) {
	image, dir := c.Args[0], c.Args[1]
	// The mount and its loop device go with this process's namespace.
	if out, err := exec.Command("mount", "-o", "loop", image, dir).CombinedOutput(); err != nil {
		c.Say("%v: %q", err, out)
		return
	}
	c.Say("mounted")
	seg, err := waitq.Open(dir + "/segment")
	require.NoError(c, err)
	mem, err := seg.Object("blob", "kept", 64<<10, fill(1))
	require.NoError(c, err)
	filler, err := os.Create(dir + "/filler")
	require.NoError(c, err)
	writeBack := func() { require.NoError(c, unix.Syncfs(int(filler.Fd()))) }
	writeBack()
	for end, step := int64(0), int64(64<<20); step >= 4096; {
		if unix.Fallocate(int(filler.Fd()), 0, end, step) == nil {
			end += step
		} else {
			step /= 4
		}
	}

	require.ErrorIs(c, errorOf(seg.Object("blob", "more", 4<<20, nil)), waitq.ErrNoSpace)
	for round := range byte(3) {
		fill(round)(mem)
		writeBack()
	}
	require.NoError(c, errors.Join(seg.Check(), seg.Close()))
})

func TestSegmentOnAFullDisk(t *testing.T) {
	needNamespace(t, unix.CLONE_NEWNS)
	for _, kind := range []string{"ext4", "btrfs"} {
		t.Run(kind, func(t *testing.T) {
			var major, minor int
			_, err := fmt.Sscanf(string(readFile(t, "/proc/sys/kernel/osrelease")), "%d.%d", &major, &minor)
			require.NoError(t, err)
			if kind == "btrfs" && major*100+minor < 617 {
				t.Skip("before Linux 6.17, btrfs wants new space for each store to a clean page")
			}
			mkfs, err := exec.LookPath("mkfs." + kind)
			testproc.Need(t, "mkfs."+kind, err)
			image := filepath.Join(t.TempDir(), "image")
			require.NoError(t, errors.Join(os.WriteFile(image, nil, 0o600), os.Truncate(image, 128<<20)))
			out, err := exec.Command(mkfs, "-q", image).CombinedOutput()
			require.NoError(t, err, "%s", out)

			private := func(cmd *exec.Cmd) { cmd.SysProcAttr.Unshareflags = unix.CLONE_NEWNS }
			p := fullDiskRole.StartWith(t, private, image, t.TempDir())
			if answer := p.Hear(); answer != "mounted" {
				t.Skipf("this host does not mount %s from a loop device: %s", kind, answer)
			}
			p.Wait()
		})
	}
}

// flockError tries the lock that systemd-tmpfiles takes before it removes anything.
func flockError(t *testing.T, path string) error {
	f, err := os.Open(path)
	require.NoError(t, err)
	defer f.Close()
	return unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB)
}

// inTmp returns an unused path two directories below /tmp, whatever TMPDIR says.
func inTmp(t *testing.T) (top, path string) {
	top, err := os.MkdirTemp("/tmp", "waitq-test-")
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, os.RemoveAll(top)) })
	require.NoError(t, os.Mkdir(top+"/app", 0o700))
	return top, top + "/app/segment"
}

func TestPeersHoldTheLocksThatSystemdHonours(t *testing.T) {
	top, path := inTmp(t)
	for _, ending := range []string{"Close", "kill"} {
		p := keeperRole.Start(t, path)
		p.Expect("locked")
		require.NoError(t, openError(path))
		assert.ErrorIs(t, flockError(t, path), unix.EWOULDBLOCK)
		assert.ErrorIs(t, flockError(t, filepath.Dir(path)), unix.EWOULDBLOCK)
		assert.NoError(t, flockError(t, top))
		if ending == "Close" {
			p.Say("close")
			p.Expect("closed")
		} else {
			p.Kill()
		}
		assert.NoError(t, errors.Join(flockError(t, path), flockError(t, filepath.Dir(path))), "after %s", ending)
	}

	elsewhere := open(t, testproc.SegmentPath(t)).Path()
	assert.ErrorIs(t, flockError(t, elsewhere), unix.EWOULDBLOCK)
	assert.NoError(t, flockError(t, filepath.Dir(elsewhere)), "only a directory that is aged by default is locked")
}

func TestSystemdDoesNotAgeOutASegmentInUse(t *testing.T) {
	tmpfiles, err := exec.LookPath("systemd-tmpfiles")
	if err != nil {
		t.Skip("this host has no systemd")
	}
	top, path := inTmp(t)
	clean := func() {
		cmd := exec.Command(tmpfiles, "--clean", "-")
		cmd.Stdin = strings.NewReader("e " + top + " - - - 0\n")
		out, err := cmd.CombinedOutput()
		require.NoError(t, err, "%s", out)
	}
	holder := keeperRole.Start(t, path)
	holder.Expect("locked")
	clean()
	require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o700))
	second := open(t, path)
	require.False(t, queue(t, second, "jobs").TryLock(), "a second holder got in")

	require.NoError(t, second.Close())
	holder.Kill()
	clean()
	assert.NoFileExists(t, path, "one that nobody uses is aged like any file")
}

func TestStrangersFlockDoesNotKeepPeersOut(t *testing.T) {
	_, path := inTmp(t)
	require.NoError(t, openError(path))
	for _, name := range []string{path, filepath.Dir(path)} {
		f, err := os.Open(name)
		require.NoError(t, err)
		defer f.Close()
		require.NoError(t, unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB))
	}
	keeperRole.Start(t, path).Expect("locked")
	assert.False(t, queue(t, open(t, path), "jobs").TryLock())
}
