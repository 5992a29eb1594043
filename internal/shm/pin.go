package shm

import (
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/clock"
)

// pin keeps systemd-tmpfiles from ageing the file out. That passes over a file that has a flock since
// version 254, and over a directory that has one since 242. It holds its own while it removes, which is
// why pin waits. But anybody who may read can take one too, so the peer does without it after a deadline.
func (f *File) pin(deadline clock.Time) {
	if !flockIsSeparate(f.data) {
		return
	}
	_ = insist(deadline, func() error { return flock(f.Locks, unix.LOCK_SH) })

	// Only where ageing is the default, since other programs may use a directory as a lock of their own.
	// The lock would do nothing for /tmp itself.
	dir := filepath.Dir(f.Path())
	if !strings.HasPrefix(dir, "/tmp/") && !strings.HasPrefix(dir, "/var/tmp/") {
		return
	}
	if parent, err := openFile(dir, unix.O_RDONLY|unix.O_DIRECTORY, 0); err == nil {
		f.parent = parent
		_ = insist(deadline, func() error { return flock(parent, unix.LOCK_SH) })
	}
}

// unpin drops f's flock, which a forked child's copy would otherwise keep, and closes it.
func unpin(f *os.File) {
	_ = flock(f, unix.LOCK_UN)
	_ = f.Close()
}

func flock(f *os.File, how int) error {
	return Control(f, func(fd int) error { return unix.Flock(fd, how|unix.LOCK_NB) })
}

// flockIsSeparate is false where a server may turn a flock into a lock on every byte, which would shut out new peers.
func flockIsSeparate(f *os.File) bool {
	st, err := statfs(f)
	switch uint32(st.Type) {
	case unix.NFS_SUPER_MAGIC, unix.CIFS_SUPER_MAGIC, unix.SMB2_SUPER_MAGIC, unix.V9FS_MAGIC, unix.FUSE_SUPER_MAGIC:
		return false
	}
	return err == nil
}
