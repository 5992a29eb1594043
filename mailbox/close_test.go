package mailbox

import (
	"context"
	"errors"
	"io/fs"
	"runtime"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/fence"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/internal/testproc/reuse"
)

func errOf[T any](_ T, err error) error { return err }

func accept(Message) error { return nil }

// another returns a second handle of the scene's peer.
func (s scene) another() *Mailbox {
	m, err := Open(s.obj.Segment, name, Config{})
	require.NoError(s.t, err)
	return m
}

// everyCall is the calls that can fail. The first two send.
func everyCall(ctx context.Context, m *Mailbox) []func() error {
	return []func() error{
		func() error { return m.Send(ctx, []byte("x")) },
		func() error { return m.TrySend([]byte("x")) },
		func() error { return errOf(m.Receive(ctx, nil)) },
		func() error { return errOf(m.Receive(context.Background(), nil)) },
		func() error { return errOf(m.TryReceive(nil)) },
		func() error { return m.Process(ctx, accept) },
	}
}

func TestClosedHandleDoesNothingAndMessagesStay(t *testing.T) {
	s := newScene(t, Config{})
	m := s.another()
	require.NoError(t, m.Send(s.ctx, []byte("kept")))
	require.NoError(t, errors.Join(m.Close(), m.Close()))
	for _, call := range everyCall(s.ctx, m) {
		err := call()
		assert.ErrorIs(t, err, waitq.ErrClosed)
		assert.ErrorIs(t, err, fs.ErrClosed)
		assert.ErrorContains(t, err, `mailbox "box": this handle is closed`)
	}
	assert.Zero(t, m.Len())
	m.Stop()
	s.start("receive").Expect("kept#1")
	s.requireWhole()

	require.NoError(t, s.obj.Close())
	assert.NoError(t, s.Close())
}

func TestCloseEndsItsOwnWaitsEvenBehindAStoppedPeer(t *testing.T) {
	for _, ctx := range []context.Context{context.Background(), t.Context()} {
		for _, call := range []string{"send", "receive", "process"} {
			s := newScene(t, Config{Capacity: 1})
			m, q := s.another(), s.receivers.Queue
			if call == "send" {
				s.post("full")
				q = s.senders.Queue
			}
			var calls sync.WaitGroup
			wait := func() { assert.ErrorIs(t, perform(ctx, m, call), waitq.ErrClosed) }
			calls.Go(wait)
			calls.Go(wait)
			s.awaitLen(q, 2)
			other := s.block(q, call)
			p := s.start("lock")
			p.Expect("locked")
			p.Stop()
			calls.Go(wait)
			require.NoError(t, m.Close())
			calls.Wait()

			p.Kill()
			if call == "send" {
				s.expect("full#1")
				other.Expect("ok")
			} else {
				s.post("next")
				other.Expect("next#1")
			}
		}
	}
}

func TestClosingReceiverPassesOnItsWakeUp(t *testing.T) {
	s := newScene(t, Config{})
	other := s.start("self")
	other.Hear()
	for round := range 50 {
		m, got := s.another(), make(chan error)
		go func() { got <- errOf(m.Receive(s.ctx, nil)) }()
		s.awaitLen(s.receivers.Queue, 1)
		other.Say("receive")
		s.awaitLen(s.receivers.Queue, 2)
		var closer sync.WaitGroup
		closer.Go(func() { assert.NoError(t, m.Close()) })
		if round%2 == 0 {
			runtime.Gosched()
		}
		if s.post("x"); <-got == nil {
			s.post("x")
		}
		other.Expect("x#1")
		closer.Wait()
	}
}

func TestCloseDuringAHandler(t *testing.T) {
	for _, closer := range []string{"the handler", "another goroutine"} {
		for ending, left := range map[string]string{"succeed": ErrEmpty.Error(), "fail": "job#2", "panic": "job#2"} {
			t.Run(closer+"/"+ending, func(t *testing.T) {
				s := newScene(t, Config{Capacity: 2})
				seg := s.obj.Segment
				s.post("job")
				handle := func(msg Message) error {
					if closer == "the handler" {
						assert.NoError(t, s.Close())
					} else {
						closed := make(chan error)
						go func() { closed <- s.Close() }()
						assert.NoError(t, <-closed)
					}
					assert.ErrorIs(t, s.TrySend(nil), waitq.ErrClosed)
					assert.ErrorIs(t, seg.Delete(name), waitq.ErrInUse)
					assert.Equal(t, "job", string(msg.Body))
					if ending == "panic" {
						panic("told to")
					}
					return map[string]error{"fail": errHandler}[ending]
				}
				if ending == "panic" {
					assert.Panics(t, func() { _ = s.Process(s.ctx, handle) })
				} else {
					assert.Equal(t, ending == "succeed", s.Process(s.ctx, handle) == nil)
				}
				s.Mailbox = s.another()
				assert.Equal(t, left, describe(s.TryReceive(nil)))
				s.requireWhole()
				require.NoError(t, s.Close())
				require.NoError(t, seg.Delete(name))
			})
		}
	}
}

func TestEachHandleIsOneOpening(t *testing.T) {
	s := newScene(t, Config{})
	m := s.another()
	require.NoError(t, errors.Join(m.Close(), m.Close()))
	require.ErrorIs(t, s.obj.Delete(name), waitq.ErrInUse)

	s.obj.Release(name)
	require.NoError(t, s.obj.Delete(name))
	require.NoError(t, errOf(s.obj.Queue(name)))
	require.NoError(t, s.Close(), "after Release")
	require.ErrorIs(t, s.obj.Delete(name), waitq.ErrInUse, "it released the name's new object")
}

func TestDamagedMailboxIsNotOpened(t *testing.T) {
	s := newScene(t, Config{}).obj.Segment
	require.NoError(t, errOf(s.Object("mailbox", "bad", 64, nil)))
	s.Release("bad")
	require.ErrorIs(t, errOf(Open(s, "bad", Config{})), waitq.ErrCorrupt)
	require.NoError(t, s.Delete("bad"))
}

// Each Open must get a mailbox, though another peer keeps creating and deleting one of another size.
func TestOpenRacesWithDelete(t *testing.T) {
	path := testproc.SegmentPath(t)
	var peers sync.WaitGroup
	for _, cfg := range []Config{{Capacity: 1}, {MaxSize: 1}} {
		s, err := waitq.Open(path)
		require.NoError(t, err)
		defer s.Close()
		peers.Go(func() {
			for range 500 {
				if m, err := Open(s, name, cfg); err != nil {
					assert.ErrorContains(t, err, ", not 1")
				} else {
					assert.NoError(t, m.Close())
				}
				if err := s.Delete(name); err != nil && !errors.Is(err, waitq.ErrInUse) {
					assert.ErrorIs(t, err, fs.ErrNotExist)
				}
			}
		})
	}
	peers.Wait()
}

func TestCloseRacesWithEveryCallAndTheMemoryIsReused(t *testing.T) {
	s, err := waitq.Open(testproc.SegmentPath(t))
	require.NoError(t, err)
	defer s.Close()
	ctx := testproc.Context(t)
	reuse.Ready(t, s)
	for round := range 100 {
		m, err := Open(s, name, Config{Capacity: 2, MaxSize: 8})
		require.NoError(t, err)
		place := reuse.Of(t, s, "mailbox", name)
		if round%10 == 0 { // so that calls are counted without a fence
			for range fence.Often {
				require.NoError(t, errors.Join(m.TrySend(nil), errOf(m.TryReceive(nil))))
			}
		}
		// In some rounds one side is missing, and the other sleeps.
		calls := everyCall(ctx, m)
		calls = [][]func() error{calls, calls[:2], calls[2:]}[round%3]
		calls = append(calls, func() error { assert.LessOrEqual(t, m.Len(), 2); return nil })
		if round%4 == 0 {
			calls = append(calls, func() error { m.Stop(); return nil })
		}
		reused, stop := context.WithCancel(ctx)
		var callers, running sync.WaitGroup
		for _, call := range calls {
			running.Add(1)
			callers.Go(func() {
				for running.Done(); reused.Err() == nil; runtime.Gosched() {
					if err := call(); err != nil && !errors.Is(err, ErrFull) && !errors.Is(err, ErrEmpty) && !errors.Is(err, ErrStopped) {
						assert.ErrorIs(t, err, waitq.ErrClosed)
					}
				}
				_ = call() // on the canary
			})
		}
		running.Wait()
		callers.Go(func() { assert.NoError(t, m.Close()) })
		require.NoError(t, m.Close())
		check := place.TakeWhenFree(t) // a handler may be running
		stop()
		callers.Wait()
		check()
	}
	require.NoError(t, s.Check())
}
