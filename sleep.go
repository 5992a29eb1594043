package waitq

import (
	"context"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
)

// sleep returns when one of waiters is roused, or the wait must end. It first spins for up to spin.
func sleep(b bound, waiters []*waiter, spin time.Duration) {
	first := waiters[0]
	q := first.queue
	if spin > 0 && q.stayAwake(spin, b, func() bool { return mustRise(b, waiters) }) {
		return
	}
	if len(waiters) == 1 {
		if thread := waitThreads.claim(first); thread != nil {
			first.sleepOnThread(b, thread)
			thread.vacate()
		} else {
			waitThreads.evict()
		}
	}
	if !mustRise(b, waiters) {
		park(b, waiters)
	}
}

func mustRise(b bound, waiters []*waiter) bool {
	for _, w := range waiters {
		if w.State.Load().Roused() || b.err(w.view.seg) != nil {
			return true
		}
	}
	return false
}

// sleepOnThread sleeps in the kernel on the entry's own word, which is the fastest way to be woken.
// It also returns if the thread is wanted for another waiter.
func (w *waiter) sleepOnThread(b bound, thread *threadSlot) {
	q := w.queue
	nap := nap{limit: q.seg.pace.nap, habit: &q.pacer.nap}
	nap.prepare()
	defer nap.end(true)
	word := shm.FutexWord(w.Entry.Entry)
	defer w.endSleep(w.beginSleep(b.ctx, word, 0))
	for !w.State.Load().Roused() {
		timeout := nap.timeout(b.wakeBy())
		bed := layout.OnBroadcast
		if timeout.raw || noWaitv.Load() {
			bed = layout.OnWord
		}
		// Broadcast is read first, so a waker that sees this bed changes it after this reading.
		broadcast := q.head.Broadcast.Load()
		state, ok := w.lieDown(bed)
		if !ok || b.err(q.seg) != nil || thread.wanted() {
			return
		}
		killpoint.At("wait/asleep")
		if bed == layout.OnWord {
			_ = futexWait(word, uint32(state), anySleeper, timeout) // the loop looks at what changed
		} else {
			futexWaitAny([]futexTarget{targetOf(word, uint32(state)), targetOf(&q.head.Broadcast, broadcast)}, timeout.until)
		}
	}
}

// beginSleep comes before sleeps in the kernel on word: the entry's own, or else Head.Turn with
// some turn bits. Until endSleep, both the end of ctx and Close will wake the thread.
func (w *waiter) beginSleep(ctx context.Context, word *atomic.Uint32, turn futexBits) (unwatch func() bool) {
	if ctx.Done() != nil {
		unwatch = context.AfterFunc(ctx, w.stir)
	}
	w.view.seg.sleepers.RLock()
	w.sleepOn(word, turn)
	return unwatch
}

func (w *waiter) endSleep(unwatch func() bool) {
	w.sleepOn(nil, 0)
	w.getUp()
	w.view.seg.sleepers.RUnlock()
	if unwatch != nil {
		unwatch()
	}
}

func (w *waiter) sleepOn(word *atomic.Uint32, turn futexBits) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.word, w.turn = word, turn
}

// lieDown says where the waiter will sleep, unless it is roused. It returns the new state.
// The waiter must then look at its bound: whatever ends that later will stir it.
func (w *waiter) lieDown(bed layout.State) (layout.State, bool) {
	for {
		old := w.State.Load()
		next := old&^(layout.Bed|layout.Stirred) | bed
		if old.Roused() || w.State.CompareAndSwap(old, next) {
			return next, !old.Roused()
		}
	}
}

func (w *waiter) getUp() { w.State.Clear(layout.Bed | layout.Stirred) }

// stir gets the waiter's thread out of the kernel, to look at its bound. It has to change the word,
// for a sleep that is about to begin. It may come late, when the entry is in another use.
// It trusts nothing shared, so that damage cannot hold up a cancellation or Close.
func (w *waiter) stir() {
	defer runtime.KeepAlive(w)
	w.mu.Lock()
	word, turn := w.word, w.turn
	w.mu.Unlock()
	if turn != 0 {
		callTurn(word, turn)
	} else if word != nil {
		w.State.Set(layout.Stirred)
		wakeWord(word, 1)
	}
}
