package shm

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
)

const (
	// Dir is where segments without a slash in their names live.
	Dir = "/dev/shm"
	// Prefix starts their files' names.
	Prefix = "waitq."

	// Every peer has a read lock on this byte, and RemoveUnused needs a write lock on it.
	useByte = 0
	// OutsideBytes is where the locks begin of the command's jobs that wait outside the segment. They use it too.
	OutsideBytes = 1 << 62
	// removalPatience bounds the wait for a remover that has been stopped.
	removalPatience = 40 * time.Millisecond
)

// ErrInUse is RemoveUnused's refusal.
var ErrInUse = errors.New("a process has the segment open")

// Resolve returns the path that a segment's name stands for.
func Resolve(name string) (string, error) {
	switch {
	case name == "":
		return "", fault.Invalidf("the name is empty")
	case strings.ContainsRune(name, 0):
		return "", fault.Invalidf("the name contains a NUL byte")
	case strings.Contains(name, "/"):
		return name, nil
	case len(Prefix+name) > unix.NAME_MAX:
		return "", fault.Invalidf("the name has %d bytes, and the limit is %d", len(name), unix.NAME_MAX-len(Prefix))
	}
	return Dir + "/" + Prefix + name, nil
}

// Settings says how to open or create a file.
type Settings struct {
	NoCreate, CreateOnly bool
	Mode                 fs.FileMode
	MaxSize              layout.Offset
}

// locate returns a handle on the file at path without opening it, which might block or, for a
// device, act. Anyone can write in Dir, so no link is followed there.
func locate(path string, follow bool) (*os.File, error) {
	flags := unix.O_PATH
	if !follow || inDir(path) {
		flags |= unix.O_NOFOLLOW
	}
	f, err := openFile(path, flags, 0)
	if errors.Is(err, unix.ENAMETOOLONG) {
		return nil, fault.Invalidf("%w", err)
	}
	return f, err
}

// inDir says whether a path leads into Dir. In doubt it says yes.
func inDir(path string) bool {
	if filepath.Dir(path) == Dir {
		return true
	}
	parent, err := filepath.Abs(filepath.Dir(path))
	if err == nil {
		parent, err = filepath.EvalSymlinks(parent)
	}
	root, rootErr := filepath.EvalSymlinks(Dir)
	return err != nil || rootErr == nil && strings.HasPrefix(parent+"/", root+"/")
}

// refuseLinkedParents refuses a path that passes through a symbolic link in Dir.
func refuseLinkedParents(path string) error {
	for dir := filepath.Dir(path); dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if info, err := os.Lstat(dir); err == nil && info.Mode()&fs.ModeSymlink != 0 && inDir(dir) {
			return fmt.Errorf("%w: %q is a symbolic link", fs.ErrPermission, dir)
		}
	}
	return nil
}

// Open opens the segment at path, or creates it.
func Open(path string, s Settings) (*File, error) {
	if err := refuseLinkedParents(path); err != nil {
		return nil, err
	}
	for {
		f, err := openOrCreate(path, s)
		if err != nil {
			return nil, err
		}
		// Once the lock is held RemoveUnused cannot take the name, but it may have done so just before.
		if err = f.use(); err == nil && isAt(f.data, path) {
			return f, nil
		}
		f.Close()
		if err != nil {
			return nil, err
		}
	}
}

func isAt(f *os.File, path string) bool {
	open, openErr := f.Stat()
	named, namedErr := os.Stat(path)
	return openErr == nil && namedErr == nil && os.SameFile(open, named)
}

func openOrCreate(path string, s Settings) (*File, error) {
	if s.CreateOnly {
		return create(path, s)
	}
	for {
		f, err := openExisting(path, s.Mode)
		if !errors.Is(err, fs.ErrNotExist) || s.NoCreate {
			return f, err
		}
		if info, err := os.Lstat(path); err == nil && info.Mode()&fs.ModeSymlink != 0 {
			if _, err := os.Stat(path); err != nil {
				return nil, fmt.Errorf("%w: it is a symbolic link to nothing", fs.ErrNotExist)
			}
		}
		if f, err = create(path, s); !errors.Is(err, fs.ErrExist) {
			return f, err
		}
	}
}

func openExisting(path string, mode fs.FileMode) (*File, error) {
	found, err := locate(path, true)
	if err != nil {
		return nil, err
	}
	defer found.Close()
	if err := requireRegular(found); err != nil {
		return nil, err
	}
	st, err := stat(found)
	switch private := mode&0o077 == 0; {
	case err != nil:
		return nil, err
	case private && int(st.Uid) != os.Geteuid():
		return nil, fmt.Errorf("%w: user %d owns it, and mode %#o trusts no other user", fs.ErrPermission, st.Uid, mode)
	case private && st.Mode&0o022 != 0:
		return nil, fmt.Errorf("%w: its mode %#o lets other users write, and mode %#o trusts none",
			fs.ErrPermission, st.Mode&0o777, mode)
	}
	return load(found, unix.O_RDWR)
}

// Inherit opens the segment that f refers to. The caller still owns f.
func Inherit(f *os.File) (*File, error) {
	var flags int
	err := Control(f, func(fd int) (err error) {
		flags, err = unix.FcntlInt(uintptr(fd), unix.F_GETFL, 0)
		return err
	})
	if err != nil {
		return nil, fault.Invalidf("the file is not open: %w", err)
	}
	if flags&unix.O_ACCMODE != unix.O_RDWR {
		// Reopening could gain rights that f does not give. What is no segment at all is still called that.
		file, err := load(f, unix.O_RDONLY)
		if err != nil {
			return nil, err
		}
		file.Close()
		return nil, fmt.Errorf("%w: the file is not open for both reading and writing", fs.ErrPermission)
	}
	file, err := load(f, unix.O_RDWR)
	if errors.Is(err, unix.EACCES) {
		return nil, cannotReopen(f, err)
	} else if err != nil {
		return nil, err
	}
	if err := file.use(); err != nil {
		file.Close()
		return nil, err
	}
	return file, nil
}

// cannotReopen explains why a descriptor is not enough. A lock on the inherited description would outlive
// this process for as long as any copy did, and a process's own lock ends when it closes any descriptor of the file.
func cannotReopen(f *os.File, cause error) error {
	st, err := stat(f)
	if err != nil {
		return cause
	}
	return fmt.Errorf("%w: each peer must open the file anew, and its mode %#o, owner %d and group %d keep out user %d: "+
		"create the segment with Anonymous, or with a WithMode that lets this user in, or call FromFile before changing user",
		cause, st.Mode&0o777, st.Uid, st.Gid, os.Geteuid())
}

// Observe opens the segment at path for reading only. An observer is no peer, and no peer notices it.
func Observe(path string) (*File, error) {
	found, err := locate(path, true)
	if err != nil {
		return nil, err
	}
	defer found.Close()
	return load(found, unix.O_RDONLY)
}

// use takes the locks that keep RemoveUnused and systemd-tmpfiles away.
func (f *File) use() error {
	deadline := clock.Now().Add(removalPatience)
	err := insist(deadline, func() error {
		_, err := f.Fcntl(unix.F_OFD_SETLK, unix.F_RDLCK, useByte, 1)
		return err
	})
	if err != nil {
		return fmt.Errorf("another process is removing it, or has locked it: %w", err)
	}
	f.pin(deadline)
	return nil
}

// insist calls lock until that is not refused, or a deadline has passed.
func insist(deadline clock.Time, lock func() error) error {
	for ; ; clock.Sleep(time.Millisecond) {
		if err := lock(); !errors.Is(err, unix.EAGAIN) || clock.Now() > deadline {
			return err
		}
	}
}

// Remove unlinks path, if it names a segment of any version and in any state.
func Remove(path string) error {
	f, err := openToRemove(path, unix.O_RDONLY)
	if err != nil {
		return err
	}
	defer f.Close()
	return unix.Unlink(path)
}

// RemoveUnused is Remove for a segment that no process has open or is opening.
func RemoveUnused(path string) error {
	locks, err := openToRemove(path, unix.O_RDWR)
	if err != nil {
		return err
	}
	f := File{Locks: locks}
	defer f.Close()
	if _, err := f.Fcntl(unix.F_OFD_SETLK, unix.F_WRLCK, useByte, 1); errors.Is(err, unix.EAGAIN) {
		return ErrInUse
	} else if err != nil {
		return err
	}
	if f.awaited() { // each of those took its lock while it had useByte
		return ErrInUse
	}
	// Another remover may have come first, and the name may now be a new segment's.
	if !isAt(locks, path) {
		return unix.ENOENT
	}
	return unix.Unlink(path)
}

// InUse says whether a process has the segment at path open, or is opening it. It takes no
// lock, and fails for whatever [Remove] would not take for a segment.
func InUse(path string) (bool, error) {
	locks, err := openToRemove(path, unix.O_RDONLY)
	if err != nil {
		return false, err
	}
	defer locks.Close()
	f := File{Locks: locks}
	kind, err := f.Fcntl(unix.F_OFD_GETLK, unix.F_WRLCK, useByte, 1)
	return err == nil && kind == unix.F_RDLCK || f.awaited(), err
}

// awaited says whether a job waits outside.
func (f *File) awaited() bool {
	kind, err := f.Fcntl(unix.F_OFD_GETLK, unix.F_WRLCK, OutsideBytes, 0)
	return err == nil && kind != unix.F_UNLCK
}

func openToRemove(path string, access int) (*os.File, error) {
	found, err := locate(path, false)
	if err != nil {
		return nil, err
	}
	defer found.Close()
	if err := requireRegular(found); err != nil {
		return nil, err
	}
	f, err := reopen(found, access)
	if err != nil {
		return nil, err
	}
	if _, _, err := readStart(f); err != nil {
		_ = f.Close()
		return nil, err
	}
	return f, nil
}
