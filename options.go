package waitq

import (
	"cmp"
	"io/fs"
	"time"

	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/sleep"
)

const (
	defaultMode    fs.FileMode   = 0o600
	defaultMaxSize layout.Offset = 1 << 30
)

// An Option changes how a segment is opened. The zero value does nothing.
type Option struct{ apply func(*settings) error }

type settings struct {
	file      shm.Settings
	spin      time.Duration
	temporary bool
}

// NoCreate makes [Open] fail with [fs.ErrNotExist] if the segment is absent.
func NoCreate() Option {
	return Option{func(s *settings) error { s.file.NoCreate = true; return nil }}
}

// CreateOnly makes [Open] fail with [fs.ErrExist] if the name is taken.
func CreateOnly() Option {
	return Option{func(s *settings) error { s.file.CreateOnly = true; return nil }}
}

// WithMode sets the permissions of a new segment, whatever the umask. The default is 0600, or
// 0666 for [Anonymous], which only its descriptors can reach.
//
// It also says whom the caller trusts. Unless mode lets the group or others in,
// [Open] refuses with [fs.ErrPermission] a file that another user owns or may write.
func WithMode(mode fs.FileMode) Option {
	return Option{func(s *settings) error {
		if mode&^fs.ModePerm != 0 || mode&0o600 != 0o600 {
			return fault.Invalidf("mode %#o must be permission bits that let the owner read and write", uint32(mode))
		}
		s.file.Mode = mode
		return nil
	}}
}

// WithMaxSize sets the size past which a new segment will not grow, from 128 KiB to 256 GiB.
// The default is 1 GiB. Only what is used takes memory or, under ulimit -v, addresses.
// An existing segment keeps its own limit.
func WithMaxSize(bytes int64) Option {
	return Option{func(s *settings) error {
		if bytes < int64(shm.InitialSize) || bytes > int64(layout.SizeLimit) {
			return fault.Invalidf("a maximum size of %d bytes is outside %d to %d", bytes, shm.InitialSize, layout.SizeLimit)
		}
		s.file.MaxSize = layout.Offset(bytes) &^ (layout.Line - 1)
		return nil
	}}
}

// WithSpin sets the longest time for which this peer's waits keep a CPU before they sleep.
// Zero never spins. By default a wait spins for up to 50 µs, and skips that where it has not been helping.
// A wait for a lock can take longer, since it also offers its CPU to the holder. A shorter limit cuts that in proportion.
func WithSpin(limit time.Duration) Option {
	return Option{func(s *settings) error {
		if limit < 0 {
			return fault.Invalidf("a spin of %v is negative", limit)
		}
		s.spin = limit
		return nil
	}}
}

// Temporary makes every object that this peer creates go once it is no longer in use, as by [Segment.Delete], even
// if its last user is killed. An object that already exists stays as it is. Creating one gives [ErrInUse]
// while a process that was built with an earlier release has the segment open.
func Temporary() Option {
	return Option{func(s *settings) error { s.temporary = true; return nil }}
}

func settingsOf(opts []Option) (settings, error) {
	s := settings{spin: sleep.DefaultSpin}
	for _, o := range opts {
		if o.apply == nil {
			continue
		}
		if err := o.apply(&s); err != nil {
			return s, err
		}
	}
	if s.file.NoCreate && s.file.CreateOnly {
		return s, fault.Invalidf("NoCreate and CreateOnly exclude each other")
	}
	s.file.MaxSize = cmp.Or(s.file.MaxSize, defaultMaxSize)
	return s, nil
}
