package precedence_test

import (
	"context"
	"errors"
	"path"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/precedence"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/internal/testproc/remote"
	"github.com/waitq/waitq/mailbox"
	"github.com/waitq/waitq/pipe"
	"github.com/waitq/waitq/shmsync"
	"github.com/waitq/waitq/timer"
)

func TestMain(m *testing.M) { testproc.Main(m) }

// stock is something that callers compete for. There is none at first.
type stock struct {
	add  func()
	wait func(context.Context) error
	try  func() bool
}

func (s stock) Wait(ctx context.Context) error { return s.wait(ctx) }

// handles is every kind of stock, and a pipe's two ends.
type handles struct {
	Completion, Message, Handling, Slot, Bytes, Room, Tick stock
	Queues                                                 queues

	r *pipe.Reader // of Room
	w *pipe.Writer
}

// queues is where the stocks are waited for.
type queues struct{ *waitq.Segment }

// Lock takes all their locks, as a wake does for a moment.
func (q queues) Lock(ctx context.Context) (err error) {
	for _, head := range []struct {
		kind, name string
		at         int
	}{
		{"completion", "completion", 0}, {"timer", "timer", 0},
		{"mailbox", "inbox", shape.MailboxReceiversAt}, {"mailbox", "outbox", shape.MailboxSendersAt},
		{"pipe", "in", shape.PipeReadersAt}, {"pipe", "out", shape.PipeWritersAt},
	} {
		mem := must(q.Lookup(head.kind, head.name))
		err = errors.Join(err, must(q.Bind(shm.As[waitq.Head](mem[head.at:]))).Lock(ctx))
	}
	return err
}

const pipeSize = 4096

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func errOf[T any](_ T, err error) error { return err }

// briefly makes a Try call of one that waits.
func briefly(wait func(context.Context) error) func() bool {
	return func() bool {
		ctx, cancel := context.WithTimeout(context.Background(), 5*time.Millisecond)
		defer cancel()
		return wait(ctx) == nil
	}
}

var role = remote.NewRole("peer", func(t require.TestingT, s *waitq.Segment) (h handles) {
	c := must(shmsync.OpenCompletion(s, "completion"))
	h.Completion = stock{c.Complete, c.Wait, c.TryWait}

	inbox := must(mailbox.Open(s, "inbox", mailbox.Config{}))
	h.Message = stock{
		func() { require.NoError(t, inbox.TrySend(nil)) },
		func(ctx context.Context) error { return errOf(inbox.Receive(ctx, nil)) },
		func() bool { return errOf(inbox.TryReceive(nil)) == nil },
	}
	h.Handling = h.Message
	h.Handling.wait = func(ctx context.Context) error {
		return inbox.Process(ctx, func(mailbox.Message) error { return nil })
	}

	outbox := must(mailbox.Open(s, "outbox", mailbox.Config{Capacity: 1}))
	h.Slot = stock{
		func() { must(outbox.TryReceive(nil)) },
		func(ctx context.Context) error { return outbox.Send(ctx, nil) },
		func() bool { return outbox.TrySend(nil) == nil },
	}

	r, w := must(pipe.OpenReader(s, "in")), must(pipe.OpenWriter(s, "in"))
	read := func(ctx context.Context) error { return errOf(r.ReadContext(ctx, make([]byte, 1))) }
	h.Bytes = stock{func() { must(w.Write([]byte{0})) }, read, briefly(read)}

	h.r, h.w = must(pipe.OpenReader(s, "out", pipe.WithCapacity(pipeSize))), must(pipe.OpenWriter(s, "out"))
	write := func(ctx context.Context) error { return errOf(h.w.WriteContext(ctx, make([]byte, pipeSize))) }
	h.Room = stock{func() { must(h.r.Read(make([]byte, pipeSize))) }, write, briefly(write)}

	ticker := must(timer.Open(s, "timer"))
	h.Tick = stock{
		func() { require.NoError(t, ticker.Set(0, 0)) },
		func(ctx context.Context) error { return errOf(ticker.Read(ctx)) },
		func() bool { return ticker.TryRead() > 0 },
	}
	h.Queues = queues{s}
	return h
})

type stage = remote.Stage[handles]

func newStage(t *testing.T) *stage {
	s := role.Stage(t)
	require.NoError(t, errors.Join(s.Own.Slot.wait(s.Ctx), s.Own.Room.wait(s.Ctx)))
	return s
}

// maxOvertakes leaves room for a busy machine. A waiter is usually overtaken once.
const maxOvertakes = 10

// eachClaim runs a test for each stock, with a late waiter that is stopped, and for which the only item has been left.
func eachClaim(t *testing.T, test func(t *testing.T, s *stage, own stock, late *remote.Peer)) {
	for name, of := range map[string]func(handles) stock{
		"Completion": func(h handles) stock { return h.Completion },
		"Message":    func(h handles) stock { return h.Message },
		"Handling":   func(h handles) stock { return h.Handling },
		"Slot":       func(h handles) stock { return h.Slot },
		"Bytes":      func(h handles) stock { return h.Bytes },
		"Room":       func(h handles) stock { return h.Room },
		"Tick":       func(h handles) stock { return h.Tick },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newStage(t)
			own, late := of(s.Own), s.Spawn()
			late.Block("%s.Wait", name)
			for overtakes := 0; ; overtakes++ {
				require.Less(t, overtakes, maxOvertakes, "the waiter starves")
				late.Stop()
				if own.add(); !own.try() {
					break
				}
				late.Continue()
				late.StillBlocked()
			}
			test(t, s, own, late)
		})
	}
}

func TestLateWaiterIsNotOvertakenForEver(t *testing.T) {
	eachClaim(t, func(t *testing.T, s *stage, own stock, late *remote.Peer) {
		if kind := path.Base(t.Name()); kind == "Completion" || kind == "Message" {
			own.add()
			require.True(t, own.try(), "only the last is left for it")
		}
		late.Continue()
		late.Expect(remote.OK)
		own.add()
		require.NoError(t, own.wait(s.Ctx))
	})
}

func TestStoppedClaimantLeavesNobodyAsleep(t *testing.T) {
	eachClaim(t, func(t *testing.T, s *stage, own stock, late *remote.Peer) {
		require.NoError(t, own.wait(s.Ctx))
		require.NoError(t, s.Ctx.Err(), "it slept until its deadline")
		late.Continue()
		late.StillBlocked()
		own.add()
		late.Expect(remote.OK)
	})
}

func TestClaimLapsesBehindAPeerStoppedInsideAWake(t *testing.T) {
	eachClaim(t, func(t *testing.T, s *stage, own stock, _ *remote.Peer) {
		holder := s.Spawn()
		holder.Do("Queues.Lock")
		holder.Stop()
		require.NoError(t, own.wait(s.Ctx))
		require.NoError(t, s.Ctx.Err(), "it slept until its deadline")
	})
}

func TestDeadClaimantLosesItsClaim(t *testing.T) {
	eachClaim(t, func(t *testing.T, s *stage, own stock, late *remote.Peer) {
		late.Kill()
		require.NoError(t, own.wait(s.Ctx))
		require.NoError(t, s.Ctx.Err(), "it slept until its deadline")
	})
}

func TestShortWritesDoNotStarveALongerOne(t *testing.T) {
	s := newStage(t)
	long := s.Spawn()
	long.Block("Room.Wait")
	short := briefly(func(ctx context.Context) error { return errOf(s.Own.w.WriteContext(ctx, []byte{0})) })
	unread, overtakes := pipeSize, 0
	// The reader is slow, and each byte of room that it makes is wanted by a short write.
	for refused := 0; refused < 3; {
		require.Less(t, overtakes, 100*maxOvertakes, "the long write starves")
		unread -= must(s.Own.r.Read(make([]byte, 1)))
		if short() {
			unread, overtakes = unread+1, overtakes+1
			long.StillBlocked()
		} else {
			refused++
		}
	}
	require.Equal(t, unread, must(s.Own.r.Read(make([]byte, unread))))
	long.Expect(remote.OK)
}

// The reader goes on only once the short writes have returned.
func TestClaimOnRoomLapsesWhileNothingIsRead(t *testing.T) {
	s := newStage(t)
	long := s.Spawn()
	long.Block("Room.Wait")
	const room = 100
	must(s.Own.r.Read(make([]byte, room)))
	for range room {
		time.Sleep(precedence.Hunger)
		require.NoError(t, errOf(s.Own.w.WriteContext(s.Ctx, []byte{0})))
	}
	must(s.Own.r.Read(make([]byte, pipeSize)))
	long.Expect(remote.OK)
}

// A wait that begins under a timed claim queues again when that time is up. Those ahead of it then must not give way to it.
func TestWaiterThatGoesToTheBackLeavesItsClaim(t *testing.T) {
	testproc.Eventually(t, "a round in which another waiter comes in time", func() bool {
		s := newStage(t)
		shared := shm.As[shape.Completion](must(s.Lookup("completion", "completion")))
		q, claim, first, second := must(s.Bind(&shared.Head)), &shared.Claim, s.Spawn(), s.Spawn()
		until := clock.Now().Add(200 * time.Millisecond)
		claim.Peer.Store(s.Self())
		claim.Until.Store(int64(until))
		claim.Since.Store(1)
		first.Block("Completion.Wait")
		claim.Since.Store(0)
		testproc.Eventually(t, "the first claims", func() bool { q.WakeAll(); return claim.Stands() })
		before := clock.Now()
		second.Block("Completion.Wait")
		if clock.Now() >= until {
			return false
		}
		testproc.Eventually(t, "the first goes to the back", func() bool {
			waiters := q.Waiters()
			return len(waiters) == 2 && waiters[0].Peer == second.ID
		})
		since := clock.Time(claim.Since.Load())
		require.True(t, since == 0 || since > before, "the waiter at the front would give way")
		return true
	})
}

// The bubble ends only once the reminder's goroutine has.
func TestNoOfferOutlivesTheLastWaiter(t *testing.T) {
	s := must(waitq.Anonymous())
	defer s.Close()
	shared := must(shape.Open[shape.Completion](shape.Object{Segment: s, Kind: shape.KindCompletion, Name: "c"}, nil))
	var line precedence.Line
	var offers atomic.Int32
	require.NoError(t, line.Bind(s, precedence.Stock{Head: &shared.Head, Claim: &shared.Claim, Offer: func() { offers.Add(1) }}))
	shared.Claim.Peer.Store(s.Self())
	shared.Claim.Since.Store(1)
	line.Prolong()
	testproc.InBubble(t, func(t *testing.T) {
		require.NoError(t, line.Await(t.Context(), waitq.WaitOption{}, line.GivesWay))
		require.EqualValues(t, 1, offers.Load())
	})()
	require.EqualValues(t, 1, offers.Load())
}
