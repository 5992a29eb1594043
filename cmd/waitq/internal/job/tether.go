package job

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/shm"
)

// A tether is a socket in which a description lies unread. Every process of the command inherits it, so, as under flock(1),
// the description's locks last until the last of them has ended or closed it. The description itself would do
// that too, but a stray write to it would damage the segment, and it could not be taken back from a daemon.

// newTether returns nil if the user has too many descriptors in sockets already, or a sandbox allows none.
func newTether(hold *os.File) (*os.File, error) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	defer unix.Close(pair[0])
	tether := os.NewFile(uintptr(pair[1]), "tether")
	err = shm.Control(hold, func(fd int) error { return unix.Sendmsg(pair[0], []byte{0}, unix.UnixRights(fd), nil, 0) })
	if err == nil {
		return tether, nil
	}
	_ = tether.Close()
	if errors.Is(err, unix.ETOOMANYREFS) || errors.Is(err, os.ErrPermission) {
		err = nil
	}
	return nil, err
}

// cutTether empties all copies of the socket: a read with no room for the description drops it.
func cutTether(tether *os.File) {
	_, _ = tether.Read(make([]byte, 1)) // the other end is closed, so it cannot block
	_ = tether.Close()
}
