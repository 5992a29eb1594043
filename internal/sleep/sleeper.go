package sleep

import (
	"context"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/futex"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/peer"
	"github.com/waitq/waitq/internal/shm"
)

// Sleeper is one of this peer's entries, with its private side. [layout.State] has the table of its states.
type Sleeper struct {
	arena.Entry
	view    *peer.View
	beds    *beds
	ordinal int // of its block

	inKernel atomic.Bool
	ready    chan struct{} // made when it first parks

	mu       sync.Mutex      // guards the rest, and is held while sending
	listener chan<- struct{} // where the bell reports a change
	due      func() bool     // if not nil, says whether to report it
}

// Update changes the entry's state, and returns the old one.
func (s *Sleeper) Update(change func(layout.State) layout.State) layout.State {
	for {
		old := s.State.Load()
		if next := change(old); next == old || s.State.CompareAndSwap(old, next) {
			return old
		}
	}
}

// MustRise says whether one of sleepers is roused, or their wait must end.
func MustRise(b Bound, sleepers ...*Sleeper) bool {
	for _, s := range sleepers {
		if s.State.Load().Roused() || b.Err(s.view.Peer) != nil {
			return true
		}
	}
	return false
}

// LieDown says where the sleeper will sleep, unless it is roused. It returns the new state.
// The sleeper must then look at its bound: whatever ends that later will stir it.
func (s *Sleeper) LieDown(bed layout.State) (state layout.State) {
	s.Update(func(old layout.State) layout.State {
		if state = old; !old.Roused() {
			state = old&^(layout.Bed|layout.Stirred) | bed
		}
		return state
	})
	return state
}

func (s *Sleeper) getUp() { s.State.Clear(layout.Bed | layout.Stirred) }

// OnThread calls sleep if the policy lets s sleep in the kernel on its own word, and says whether it did.
// Meanwhile both the end of ctx and Close will stir it.
func (s *Sleeper) OnThread(ctx context.Context, sleep func()) bool {
	if !s.beds.takeThread() {
		return false
	}
	defer s.beds.threads.Add(-1)
	first, second := parts(ctx)
	defer s.hook(first)()
	defer s.hook(second)()
	s.view.Sleepers.RLock()
	defer s.view.Sleepers.RUnlock()
	s.inKernel.Store(true)
	sleep()
	s.inKernel.Store(false)
	s.getUp()
	return true
}

// hook has the end of ctx stir s, which has taken a thread, at least until unhook is called.
func (s *Sleeper) hook(ctx context.Context) (unhook func() bool) {
	done, none := ctx.Done(), func() bool { return false }
	if done == nil {
		return none
	}
	// In a bubble several have threads, and a goroutine must not outlast the test.
	if !clock.Bubbled() && s.beds.hooks.watches(s, done) {
		return none
	}
	return context.AfterFunc(ctx, s.stir)
}

// stir gets the sleeper's thread out of the kernel, to look at its bound. It has to change the word,
// for a sleep that is about to begin. It may come late, when the entry is in another use.
// It trusts nothing shared, so that damage cannot hold up a cancellation or Close.
func (s *Sleeper) stir() {
	s.view.BeginVisit()
	if s.inKernel.Load() {
		s.State.Set(layout.Stirred)
		futex.Wake(shm.FutexWord(s.Entry.Entry), 1)
	}
	s.view.EndVisit()
	runtime.KeepAlive(s)
}

// Listen has the bell send on ch when it is rung for s, provided that due is nil or
// returns true. Once it returns, nothing more goes to the old channel.
func (s *Sleeper) Listen(ch chan<- struct{}, due func() bool) {
	s.beds.answer()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.listener, s.due = ch, due
}

func (s *Sleeper) signal() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.due == nil || s.due() {
		select {
		case s.listener <- struct{}{}:
		default:
		}
	}
}

// Park waits in Go's scheduler until [MustRise].
func Park(b Bound, sleepers ...*Sleeper) {
	first := sleepers[0]
	if first.ready == nil {
		first.ready = make(chan struct{}, 1)
	}
	for _, s := range sleepers {
		s.Listen(first.ready, nil)
		s.LieDown(layout.OnBell)
	}
	killpoint.At("wait/parked")
	first.beds.parked.Add(1)
	for !MustRise(b, sleepers...) {
		_ = b.Receive(first.ready) // the loop looks at why
	}
	first.beds.parked.Add(-1)
	for _, s := range sleepers {
		s.getUp()
		s.Listen(nil, nil)
	}
}
