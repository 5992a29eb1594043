package apitest

import (
	"context"
	"errors"
	"flag"
	"io"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/internal/testproc/specimen"
	"github.com/waitq/waitq/mailbox"
	"github.com/waitq/waitq/pipe"
	"github.com/waitq/waitq/shmsync"
	"github.com/waitq/waitq/timer"
)

// fixtureV1 is a segment of format 1, copied while its one peer was using every kind
// of object. Every later release must pass TestFixtureOpensWhole with the file unchanged.
const fixtureV1 = "testdata/format1.segment.gz"

var newFixture = flag.String("new-fixture", "", "save an unsealed fixture in this new `file`")

const century = 100 * 365 * 24 * time.Hour

type fixtureVar struct {
	Head    waitq.Head
	Count   atomic.Int64
	Ratio   float64
	Letters [3]byte
}

// fixture is a handle on each object.
type fixture struct {
	variable             *fixtureVar
	raw                  []byte
	queue, bound         *waitq.Queue
	mutex                *shmsync.Mutex
	read, written        *shmsync.RWMutex
	cond                 *shmsync.Cond
	table                *shmsync.SleepTable
	semaphore            *shmsync.Semaphore
	twice, forAll        *shmsync.Completion
	barrier              *shmsync.Barrier
	timer                *timer.Timer
	reader               *pipe.Reader
	mailbox, stoppedMail *mailbox.Mailbox
}

// openFixture opens the objects. Zero sizes stand for those that are stored.
func openFixture(t require.TestingT, seg *waitq.Segment, box mailbox.Config, pipeOpts ...pipe.Option) (f fixture) {
	var errs [16]error
	f.variable, errs[0] = waitq.Var[fixtureVar](seg, "variable")
	require.NoError(t, errs[0])
	f.bound, errs[1] = seg.Bind(&f.variable.Head)
	f.raw, errs[2] = seg.Object("a user's kind", "raw ☃", 5, nil)
	f.queue, errs[3] = seg.Queue("queue")
	f.mutex, errs[4] = shmsync.OpenMutex(seg, "mutex")
	f.read, errs[5] = shmsync.OpenRWMutex(seg, "read")
	f.written, errs[6] = shmsync.OpenRWMutex(seg, "written")
	f.cond, errs[7] = shmsync.OpenCond(seg, "cond", f.mutex)
	f.table, errs[8] = shmsync.OpenSleepTable(seg, "table")
	f.semaphore, errs[9] = shmsync.OpenSemaphore(seg, "semaphore", 7)
	f.twice, errs[10] = shmsync.OpenCompletion(seg, "twice")
	f.forAll, errs[11] = shmsync.OpenCompletion(seg, "for all")
	f.barrier, errs[12] = shmsync.OpenBarrier(seg, "barrier", 2)
	f.timer, errs[13] = timer.Open(seg, "timer")
	f.reader, errs[14] = pipe.OpenReader(seg, "pipe", pipeOpts...)
	f.mailbox, errs[15] = mailbox.Open(seg, "mailbox", box)
	require.NoError(t, errors.Join(errs[:]...))
	f.stoppedMail, errs[0] = mailbox.Open(seg, "stopped", box)
	require.NoError(t, errs[0])
	return f
}

// fillFixture makes the objects, and leaves the peer holding all that it can but a message.
func fillFixture(ctx context.Context, t require.TestingT, seg *waitq.Segment) fixture {
	f := openFixture(t, seg, mailbox.Config{Capacity: 4, MaxSize: 16}, pipe.WithCapacity(4096))
	f.variable.Count.Store(-42)
	f.variable.Ratio, f.variable.Letters = 0.25, [3]byte{'a', 'b', 'c'}
	copy(f.raw, "bytes")
	f.twice.Complete()
	f.twice.Complete()
	f.forAll.CompleteAll()
	writer, err := pipe.OpenWriter(seg, "pipe")
	require.NoError(t, err)
	_, err = writer.Write([]byte("unread text"))
	require.NoError(t, errors.Join(err, writer.Close(),
		f.queue.NewEntry().Add(ctx), f.bound.NewEntry(waitq.Exclusive()).Add(ctx), f.queue.Lock(ctx),
		f.mutex.Lock(ctx), f.read.RLock(ctx), f.written.Lock(ctx), f.semaphore.Acquire(ctx, 3), f.barrier.Join(),
		f.timer.Set(century, time.Hour), f.stoppedMail.Send(ctx, []byte("last")),
		f.mailbox.Send(ctx, []byte("in hand")), f.mailbox.Send(ctx, []byte("second")), f.mailbox.Send(ctx, nil)))
	f.stoppedMail.Stop()
	return f
}

// saveFixture must run alone, since it changes os.Args, which the segment records.
func saveFixture(t *testing.T, to string) {
	os.Args = []string{"fixture"}
	ctx, path := testproc.Context(t), testproc.SegmentPath(t)
	f := fillFixture(ctx, t, open(t, path, waitq.WithMaxSize(4<<20)))
	require.NoError(t, f.mailbox.Process(ctx, func(mailbox.Message) error {
		specimen.Image(readFile(t, path)).Pack(t, to)
		return nil
	}))
}

func TestFixtureOpensWhole(t *testing.T) {
	if *newFixture != "" {
		saveFixture(t, *newFixture)
	}
	path := testproc.SegmentPath(t)
	require.NoError(t, os.WriteFile(path, specimen.Unpack(t, fixtureV1), 0o600))
	seg := open(t, path, waitq.NoCreate())
	require.Len(t, seg.Objects(), 16)
	requireFixtureRecovered(t, seg)
}

// requireFixtureRecovered is for the first peer after the death of the one that filled the fixture.
func requireFixtureRecovered(t *testing.T, seg *waitq.Segment) {
	ctx, objects := testproc.Context(t), seg.Objects()
	f := openFixture(t, seg, mailbox.Config{})
	require.Equal(t, objects, seg.Objects(), "an object was not found, and was made anew")
	assert.Len(t, seg.Peers(), 1)

	assert.EqualValues(t, -42, f.variable.Count.Load())
	assert.Equal(t, 0.25, f.variable.Ratio)
	assert.Equal(t, "abc", string(f.variable.Letters[:]))
	assert.Equal(t, "bytes", string(f.raw))

	// The writer counts as dead, so what it held has come back.
	assert.Zero(t, f.queue.Len()+f.bound.Len())
	assert.True(t, f.queue.TryLock() && f.queue.OwnerDied())
	assert.True(t, f.mutex.TryLock() && f.mutex.OwnerDied())
	assert.True(t, f.written.TryRLock() && f.written.OwnerDied())
	assert.True(t, f.read.TryLock() && !f.read.OwnerDied())
	assert.True(t, f.semaphore.TryAcquire(7))
	_, err := f.barrier.Wait(ctx)
	assert.ErrorIs(t, err, shmsync.ErrBroken)
	assert.ErrorIs(t, f.cond.Wait(briefly(t)), context.DeadlineExceeded)
	assert.ErrorIs(t, f.table.Sleep(briefly(t), 1, f.mutex), context.DeadlineExceeded)

	assert.Equal(t, []bool{true, true, false}, []bool{f.twice.TryWait(), f.twice.TryWait(), f.twice.TryWait()})
	assert.Equal(t, []bool{true, true}, []bool{f.forAll.TryWait(), f.forAll.TryWait()})
	next, every := f.timer.Get()
	assert.Greater(t, next, century/2)
	assert.Equal(t, time.Hour, every)

	text, err := io.ReadAll(f.reader)
	assert.NoError(t, err)
	assert.Equal(t, "unread text", string(text))

	for _, want := range []mailbox.Message{{Body: []byte("second"), Attempt: 1}, {Attempt: 1}, {Body: []byte("in hand"), Attempt: 2}} {
		got, err := f.mailbox.Receive(ctx, nil)
		require.NoError(t, err)
		assert.Equal(t, string(want.Body), string(got.Body))
		assert.Equal(t, want.Attempt, got.Attempt)
		assert.EqualValues(t, 1<<12, got.From)
	}
	assert.ErrorIs(t, f.mailbox.TrySend(make([]byte, 17)), mailbox.ErrTooLarge)
	last, err := f.stoppedMail.TryReceive(nil)
	require.NoError(t, err)
	assert.Equal(t, "last", string(last.Body))
	_, err = f.stoppedMail.TryReceive(nil)
	assert.ErrorIs(t, err, mailbox.ErrStopped)
	assert.NoError(t, seg.Check())
}
