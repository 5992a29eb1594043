package waitq

import (
	"cmp"
	"errors"
	"maps"
	"os"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/waitq/waitq/internal/directory"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/verify"
)

// Segment is one peer's handle on a file of shared memory. It keeps one thread, or two among
// many peers, to watch for deaths. Only [Segment.Close] or the death of its process ends it.
type Segment struct {
	view    view
	failure atomic.Pointer[error] // what Err returns
	pace    pace

	label, path string
	file        *shm.File
	creator     *directory.Creator
	watcher     *watcher
	pool        pool
	bell        doorbell
	exits       *Queue

	queuesMu sync.Mutex
	queues   map[layout.Offset]*Queue

	// sleepers is read-locked around each futex sleep on view, from before the sleeper's last look
	// at Err. Close waits on it, because nothing could wake a sleeper once its page was replaced.
	sleepers sync.RWMutex
	closing  sync.Once
}

// view is a peer together with one of its two mappings of the segment. Callers
// use one, which Close takes from under them; the watcher has the other.
type view struct {
	mem  *shm.Mapping
	self layout.PeerID
	seg  *Segment
}

// Open joins the segment with a name, and creates it if need be. The name "jobs" is the file
// /dev/shm/waitq.jobs, and a name with a slash is a path. Any number of processes may race to
// create one name. Open settles earlier deaths before it returns.
func Open(name string, opts ...Option) (*Segment, error) {
	s, err := open(labelOf(name), opts, func(settings shm.Settings) (*shm.File, error) {
		path, err := shm.Resolve(name)
		if err != nil {
			return nil, err
		}
		settings.Mode = cmp.Or(settings.Mode, defaultMode)
		return shm.Open(path, settings)
	})
	if err == nil {
		s.path, _ = shm.Resolve(name) // it resolved above
	}
	return s, err
}

// Anonymous creates a segment without a name, which other processes join through
// [Segment.File] and [FromFile]. It is sealed, so no peer can shorten it.
func Anonymous(opts ...Option) (*Segment, error) { return open(anonymousLabel, opts, shm.Anonymous) }

// FromFile joins the segment that f refers to, as a new peer. The caller still owns f.
// Of the options, only [WithSpin] has any effect.
//
// Each peer opens the file anew, so its mode must let this process's user read and write,
// or the error is [io/fs.ErrPermission]. By default the mode of an [Anonymous] segment lets in every user.
func FromFile(f *os.File, opts ...Option) (*Segment, error) {
	if f == nil {
		return nil, segmentError("FromFile", fault.Invalidf("the file is nil"))
	}
	s, err := open(labelOf(f.Name()), opts, func(shm.Settings) (*shm.File, error) { return shm.Inherit(f) })
	if err == nil {
		s.path = s.file.Path()
	}
	return s, err
}

func open(label string, opts []Option, openFile func(shm.Settings) (*shm.File, error)) (*Segment, error) {
	settings, err := settingsOf(opts)
	if err != nil {
		return nil, segmentError(label, err)
	}
	file, err := openFile(settings.file)
	if err != nil {
		return nil, segmentError(label, err)
	}
	s := &Segment{label: label, file: file, pace: settings.pace, queues: map[layout.Offset]*Queue{}}
	if err := s.join(); err != nil {
		file.Close()
		return nil, segmentError(label, err)
	}
	s.pool.prime(&s.view)
	if err := s.Err(); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func (s *Segment) join() error {
	mem, err := s.file.Map()
	if err != nil {
		return err
	}
	s.view = view{mem: mem, seg: s}
	if err = startWatcher(s); err != nil {
		mem.Unmap()
		return err
	}
	s.creator = directory.NewCreator(mem, s.view.self)
	s.exits = s.bind(&mem.Header.ExitQueue, shm.ExitQueue)
	return nil
}

// Remove takes away a segment's name, and refuses a file that is no segment.
// Peers that have the segment open keep it; the next [Open] creates a new one.
func Remove(name string) error {
	path, err := shm.Resolve(name)
	if err == nil {
		err = shm.Remove(path)
	}
	if err != nil {
		return segmentError(labelOf(name), err)
	}
	return nil
}

// Path returns the segment's file, or "" if it is anonymous.
func (s *Segment) Path() string { return s.path }

// File returns a new descriptor of the segment, for [os/exec.Cmd.ExtraFiles]. The caller closes it.
// It works even if this process could no longer open the file, as after a change of user.
func (s *Segment) File() (*os.File, error) {
	if err := s.Err(); err != nil {
		return nil, err
	}
	f, err := s.file.Share()
	if err != nil {
		return nil, s.explain(err)
	}
	return f, nil
}

// Check verifies the segment's structure, and returns [ErrCorrupt] for the first fault that it finds.
// It takes no lock, and passes over the links of a queue that changes while they are being followed.
func (s *Segment) Check() error {
	defer runtime.KeepAlive(s)
	s.queuesMu.Lock()
	bound := slices.Collect(maps.Keys(s.queues))
	s.queuesMu.Unlock()
	if err := verify.Segment(s.view.mem, bound...); err != nil {
		return s.explain(err)
	}
	return s.Err()
}

// Err returns nil, [ErrClosed], or the first [ErrCorrupt] that this peer has
// found. Either ends the peer's waits. It costs one load. A peer whose process
// has run out of addresses may have to end itself, with an error that also matches [ErrNoSpace].
func (s *Segment) Err() error {
	if err := s.failure.Load(); err != nil {
		return *err
	}
	return nil
}

// closedFailure's address tells Close from damage.
var closedFailure = ErrClosed

func (s *Segment) closed() bool {
	failure := s.failure.Load()
	return failure == &closedFailure || failure == &errStranded
}

// explain turns a lower layer's error into the caller's, and remembers damage.
// After Close the memory is all zeros, and no error that came from it means anything.
func (s *Segment) explain(err error) error {
	err = segmentError(s.label, err)
	if errors.Is(err, ErrCorrupt) && s.failure.CompareAndSwap(nil, &err) {
		s.pool.interrupt()
	}
	if s.closed() {
		return s.Err()
	}
	return err
}

// report records a link that could not be followed, if err is not nil, for a caller that has no error to return.
func (v *view) report(err error) {
	if errors.Is(err, ErrNoSpace) {
		v.strand()
	} else if err != nil {
		_ = v.seg.explain(err) // the caller will find it in Err
	}
}

// reportUnlessFull is report for an allocation that the caller can do without.
func (v *view) reportUnlessFull(err error) {
	if !errors.Is(err, ErrNoSpace) {
		v.report(err)
	}
}

// shutOut ends this peer's waits, and takes the segment from under its callers.
func (s *Segment) shutOut(failure *error) error {
	s.failure.Store(failure)
	s.pool.interrupt()
	s.bell.interrupt()
	s.sleepers.Lock()
	defer s.sleepers.Unlock()
	return s.view.mem.Detach()
}

// Close ends this peer. Its waits return [ErrClosed], and what it still holds is recovered as
// after a death. Close may race with any call, and may be repeated. It never removes the name.
//
// Afterwards, memory from [Var] and [Segment.Object] is no longer shared. It is safe to touch only
// while s is reachable, and code that races with Close must check [Segment.Err] before it trusts it.
func (s *Segment) Close() (err error) {
	s.closing.Do(func() {
		if err = s.shutOut(&closedFailure); err != nil {
			// Running calls can still write, so the peer must stay alive until its process ends.
			err = segmentError(s.label, err)
			return
		}
		s.watcher.stop()
		s.file.Close()
	})
	return err
}
