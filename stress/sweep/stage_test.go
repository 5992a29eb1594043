//go:build killpoints

package sweep

import (
	"context"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/stress/internal/inspect"
)

// stage is one trial, as a scenario's play sees it.
type stage struct {
	reporter
	ctx  context.Context // ends only with the trial
	path string

	undisturbed bool // no child has a trap

	victim, repairer *child
	dead             atomic.Bool // the victim is, and any repairer has had its turn
	running          sync.WaitGroup

	mu        sync.Mutex
	survivors []*survivor
	view      *inspect.Segment
}

// survivor is a peer in the test's process.
type survivor struct {
	*peer
	stage *stage
	calls atomic.Int32 // started, and not returned
}

// join opens a survivor.
func (s *stage) join() *survivor {
	p := &survivor{peer: &peer{reporter: s.reporter, ctx: s.ctx, path: s.path}, stage: s}
	p.open()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.survivors = append(s.survivors, p)
	return p
}

// joined returns the survivors so far, those of probes included.
func (s *stage) joined() []*survivor {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.survivors
}

// resume lets the victim leave its next pause. It returns when the victim is asleep, paused again, finished or dead.
func (s *stage) resume() {
	if s.arrive(); s.victim.now().paused && !s.died() {
		s.victim.resume()
		s.until(func() bool { return s.victim.now().slept && !s.victim.now().killed || s.resting() })
	}
}

// arrive waits until the victim is paused, finished or dead.
func (s *stage) arrive() { s.until(s.resting) }

// finish lets the victim through all its pauses, and waits until it is finished or dead.
func (s *stage) finish() {
	for s.arrive(); !s.died() && !s.victim.now().ended; s.arrive() {
		s.resume()
	}
}

// died says whether the victim has been killed. It is final only after finish.
func (s *stage) died() bool { return s.dead.Load() }

func (s *stage) resting() bool {
	now := s.victim.now()
	return s.died() || !now.killed && (now.paused || now.ended)
}

// until waits for cond, which must only look: a call that wakes anyone could hide a lost wake-up.
func (s *stage) until(cond func() bool) {
	for tries := 0; ; tries++ {
		next := changed.subscribe()
		if cond() {
			return
		}
		if tries < 20 {
			runtime.Gosched()
			continue
		}
		select {
		case <-next:
		case <-time.After(100 * time.Microsecond):
		case <-s.ctx.Done():
			s.FailNow()
		}
	}
}

// inspect returns a view of the segment, which must exist by now.
func (s *stage) inspect() *inspect.Segment {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.view == nil {
		s.view = must(inspect.Open(s.path))
	}
	return s.view
}

// spawn runs f on a goroutine that the trial waits for.
func (s *stage) spawn(f func()) {
	s.running.Go(func() {
		defer changed.announce()
		s.guard(f)
	})
}

// call is a survivor's blocking call.
type call struct {
	stage    *stage
	returned atomic.Bool
	err      error
}

// start runs f on a new goroutine, and returns once that has returned or is asleep in the segment. Only one
// goroutine of a peer sleeps there for a queue's lock, so give each such call its own survivor.
func (p *survivor) start(f func() error) *call {
	c := &call{stage: p.stage}
	p.calls.Add(1)
	p.stage.spawn(func() {
		c.err = f()
		p.calls.Add(-1)
		c.returned.Store(true)
	})
	p.stage.until(func() bool { return c.done() || must(p.stage.inspect().Sleepers(p.Self())) >= int(p.calls.Load()) })
	return c
}

func (c *call) done() bool { return c.returned.Load() }

// result waits for the call to return.
func (c *call) result() error {
	c.stage.until(c.done)
	return c.err
}

// succeed waits for each call, and requires that it returned nil.
func (s *stage) succeed(calls ...*call) {
	for _, c := range calls {
		require.NoError(s, c.result())
	}
}
