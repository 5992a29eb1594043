package shm

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
)

// create builds a segment without a name and links it into place, so that nobody sees half
// of one and a creator's death leaves nothing. If the name is taken it gives fs.ErrExist.
func create(path string, s Settings) (*File, error) {
	if _, err := os.Lstat(path); err == nil {
		return nil, unix.EEXIST
	} else if errors.Is(err, unix.ENAMETOOLONG) {
		return nil, fault.Invalidf("%w", unix.ENAMETOOLONG)
	}
	dir, _ := filepath.Split(path)
	draft, err := openFile(dir+".", unix.O_TMPFILE|unix.O_RDWR, 0o600)
	if errors.Is(err, unix.EOPNOTSUPP) {
		// A file system without O_TMPFILE needs a second name, which a death leaves behind.
		if draft, err = os.CreateTemp(dir+".", ".waitq-draft-"); err == nil {
			defer os.Remove(draft.Name())
		}
	}
	if err != nil {
		return nil, spaceError(err)
	}
	defer draft.Close()
	killpoint.At("create/opened")
	writeInPlace(draft)
	f, err := build(draft, s)
	if err != nil {
		return nil, err
	}
	killpoint.At("create/built")
	err = Control(draft, func(fd int) error {
		return unix.Linkat(unix.AT_FDCWD, procPath(fd), unix.AT_FDCWD, path, unix.AT_SYMLINK_FOLLOW)
	})
	if err != nil {
		f.Close()
		return nil, spaceError(err)
	}
	killpoint.At("create/linked")
	// A descriptor that was opened without a name never learns one, in Path or in /proc.
	if named, err := openExisting(path, s.Mode|0o077); err == nil {
		if isAt(f.data, path) && isAt(named.data, path) {
			f, named = named, f
		}
		named.Close()
	}
	return f, nil
}

// writeInPlace turns off btrfs's copying on write, which only an empty file allows. A page would otherwise
// need new space each time that it was written back, and a store to it on a full disk would be a SIGBUS.
func writeInPlace(draft *os.File) {
	const compress, noCopy = 0x4, 0x800000 // FS_COMPR_FL and FS_NOCOW_FL
	if st, err := statfs(draft); err != nil || uint32(st.Type) != unix.BTRFS_SUPER_MAGIC {
		return
	}
	_ = Control(draft, func(fd int) error { // the segment works without it, while there is room
		flags, err := unix.IoctlGetUint32(fd, unix.FS_IOC_GETFLAGS)
		if err != nil {
			return err
		}
		// Compression, which the directory may have passed on, must be off beforehand.
		flags &^= compress
		return errors.Join(
			unix.IoctlSetPointerInt(fd, unix.FS_IOC_SETFLAGS, int(flags)),
			unix.IoctlSetPointerInt(fd, unix.FS_IOC_SETFLAGS, int(flags|noCopy)))
	})
}

// Anonymous creates a segment in a memfd that nobody can shorten. A zero s.Mode
// admits every user who is handed the descriptor.
func Anonymous(s Settings) (*File, error) {
	fd, err := unix.MemfdCreate("waitq", unix.MFD_CLOEXEC|unix.MFD_ALLOW_SEALING)
	if err != nil {
		return nil, os.NewSyscallError("memfd_create", spaceError(err))
	}
	draft := os.NewFile(uintptr(fd), "memfd:waitq")
	defer draft.Close()
	if _, err := unix.FcntlInt(uintptr(fd), unix.F_ADD_SEALS, unix.F_SEAL_SHRINK|unix.F_SEAL_SEAL); err != nil {
		return nil, fmt.Errorf("sealing the memfd: %w", err)
	}
	if s.Mode == 0 {
		s.Mode = 0o666
	}
	return build(draft, s)
}

// build makes an empty file into a segment.
func build(draft *os.File, s Settings) (*File, error) {
	if err := draft.Chmod(s.Mode & fs.ModePerm); err != nil {
		return nil, err
	}
	if err := reserve(draft, 0, InitialSize); err != nil {
		return nil, err
	}
	mem := Scratch(int(layout.HeapStart))
	h := As[layout.Header](mem)
	copy(h.Magic[:], layout.Magic)
	h.Version, h.MaxPeers, h.MaxSize = layout.Version, layout.MaxPeers, s.MaxSize
	h.Sum = h.Checksum()
	h.Size.Store(InitialSize)
	h.Top.Store(layout.HeapStart)
	if _, err := draft.WriteAt(mem[:2*layout.Line], 0); err != nil {
		return nil, spaceError(err)
	}
	return load(draft, unix.O_RDWR)
}
