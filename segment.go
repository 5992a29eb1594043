package waitq

import (
	"cmp"
	"errors"
	"maps"
	"os"
	"runtime"
	"sync"
	"time"

	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/peer"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/sleep"
	"github.com/waitq/waitq/internal/store"
	"github.com/waitq/waitq/internal/verify"
	"github.com/waitq/waitq/internal/waitlist"
	"github.com/waitq/waitq/internal/watch"
)

// Segment is one peer's handle on a file of shared memory. It keeps one thread, or two among
// many peers, to watch for deaths. Only [Segment.Close] or the death of its process ends it.
type Segment struct {
	view    peer.View
	peer    peer.Peer
	spin    time.Duration
	path    string
	file    *shm.File
	store   *store.Store
	watcher *watch.Watcher
	entries sleep.Entries
	exits   *Queue
	closing sync.Once

	queuesMu sync.Mutex
	queues   map[cell]*Queue
}

// cell is an offset divided by the size of a head. Heads do not overlap, so no two start in one.
type cell uint64

func cellOf(at layout.Offset) cell { return cell(at / shm.SizeOf[Head]()) }

func init() {
	store.Of = func(s interface{ Path() string }) *store.Store { return s.(*Segment).store }
}

// Open joins the segment with a name, and creates it if need be. The name "jobs" is the file
// /dev/shm/waitq.jobs, and a name with a slash is a path. Any number of processes may race to
// create one name. By the time Open returns, peers that died earlier are no longer [Segment.Alive].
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
// [Segment.File] and [FromFile]. No peer can shorten its file.
func Anonymous(opts ...Option) (*Segment, error) { return open(anonymousLabel, opts, shm.Anonymous) }

// FromFile joins the segment that f refers to, as a new peer. The caller still owns f.
// Of the options, only [WithSpin] and [Temporary] have any effect.
//
// Each peer opens the file anew, so its mode must let this process's user read and write,
// or the error is [io/fs.ErrPermission]. By default the mode of an [Anonymous] segment lets in every user.
func FromFile(f *os.File, opts ...Option) (*Segment, error) {
	if f == nil {
		return nil, peer.Labelled("FromFile", fault.Invalidf("the file is nil"))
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
		return nil, peer.Labelled(label, err)
	}
	file, err := openFile(settings.file)
	if err != nil {
		return nil, peer.Labelled(label, err)
	}
	s := &Segment{file: file, spin: settings.spin, queues: map[cell]*Queue{}}
	s.peer.Label, s.peer.Interrupt = label, s.entries.Interrupt
	if err := s.join(settings.temporary); err != nil {
		file.Close()
		return nil, peer.Labelled(label, err)
	}
	if err := s.Err(); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func (s *Segment) join(temporary bool) error {
	mem, err := s.file.Map()
	if err != nil {
		return err
	}
	s.view = peer.View{Mem: mem, Peer: &s.peer}
	s.store = store.New(store.Host{
		View: &s.view, File: s.file, Temporary: temporary,
		Gone: func(id layout.PeerID) bool { return s.watcher.Gone(id) }, Forget: s.forget, Expect: s.entries.Expect,
	})
	s.peer.Chores = s.store.TidySoon
	if s.watcher, err = watch.Start(s.file, &s.view, s.store); err != nil {
		mem.Unmap()
		return err
	}
	s.exits = s.bind(&mem.Header.ExitQueue, shm.ExitQueue)
	s.entries.Open(&s.view, s.spin)
	s.store.Start()
	return nil
}

// Bind returns the queue whose head is h, which must lie in s.
func (s *Segment) Bind(h *Head) (*Queue, error) {
	if err := s.Err(); err != nil {
		return nil, err
	}
	if h != nil {
		if at, ok := s.view.Mem.OffsetOf(&h.shared); ok {
			return s.bind(&h.shared, at), nil
		}
	}
	return nil, s.peer.Explain(fault.Invalidf("the queue's head must lie in this peer's memory, aligned to 8 bytes"))
}

// bind gives all of this peer's users of a head the same Queue, so that they share its doors.
func (s *Segment) bind(head *layout.Head, at layout.Offset) *Queue {
	s.queuesMu.Lock()
	defer s.queuesMu.Unlock()
	q := s.queues[cellOf(at)]
	if q == nil || q.lock.At != at {
		q = &Queue{userHold: layout.Hold(s.view.Self) | layout.UserHold}
		q.lock.List, q.lock.entries, q.lock.watcher = waitlist.New(&s.view, head, at), &s.entries, s.watcher
		q.lock.pace = sleep.Pace{Limit: s.spin, Head: head, Peers: s.view.Mem.Header.Seated}
		q.name = sync.OnceValue(q.lock.Locate)
		q.burst.Watch(head)
		s.queues[cellOf(at)] = q
	}
	return q
}

// forget drops the queues in an object that the peer has released, since its memory may become another's.
func (s *Segment) forget(object shm.Extent) {
	s.queuesMu.Lock()
	defer s.queuesMu.Unlock()
	first, last := cellOf(object.At), cellOf(object.End()-1)
	if int(last-first) > len(s.queues) {
		maps.DeleteFunc(s.queues, func(_ cell, q *Queue) bool { return object.Has(q.lock.At) })
		return
	}
	for c := first; c <= last; c++ {
		if q := s.queues[c]; q != nil && object.Has(q.lock.At) {
			delete(s.queues, c)
		}
	}
}

// heads returns where the peer's queues are.
func (s *Segment) heads() (heads []layout.Offset, _ error) {
	s.queuesMu.Lock()
	defer s.queuesMu.Unlock()
	for _, q := range s.queues {
		heads = append(heads, q.lock.At)
	}
	return heads, nil
}

// Remove takes away a segment's name, and refuses a file that is no segment.
// Peers that have the segment open keep it; the next [Open] creates a new one.
func Remove(name string) error {
	path, err := shm.Resolve(name)
	if err == nil {
		err = shm.Remove(path)
	}
	if err != nil {
		return peer.Labelled(labelOf(name), err)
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
		return nil, s.peer.Explain(err)
	}
	return f, nil
}

// Check verifies the segment's structure, and returns [ErrCorrupt] for the first fault that it finds.
// That includes memory that is in use twice or, once anything has been deleted, that has leaked.
// It takes no lock, and passes over whatever keeps changing while it is being read.
func (s *Segment) Check() error {
	defer runtime.KeepAlive(s)
	if err := verify.Segment(s.view.Mem, s.heads); err != nil {
		return s.peer.Explain(err)
	}
	return s.Err()
}

// Err returns nil, [ErrClosed], or the first [ErrCorrupt] that this peer has
// found. Either ends the peer's waits. It costs one load. A peer whose process
// has run out of addresses may have to end itself, with an error that also matches [ErrNoSpace].
func (s *Segment) Err() error { return s.peer.Err() }

// SpinLimit returns the limit of [WithSpin], for a primitive that does some spinning of its own.
func (s *Segment) SpinLimit() time.Duration { return s.spin }

// Close ends this peer. Its waits return [ErrClosed], its objects are released, and what it still holds
// is recovered as after a death. Close may race with any call, and may be repeated. It never removes the name.
//
// Afterwards, memory from [Var] and [Segment.Object] is no longer shared. It is safe to touch only
// while s is reachable, and code that races with Close must check [Segment.Err] before it trusts it.
func (s *Segment) Close() (err error) {
	s.closing.Do(func() {
		if err = s.view.ShutOut(peer.ByClose); err != nil {
			// Running calls can still write, so the peer must stay alive until its process ends.
			err = peer.Labelled(s.peer.Label, err)
			return
		}
		s.watcher.Stop()
		s.file.Close()
	})
	return err
}
