package apitest

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/mailbox"
	"github.com/waitq/waitq/pipe"
	"github.com/waitq/waitq/shmsync"
	"github.com/waitq/waitq/timer"
	"github.com/waitq/waitq/topic"
)

// This file is what every Open above the root has in common.

type noLocker struct{}

func (noLocker) Lock(context.Context) error { return nil }
func (noLocker) Unlock()                    {}

// primitives opens each as "p". Those that have a setting take it from n, and say how 2 differs from 3.
var primitives = map[string]struct {
	open    func(s *waitq.Segment, n int) error
	differs string
}{
	"mutex":      {open: func(s *waitq.Segment, _ int) error { return errorOf(shmsync.OpenMutex(s, "p")) }},
	"rwmutex":    {open: func(s *waitq.Segment, _ int) error { return errorOf(shmsync.OpenRWMutex(s, "p")) }},
	"cond":       {open: func(s *waitq.Segment, _ int) error { return errorOf(shmsync.OpenCond(s, "p", noLocker{})) }},
	"completion": {open: func(s *waitq.Segment, _ int) error { return errorOf(shmsync.OpenCompletion(s, "p")) }},
	"sleeptable": {open: func(s *waitq.Segment, _ int) error { return errorOf(shmsync.OpenSleepTable(s, "p")) }},
	"timer":      {open: func(s *waitq.Segment, _ int) error { return errorOf(timer.Open(s, "p")) }},
	"semaphore": {
		func(s *waitq.Segment, n int) error { return errorOf(shmsync.OpenSemaphore(s, "p", int64(n))) },
		"it has 2 permits, not 3",
	},
	"barrier": {
		func(s *waitq.Segment, n int) error { return errorOf(shmsync.OpenBarrier(s, "p", n)) },
		"it has 2 parties, not 3",
	},
	"reader": {
		func(s *waitq.Segment, n int) error {
			return errorOf(pipe.OpenReader(s, "p", pipe.WithCapacity(n*5000)))
		},
		"its capacity is 10000 bytes, not 15000",
	},
	"writer": {
		func(s *waitq.Segment, n int) error {
			return errorOf(pipe.OpenWriter(s, "p", pipe.WithCapacity(n*5000)))
		},
		"its capacity is 10000 bytes, not 15000",
	},
	"mailbox": {
		func(s *waitq.Segment, n int) error { return errorOf(mailbox.Open(s, "p", mailbox.Config{Capacity: n})) },
		"its Capacity is 2 messages, not 3",
	},
	"topic": {
		func(s *waitq.Segment, n int) error { return errorOf(topic.Open(s, "p", topic.Config{Bytes: n})) },
		"its Bytes is 2, not 3",
	},
}

func TestEachOpenOfAPrimitiveIsOneOpeningOrNone(t *testing.T) {
	for name, p := range primitives {
		t.Run(name, func(t *testing.T) {
			s := anonymous(t)
			queue(t, s, "p")
			require.ErrorIs(t, p.open(s, 2), waitq.ErrMismatch)
			s.Release("p")
			require.NoError(t, s.Delete("p"))

			require.NoError(t, errors.Join(p.open(s, 2), p.open(s, 2)))
			if p.differs != "" {
				err := p.open(s, 3)
				require.ErrorIs(t, err, waitq.ErrMismatch)
				assert.ErrorContains(t, err, p.differs)
				assert.ErrorContains(t, err, "waitq delete")
				require.ErrorIs(t, p.open(s, -1), fs.ErrInvalid)
			}
			s.Release("p")
			require.ErrorIs(t, s.Delete("p"), waitq.ErrInUse)
			s.Release("p")
			require.NoError(t, s.Delete("p"))
			require.NoError(t, p.open(s, 3))
		})
	}
}

func TestEveryPackageNamesASegmentAlike(t *testing.T) {
	inherit := func(s *waitq.Segment) *waitq.Segment {
		f, err := s.File()
		require.NoError(t, err)
		defer f.Close()
		heir, err := waitq.FromFile(f)
		require.NoError(t, err)
		t.Cleanup(func() { require.NoError(t, heir.Close()) })
		return heir
	}
	name, path := fmt.Sprint("test-label-", os.Getpid()), testproc.SegmentPath(t)
	named := open(t, name)
	defer waitq.Remove(name)
	for s, want := range map[*waitq.Segment]string{
		named: fmt.Sprintf("segment %q", name), open(t, path): fmt.Sprintf("segment %q", path), anonymous(t): "anonymous segment",
		inherit(open(t, testproc.SegmentPath(t))): "", inherit(anonymous(t)): "",
	} {
		label, _, found := strings.Cut(errorOf(s.Lookup("kind", "absent")).Error(), `object "absent"`)
		require.True(t, found)
		if want != "" {
			assert.Equal(t, "waitq: "+want+": ", label)
		}
		assert.ErrorContains(t, primitives["semaphore"].open(s, -1), label+`semaphore "p": `)
		assert.ErrorContains(t, primitives["reader"].open(s, -1), label+`pipe "p": `)
		assert.ErrorContains(t, primitives["mailbox"].open(s, -1), label+`mailbox "p": `)
		assert.ErrorContains(t, primitives["topic"].open(s, -1), label+`topic "p": `)
		clock, err := timer.Open(s, "t")
		require.NoError(t, err)
		assert.ErrorContains(t, clock.Set(0, -1), label+`timer "t": `)
		lock, err := shmsync.OpenRWMutex(s, "m")
		require.NoError(t, err)
		assert.PanicsWithValue(t, label+`rwmutex "m": Unlock by a peer that does not hold the write lock`, lock.Unlock)
	}
}

func TestTemporaryPipeAndMailboxGoWithTheirLastClose(t *testing.T) {
	s, err := waitq.Anonymous(waitq.Temporary())
	require.NoError(t, err)
	defer s.Close()
	r, readerErr := pipe.OpenReader(s, "pipe")
	w, writerErr := pipe.OpenWriter(s, "pipe")
	m, err := mailbox.Open(s, "box", mailbox.Config{})
	require.NoError(t, errors.Join(readerErr, writerErr, err, w.Close(), m.Send(t.Context(), nil)))
	require.NoError(t, m.Process(t.Context(), func(mailbox.Message) error {
		defer func() { assert.Len(t, s.Objects(), 2) }()
		return m.Close()
	}))
	assert.Len(t, s.Objects(), 1)
	require.NoError(t, r.Close())
	assert.Empty(t, s.Objects())
}

func TestTemporaryTopicGoesWithItsLastCloseThoughItHasSubscribers(t *testing.T) {
	s, err := waitq.Anonymous(waitq.Temporary())
	require.NoError(t, err)
	defer s.Close()
	news, err := topic.Open(s, "news", topic.Config{Bytes: 4096})
	require.NoError(t, err)
	sub, err := news.Subscribe()
	require.NoError(t, errors.Join(err, errorOf(news.Subscribe(topic.Lossy())), news.TryPublish(nil)))
	require.NoError(t, sub.Process(t.Context(), func(topic.Message) error {
		defer func() { assert.Len(t, s.Objects(), 1) }()
		return news.Close()
	}))
	assert.Empty(t, s.Objects())
}
