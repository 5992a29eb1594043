package mailbox

import (
	"context"
	"os"
	"runtime"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/testproc"
)

// faults returns how many page faults f takes when none of the mailbox is mapped in, which tells how much of it f reads.
func (s scene) faults(f func()) int {
	mem, err := s.obj.Lookup(string(shape.KindMailbox), name)
	require.NoError(s.t, err)
	for unix.Madvise(mem[:1], unix.MADV_NORMAL) != nil { // until it starts a page
		mem = mem[64:]
	}
	require.NoError(s.t, unix.Madvise(mem[:len(mem)&-os.Getpagesize()], unix.MADV_DONTNEED))
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var before, after unix.Rusage
	require.NoError(s.t, unix.Getrusage(unix.RUSAGE_THREAD, &before))
	f()
	require.NoError(s.t, unix.Getrusage(unix.RUSAGE_THREAD, &after))
	return int(after.Minflt - before.Minflt)
}

// handle has a new peer take a message, and keep it in its handler until the function that is returned.
func (s scene) handle() (closeHandler func()) {
	m, handling, done := join(s.t, s.path, Config{}), make(chan struct{}), make(chan struct{})
	go func() { _ = m.Process(s.ctx, func(Message) error { close(handling); <-done; return nil }) }()
	<-handling
	s.t.Cleanup(func() { close(done) })
	return func() { require.NoError(s.t, m.obj.Close()) }
}

func TestNoCallReadsTheWholeCapacity(t *testing.T) {
	if testproc.Emulated() {
		t.Skip("the emulator's page faults would count")
	}
	const capacity = 1 << 15
	pass := func(s scene, n int) {
		for range n {
			require.NoError(s.t, s.TrySend(nil))
			require.NoError(s.t, perform(context.Background(), s.Mailbox, "receive"))
		}
	}
	receives := func(s scene, want string) func() {
		return func() { assert.Equal(s.t, want, describe(s.TryReceive(nil))) }
	}
	for what, prepare := range map[string]func(s scene) (call func()){
		"after a clean close": func(s scene) func() {
			require.NoError(s.t, join(s.t, s.path, Config{}).obj.Close())
			return receives(s, ErrEmpty.Error())
		},
		"after a close beside a handler": func(s scene) func() {
			s.post("a")
			s.handle()
			pass(s, 100)
			require.NoError(s.t, join(s.t, s.path, Config{}).obj.Close())
			return receives(s, ErrEmpty.Error())
		},
		"after a handler has gone": func(s scene) func() {
			s.post("a", "b")
			s.handle()
			s.handle()()
			return receives(s, "b#2")
		},
		"full, with a handler": func(s scene) func() {
			for range capacity {
				s.post("a")
			}
			s.handle()
			return func() { assert.Equal(s.t, ErrFull, s.TrySend(nil)) }
		},
		"stopped": func(s scene) func() {
			s.Stop()
			return receives(s, ErrStopped.Error())
		},
		"after a late store of a hint": func(s scene) func() {
			front, end := s.box.QueuedHints.Front.Load(), s.box.QueuedHints.End.Load()
			pass(s, capacity-3)
			s.box.QueuedHints.Front.Store(front)
			s.box.QueuedHints.End.Store(end)
			return receives(s, ErrEmpty.Error())
		},
	} {
		t.Run(what, func(t *testing.T) {
			s := newScene(t, Config{Capacity: capacity, MaxSize: 960})
			work := s.faults(prepare(s))
			scan := s.faults(func() { s.state() })
			if scan < 256 {
				t.Skip("huge pages hide the difference")
			}
			assert.Less(t, work, scan/4)
		})
	}
}
