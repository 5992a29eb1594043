package apitest

import (
	"context"
	"errors"
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/backstop"
	"github.com/waitq/waitq/internal/fence"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/testproc"
)

var errOwnerDied = errors.New("the lock's owner died")

var (
	// doCount adds N to the board's pair, a step for each hold of the lock.
	doCount = newAction("count", func(ctx context.Context, s *site, a args) error {
		for i := range a.N {
			if err := s.q.Lock(ctx); err != nil {
				return err
			}
			torn := s.Left != s.Right
			if s.Left++; i%128 == 0 {
				runtime.Gosched()
			}
			s.Right++
			s.q.Unlock()
			if torn {
				return errors.New("two peers held the lock")
			}
		}
		return nil
	})
	doHalfUpdate = newAction("half-update", func(ctx context.Context, s *site, _ args) error {
		err := s.q.Lock(ctx)
		s.Left++
		return err
	})
	// doRepair returns errOwnerDied if it had to.
	doRepair = newAction("repair", func(ctx context.Context, s *site, _ args) error {
		if err := s.q.Lock(ctx); err != nil {
			return err
		}
		defer s.q.Unlock()
		switch {
		case s.q.OwnerDied():
			s.Right = s.Left
			s.q.MarkConsistent()
			return errOwnerDied
		case s.Left != s.Right:
			return errors.New("the data is torn, and OwnerDied is false")
		}
		return nil
	})
	// doQueueUp records in Tests[ID] how many took the lock before it.
	doQueueUp = newAction("queue-up", func(ctx context.Context, s *site, a args) error {
		err := s.q.Lock(ctx)
		if err == nil {
			s.Tests[a.ID].Store(s.Tokens.Add(1) - 1)
			s.q.Unlock()
		}
		return err
	})
)

// contend has three agents of two goroutines each fight for the lock.
func contend(w *world, each int) {
	w.t.Helper()
	var calls []*call
	for _, p := range w.agents(3) {
		calls = append(calls, p.start(doCount, args{N: each}), p.start(doCount, args{N: each}))
	}
	allReturn(nil, calls...)
	require.NoError(w.t, w.q.Lock(w.ctx))
	defer w.q.Unlock()
	require.EqualValues(w.t, each*len(calls), w.Right)
}

func TestLockExcludes(t *testing.T) {
	everywhere(t, func(_ *testing.T, w *world) { contend(w, max(scaled(50_000), fence.Often)) })
}

func TestLockBelongsToThePeer(t *testing.T) {
	everywhere(t, func(t *testing.T, w *world) {
		p := w.agent()
		assert.Zero(t, w.q.Holder())
		p.do(doLock, args{})
		assert.Equal(t, p.id, w.q.Holder())
		assert.False(t, w.q.TryLock())
		assert.Equal(t, context.DeadlineExceeded, w.q.Lock(briefly(t)))
		again := w.locker(doLock, p)

		p.do(doUnlock, args{}) // on another goroutine than the one that locked
		again.returns(nil)
		p.do(doUnlock, args{})
		require.True(t, w.q.TryLock())
		assert.Equal(t, w.seg.Self(), w.q.Holder())
		assert.False(t, w.q.OwnerDied())
		w.q.Unlock()
	})
}

// lighten has p unlock so often that it stops fencing.
func lighten(w *world, p *agent) {
	w.t.Helper()
	p.do(doCount, args{N: fence.Often})
	w.eventually("Unlock drops its fence", func() bool {
		p.do(doCount, args{N: 1})
		return headOf(w.q).Light.Load() == layout.Yes
	})
}

func TestUnfencedUnlockWakesSleepersAndAnswersMarks(t *testing.T) {
	testproc.NeedMembarrier(t)
	testproc.Backstops(t, backstop.Light|backstop.SecondLook)
	betweenPeers(t, func(t *testing.T, w *world) { releasesAreHeard(t, w, w.agent(), w.agent()) })
}

func releasesAreHeard(t *testing.T, w *world, holder, other *agent) {
	lighten(w, holder)
	for range 20 {
		holder.do(doLock, args{})
		c := w.locker(doQueueUp, other)
		time.Sleep(2 * fence.Settle) // past its second look, which would hide a release that calls nobody
		holder.do(doUnlock, args{})
		c.returns(nil)
	}

	w.Tokens.Store(0)
	c := w.sleeper(other, exclusive)
	holder.do(doLock, args{})
	w.Tokens.Store(1)
	other.do(doWakeN, args{N: 1})
	require.Equal(t, 1, w.events(layout.EventMark))
	holder.do(doUnlock, args{})
	c.returns(nil)

	// Here the release races with the request to hear of it, and the last one has no successor to cover for it.
	for range scaled(300) {
		allReturn(nil, holder.start(doCount, args{N: 300}), other.start(doCount, args{N: 30}))
	}
}
