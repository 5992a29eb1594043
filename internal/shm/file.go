// Package shm is the segment file: its name, creation, header, mappings and growth.
package shm

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
)

// File is an open segment file whose header is sound.
type File struct {
	// Locks is the description that holds this peer's locks. The library never maps or duplicates it, because
	// either would keep the locks after the peer's death. The command passes it on for just that reason.
	Locks *os.File

	data     *os.File
	parent   *os.File // the file's directory, if that is pinned
	maxSize  layout.Offset
	readOnly bool
}

// Control calls use with f's descriptor, again after each EINTR. A racing Close waits its turn.
func Control(f *os.File, use func(fd int) error) error {
	conn, err := f.SyscallConn()
	if err != nil {
		return err
	}
	var result error
	err = conn.Control(func(fd uintptr) {
		for result = use(int(fd)); errors.Is(result, unix.EINTR); {
			result = use(int(fd))
		}
	})
	if err != nil {
		return fs.ErrClosed
	}
	return result
}

func stat(f *os.File) (st unix.Stat_t, err error) {
	err = Control(f, func(fd int) error { return unix.Fstat(fd, &st) })
	return st, os.NewSyscallError("fstat", err)
}

func statfs(f *os.File) (st unix.Statfs_t, err error) {
	err = Control(f, func(fd int) error { return unix.Fstatfs(fd, &st) })
	return st, os.NewSyscallError("fstatfs", err)
}

func procPath(fd int) string { return "/proc/self/fd/" + strconv.Itoa(fd) }

// reopen returns a new description of f's file.
func reopen(f *os.File, flags int) (again *os.File, err error) {
	err = Control(f, func(fd int) error {
		again, err = openFile(procPath(fd), flags, 0)
		return err
	})
	if errors.Is(err, fs.ErrNotExist) {
		return nil, errors.New("reopening the file needs /proc/self/fd, which is not there")
	}
	return again, err
}

// openFile is os.OpenFile without the attempt to poll the file.
func openFile(path string, flags int, mode fs.FileMode) (*os.File, error) {
	for {
		fd, err := unix.Open(path, flags|unix.O_CLOEXEC|unix.O_NOCTTY, uint32(mode))
		if err == nil {
			return os.NewFile(uintptr(fd), path), nil
		}
		if !errors.Is(err, unix.EINTR) {
			return nil, err
		}
	}
}

// load opens the file that f refers to, and checks its header. The caller still owns f.
func load(f *os.File, access int) (_ *File, err error) {
	if err := requireRegular(f); err != nil {
		return nil, err
	}
	file := &File{readOnly: access == unix.O_RDONLY}
	defer func() {
		if err != nil {
			file.Close()
		}
	}()
	if file.data, err = reopen(f, access); err != nil {
		return nil, err
	}
	if file.Locks, err = reopen(f, access); err != nil {
		return nil, err
	}
	if file.maxSize, err = checkHeader(file.data); err != nil {
		return nil, err
	}
	return file, nil
}

func requireRegular(f *os.File) error {
	st, err := stat(f)
	switch {
	case err != nil:
		return err
	case st.Mode&unix.S_IFMT == unix.S_IFDIR:
		return fault.Corruptf("it is a directory")
	case st.Mode&unix.S_IFMT == unix.S_IFLNK:
		return fmt.Errorf("%w: it is a symbolic link", fs.ErrPermission)
	case st.Mode&unix.S_IFMT != unix.S_IFREG:
		return fault.Corruptf("it is not a regular file")
	}
	return nil
}

// readStart returns a copy of the header's first two lines, if they begin with the magic number.
func readStart(f *os.File) (h *layout.Header, length int, err error) {
	mem := Scratch(int(layout.HeapStart))
	length, err = f.ReadAt(mem[:2*layout.Line], 0)
	h = As[layout.Header](mem)
	switch {
	case err != nil && !errors.Is(err, io.EOF):
		return nil, 0, err
	case length == 0:
		return nil, 0, fault.Corruptf("the file is empty")
	case string(h.Magic[:]) != layout.Magic:
		return nil, 0, fault.Corruptf("the file does not start with waitq's magic number")
	}
	return h, length, nil
}

// checkHeader returns the size limit of a file that is safe to map.
func checkHeader(f *os.File) (layout.Offset, error) {
	h, length, err := readStart(f)
	if err != nil {
		return 0, err
	}
	st, err := stat(f)
	if err != nil {
		return 0, err
	}
	switch unknown := h.Required.Load() &^ layout.KnownFeatures; {
	case h.Version > layout.Version:
		return 0, fmt.Errorf("%w: it is version %d, and this release reads %d", fault.ErrVersion, h.Version, layout.Version)
	case length < 2*layout.Line || layout.Offset(st.Size) < InitialSize:
		return 0, fault.Corruptf("the file is cut short at %d bytes", st.Size)
	case h.Sum != h.Checksum() || h.Version == 0:
		return 0, fault.Corruptf("the header's checksum is wrong")
	case unknown != 0:
		return 0, fmt.Errorf("%w: it needs features %#x", fault.ErrVersion, unknown)
	case h.MaxPeers != layout.MaxPeers || h.MaxSize < InitialSize || h.MaxSize > layout.SizeLimit:
		return 0, fault.Corruptf("the header's limits are %d peers and %d bytes", h.MaxPeers, h.MaxSize)
	}
	return h.MaxSize, nil
}

// Share returns a descriptor that is safe to hand to another process.
func (f *File) Share() (*os.File, error) {
	// A description of its own is best: a lock that its receiver takes on it ends when they close it.
	shared, err := reopen(f.data, unix.O_RDWR)
	if err == nil {
		return shared, nil
	}
	// This process has given up its rights to the file, or /proc. The library takes no lock through data.
	err = Control(f.data, func(fd int) error {
		dup, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
		if err == nil {
			shared = os.NewFile(uintptr(dup), procPath(fd))
		}
		return os.NewSyscallError("fcntl", err)
	})
	return shared, err
}

// Path returns the file's present name, or "" if it has none.
func (f *File) Path() (path string) {
	err := Control(f.data, func(fd int) (err error) {
		path, err = os.Readlink(procPath(fd))
		return err
	})
	if err != nil || !isAt(f.data, path) {
		return ""
	}
	return path
}

// Close drops the locks and closes the descriptors.
func (f *File) Close() {
	if f.Locks != nil {
		// A child between fork and exec has a copy of the description, so closing is not enough.
		_, _ = f.Fcntl(unix.F_OFD_SETLK, unix.F_UNLCK, 0, 0)
		unpin(f.Locks)
	}
	if f.parent != nil {
		unpin(f.parent)
	}
	if f.data != nil {
		_ = f.data.Close() // nothing is buffered
	}
}

// Fcntl makes one request about the locks on a range of bytes, and returns the kernel's answer.
// A length of zero reaches to the end of any file.
func (f *File) Fcntl(cmd int, kind int16, start, length int64) (int16, error) {
	lock := unix.Flock_t{Type: kind, Start: start, Len: length}
	err := Control(f.Locks, func(fd int) error { return unix.FcntlFlock(uintptr(fd), cmd, &lock) })
	return lock.Type, os.NewSyscallError("fcntl", err)
}
