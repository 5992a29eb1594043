package mailbox

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/precedence"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/testproc"
)

// large makes a sender spend most of its time copying.
var large = Config{Capacity: 4, MaxSize: 4 << 20}

// drain takes a flood's messages, and requires that they are whole.
func (s scene) drain() {
	for s.Len() > 0 {
		require.NoError(s.t, s.Process(s.ctx, func(msg Message) error {
			assert.True(s.t, len(msg.Body) == s.box.MaxSize && uniform(msg.Body), "a message is torn")
			return nil
		}))
	}
}

func (s scene) soon() context.Context {
	ctx, cancel := context.WithTimeout(s.ctx, 2*time.Millisecond)
	s.t.Cleanup(cancel)
	return ctx
}

func TestSenderKilledWhileItCopies(t *testing.T) {
	s := newScene(t, large)
	for range 3 {
		sender := s.start("flood")
		s.stopInCopy(sender)
		s.post("a", "b", "c")
		survivor := s.block(s.senders.Queue, "send d")
		sender.Kill()
		survivor.Expect("ok")
		s.expect("a#1", "b#1", "c#1", "d#1")
	}
	s.requireWhole()
}

func TestSenderStoppedWhileItCopies(t *testing.T) {
	s := newScene(t, large)
	sender := s.start("flood")
	s.stopInCopy(sender)
	s.post("a", "b", "c")
	assert.Equal(t, ErrFull, s.TrySend(nil), "its slot is not stolen")
	assert.Equal(t, context.DeadlineExceeded, s.Send(s.soon(), nil))
	s.expect("a#1", "b#1", "c#1")
	sender.Continue()
	testproc.Eventually(t, "it goes on", func() bool { return s.Len() > 0 })

	s.stopInCopy(sender)
	receiver := s.block(s.receivers.Queue, "receive")
	s.Stop()
	receiver.Expect(ErrStopped.Error())
	sender.Continue()
	sender.Expect(ErrStopped.Error())
	assert.Zero(t, s.Len())
}

func TestChosenWaiterKilled(t *testing.T) {
	s := newScene(t, Config{Capacity: 1})
	chosen, next := s.block(s.receivers.Queue, "receive"), s.block(s.receivers.Queue, "receive")
	chosen.Stop()
	s.post("a")
	chosen.Kill()
	next.Expect("a#1")

	s.post("b")
	chosen, next = s.block(s.senders.Queue, "send lost"), s.block(s.senders.Queue, "send c")
	chosen.Stop()
	s.expect("b#1")
	chosen.Kill()
	next.Expect("ok")
	s.expect("c#1")
}

func TestSleeperGetsDeadHandlersMessage(t *testing.T) {
	s := newScene(t, Config{})
	s.post("a")
	handler := s.start("process")
	for attempt := 1; attempt <= 5; attempt++ {
		handler.Expect(fmt.Sprint("a#", attempt))
		next := s.block(s.receivers.Queue, "process")
		if attempt%2 == 0 {
			handler.Say("close")
		} else {
			handler.Kill()
		}
		handler = next
	}
}

func TestBusyMailboxRecoversToo(t *testing.T) {
	s := newScene(t, Config{Capacity: 8})
	s.post("a", "filler")
	handler := s.start("process")
	handler.Expect("a#1")
	id := s.state().Handlers[0]
	handler.Kill()
	require.NoError(t, s.obj.WaitExit(s.ctx, id))
	for range recoverEvery + 4 { // it is never empty or full
		s.post("filler")
		if describe(s.Receive(s.ctx, nil)) == "a#2" {
			return
		}
	}
	t.Fatal("the message did not come back")
}

func TestHeirOfASlotLosesNothing(t *testing.T) {
	s := newScene(t, Config{Capacity: 1})
	s.post("a")
	first := join(t, s.path, Config{})
	require.ErrorIs(t, first.Process(s.ctx, func(Message) error { return first.obj.Close() }), waitq.ErrClosed)
	heir := join(t, s.path, Config{})
	require.Equal(t, first.self.Slot(), heir.self.Slot())
	s.expect("a#2")
	assert.ElementsMatch(t, []waitq.PeerID{s.self, heir.self}, s.box.Users.Peers())
	s.requireWhole()
}

func TestPeerStoppedWithTheQueuesLocks(t *testing.T) {
	s := newScene(t, Config{Capacity: 1})
	receiver := s.block(s.receivers.Queue, "process")
	holder := s.start("lock")
	holder.Expect("locked")
	holder.Stop()
	assert.Equal(t, context.DeadlineExceeded, perform(s.soon(), s.Mailbox, "receive"))
	require.NoError(t, s.TrySend([]byte("a")))
	assert.Equal(t, context.DeadlineExceeded, s.Send(s.soon(), nil))
	assert.Equal(t, errHandler, s.Process(s.ctx, func(Message) error { return errHandler }))
	s.Stop()
	assert.Equal(t, ErrStopped, s.TrySend(nil))
	assert.Equal(t, 1, s.Len())
	holder.Continue()
	holder.Say("unlock")
	receiver.Expect("a#2")
}

func TestCancellationRacesWithOneMessage(t *testing.T) {
	s := newScene(t, Config{})
	behind := s.start("self")
	behind.Hear()
	for range 200 {
		ctx, cancel := context.WithCancel(s.ctx)
		result := make(chan error)
		go func() { result <- perform(ctx, s.Mailbox, "receive") }()
		s.awaitLen(s.receivers.Queue, 1)
		behind.Say("receive")
		s.awaitLen(s.receivers.Queue, 2)
		go cancel()
		s.post("a")
		if err := <-result; err == nil {
			s.post("a")
		}
		behind.Expect("a#1")
		require.Zero(t, s.Len())
	}
}

// Send and Receive say exactly what they did, even when Close cuts them short.
func TestCloseRacesWithEveryCall(t *testing.T) {
	s := newScene(t, Config{Capacity: 5, MaxSize: 8})
	for round := range 40 {
		m := join(t, s.path, Config{})
		var queued, calls atomic.Int64
		var wg sync.WaitGroup
		for i := range 50 {
			wg.Go(func() {
				var err error
				for ; err == nil || errors.Is(err, errHandler); calls.Add(1) {
					var msg Message
					switch i % 5 {
					case 0, 1:
						if err = m.Send(s.ctx, []byte("message")); err == nil {
							queued.Add(1)
						}
					case 2, 3:
						if msg, err = m.Receive(s.ctx, nil); err == nil {
							queued.Add(-1)
							assert.Equal(t, "message", string(msg.Body))
						}
					default:
						err = m.Process(s.ctx, func(Message) error { m.Len(); return errHandler })
					}
				}
				assert.Equal(t, waitq.ErrClosed, err)
			})
		}
		testproc.Eventually(t, "calls", func() bool { return calls.Load() > int64(20*round) })
		wg.Go(func() { assert.NoError(t, m.obj.Close()) })
		require.NoError(t, m.obj.Close())
		wg.Wait()
		m.Stop()
		assert.Zero(t, m.Len())
		assert.Equal(t, waitq.ErrClosed, m.TrySend(nil))
		assert.Equal(t, waitq.ErrClosed.Error(), describe(m.TryReceive(nil)))

		require.EqualValues(t, queued.Load(), s.Len())
		for range queued.Load() {
			require.NoError(t, perform(s.ctx, s.Mailbox, "receive"))
		}
	}
	s.requireWhole()
}

func TestStaleHintsAndWrappedPositions(t *testing.T) {
	for _, capacity := range []int{1, 3, 8, 9} {
		s := newScene(t, Config{Capacity: capacity})
		first := s.box.QueuedHints.End.Load()
		for i := range 100 {
			for j := range capacity {
				s.post(fmt.Sprint(i, j))
			}
			// A peer that was stopped before it stored a hint may store it at any time.
			for _, hints := range []*shape.RingHints{&s.box.FreeHints, &s.box.QueuedHints} {
				hints.Front.Store(first + shape.Position(i/3)*shape.Step)
				hints.End.Store(first + shape.Position(i/2)*shape.Step)
			}
			require.Equal(t, capacity, s.Len())
			require.Equal(t, ErrFull, s.TrySend(nil))
			for j := range capacity {
				s.expect(fmt.Sprint(i, j, "#1"))
			}
		}
		assert.Less(t, s.box.QueuedHints.End.Load(), first, "it has wrapped")
	}
}

func TestDamageIsReported(t *testing.T) {
	front := func(r *shape.Ring) shape.Listing { l, _ := r.Front(); return l }
	for what, c := range map[string]struct {
		call   string
		damage func(b *shape.Mailbox)
	}{
		"length":            {"receive", func(b *shape.Mailbox) { front(&b.Queued).Slot.Length = 65 }},
		"length, in place":  {"process", func(b *shape.Mailbox) { front(&b.Queued).Slot.Length = math.MaxUint64 }},
		"queued slot index": {"receive", func(b *shape.Mailbox) { at := front(&b.Queued).At; b.Queued.Cell(at).Store(b.Queued.Naming(7, at)) }},
		"free slot index":   {"send", func(b *shape.Mailbox) { at := front(&b.Free).At; b.Free.Cell(at).Store(b.Free.Naming(5, at)) }},
		"zeroed cell":       {"process", func(b *shape.Mailbox) { b.Queued.Cell(front(&b.Queued).At).Store(0) }},
		"front just ahead":  {"receive", func(b *shape.Mailbox) { b.QueuedHints.Front.Store(front(&b.Queued).At + 3*shape.Step) }},
		"end far ahead":     {"send", func(b *shape.Mailbox) { b.QueuedHints.End.Store(1 << 40) }},
	} {
		s := newScene(t, Config{Capacity: 5, MaxSize: 64})
		s.post("a")
		c.damage(&s.box)
		err := perform(s.ctx, s.Mailbox, c.call)
		assert.ErrorIs(t, err, waitq.ErrCorrupt, what)
		assert.ErrorContains(t, err, `mailbox "box"`, what)
	}

	s := newScene(t, Config{})
	s.box.MailboxHeader.Capacity++
	_, err := Open(s.obj.Segment, name, Config{})
	assert.ErrorIs(t, err, waitq.ErrCorrupt)
	_, err = s.obj.Object(string(shape.KindMailbox), "short", 8, nil)
	require.NoError(t, err)
	_, err = Open(s.obj.Segment, "short", Config{})
	assert.ErrorIs(t, err, waitq.ErrCorrupt)
}

func TestRandomDamageNeverFaultsOrLoops(t *testing.T) {
	s := newScene(t, Config{Capacity: 6, MaxSize: 8})
	s.post("a", "b", "c")
	mem, err := s.obj.Lookup(string(shape.KindMailbox), name)
	require.NoError(t, err)
	sound, random, found := append([]byte(nil), mem...), rand.New(rand.NewPCG(1, 2)), 0
	hints, cells := shape.MailboxReceiversAt+128, len(mem)-6*128-2*8*8
	for range 3000 {
		copy(mem, sound)
		for range 1 + random.IntN(8) {
			at := cells + random.IntN(len(mem)-cells)
			if random.IntN(4) == 0 {
				at = hints + random.IntN(5)*128 + random.IntN(8) // a hint, or the extent of the users
			}
			mem[at] = byte(random.Uint32())
		}
		s.box.Users.Records[1].Store(1<<20 | 1) // a user that has gone, so every slot is looked at
		for range 4 {
			_, sendErr := s.send([]byte("x"), precedence.Newcomer)
			_, fullErr := s.full()
			_, receiveErr := s.TryReceive(nil)
			_, _ = shape.DecodeMailbox(mem)
			require.LessOrEqual(t, s.Len(), 6)
			if errors.Is(errors.Join(sendErr, fullErr, receiveErr), waitq.ErrCorrupt) {
				found++
			}
		}
	}
	assert.NotZero(t, found)
}

// A wake waits for the queue's lock before it leaves a mark, so one for each slot would outlast any deadline.
func TestRecoveryBehindAStoppedPeerWakesOnce(t *testing.T) {
	const slots = 10
	s := newScene(t, Config{Capacity: slots})
	handler := join(t, s.path, Config{})
	for range slots {
		s.post("a")
		_, err := handler.borrow(new(held), precedence.Newcomer)
		require.NoError(t, err)
	}
	entry := s.receivers.NewEntry(waitq.Exclusive())
	require.NoError(t, entry.Add(s.ctx))
	defer entry.Finish()
	holder := s.start("lock")
	holder.Expect("locked")
	holder.Stop()
	require.NoError(t, handler.obj.Close())
	require.NoError(t, entry.Prepare(s.ctx))

	assert.Equal(t, slots, s.Len())
	file, err := os.ReadFile(s.path)
	require.NoError(t, err)
	assert.EqualValues(t, 1, shm.As[layout.Header](file).Events[layout.EventMark].Load())
}

// waitsForLocks returns how many times a call has queued for the lock of either queue.
func (s scene) waitsForLocks() int {
	mem, err := s.obj.Lookup(string(shape.KindMailbox), name)
	require.NoError(s.t, err)
	return int(shm.As[layout.Head](mem[shape.MailboxSendersAt:]).Next.Load() + shm.As[layout.Head](mem[shape.MailboxReceiversAt:]).Next.Load())
}

// The recovery wakes the senders, and so does the freeing of the slot.
func TestTryReceiveWaitsOnceForAStoppedPeer(t *testing.T) {
	s := newScene(t, Config{Capacity: 1})
	s.post("a")
	closeHandler := s.handle()
	entry := s.senders.NewEntry(waitq.Exclusive())
	require.NoError(t, entry.Add(s.ctx))
	defer entry.Finish()
	holder := s.start("lock")
	holder.Expect("locked")
	holder.Stop()
	closeHandler()
	require.NoError(t, entry.Prepare(s.ctx))

	before := s.waitsForLocks()
	require.Equal(t, "a#2", describe(s.TryReceive(nil)))
	assert.Equal(t, 1, s.waitsForLocks()-before)
}

func TestTryReceiveStraightAfterAHandlersDeath(t *testing.T) {
	s := newScene(t, Config{})
	s.post("a")
	for range 30 {
		handler := s.start("process")
		handler.Expect("a#1")
		handler.Kill()
		require.Equal(t, "a#2", describe(s.TryReceive(nil)))
		s.post("a")
	}
}
