package sleep

import "sync"

// hooks lets a loop sleep in the kernel without allocating, which context.AfterFunc does each time. A context that
// keeps coming back gets a goroutine, which stirs whoever has the peer's thread when that ends. It
// holds only the Done channel, since a caller may reuse the context itself.
type hooks struct {
	mu      sync.Mutex // guards the rest
	sleeper stirrer
	recent  [8]hook // the latest first
	closed  bool
}

type stirrer interface{ stir() }

// regular is how many sleeps show that a context is not just one request's.
const regular = 4

type hook struct {
	done   <-chan struct{}
	sleeps int
	stop   chan struct{} // ends its goroutine, if it has one
}

func (h hook) end() {
	if h.stop != nil {
		close(h.stop)
	}
}

// watches notes a sleep under a context, and says whether a goroutine is watching that. Only the holder of the thread may call it.
func (h *hooks) watches(s stirrer, done <-chan struct{}) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.closed {
		return false
	}
	h.sleeper = s
	i := 0
	for i < len(h.recent)-1 && h.recent[i].done != done {
		i++
	}
	found := h.recent[i]
	if found.done != done {
		found.end()
		found = hook{done: done}
	}
	if found.sleeps++; found.sleeps == regular {
		found.stop = make(chan struct{})
		go h.watch(done, found.stop)
	}
	copy(h.recent[1:], h.recent[:i])
	h.recent[0] = found
	return found.stop != nil
}

// watch stirs only once. A later sleeper looks at its context after it has lain down, and sees that it has ended.
func (h *hooks) watch(done, stop <-chan struct{}) {
	select {
	case <-done:
		h.mu.Lock()
		s := h.sleeper
		h.mu.Unlock()
		s.stir()
	case <-stop:
	}
}

func (h *hooks) close() {
	h.mu.Lock()
	defer h.mu.Unlock()
	for i := range h.recent {
		h.recent[i].end()
		h.recent[i] = hook{}
	}
	h.closed = true
}
