//go:build killpoints

package sweep

import (
	"context"
	"fmt"
	"runtime"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/killpoint"
)

// A scenario is a script that must end well wherever its victim dies. Each file registers some:
//
//	var _ = register(scenario{name: "wake", victim: ..., play: ..., repair: ..., probe: ...})
//
// Its functions simply block: the trial fails, with every peer's state, if they take too long.
// Their peers and the stage are require.TestingTs.
type scenario struct {
	name string

	// victim runs in a child. It sets itself up, and is swept from its first call of pause on. When
	// it returns, its process stays alive and idle, so that no death makes up for a lost wake-up.
	victim func(v *actor)

	// play runs in the test's process, once the victim has first paused. It starts
	// survivors, moves the victim on, and requires the right outcome whether or not that died.
	play func(s *stage)

	// repair, which may be nil, runs in a second child once that has retired the victim. It makes the
	// calls that recover the victim's work, and may die in them. It must leave play's outcome as it was.
	repair func(p *peer)

	// probe, which may be nil, runs in a new peer while a child is stopped, and must return. Its blocking calls
	// take ctx, which expires in a moment; see [peer.inTime]. It too must leave play's outcome as it was.
	probe func(ctx context.Context, p *peer)

	// verdict, which may be nil, runs last, when no child or probe is at work and every death has been settled.
	verdict func(s *stage)

	// books says that the scenario is about the heap and the directory. Others pass
	// through those too, and are swept there only at steps that no earlier one has had.
	books bool

	// reaches is points that an undisturbed victim must pass, to show that the set-up leads where it should.
	reaches []killpoint.Name

	// only, unless it is empty, is the victim's points that are swept, for a script that is slow.
	only []killpoint.Name

	// slow says that no repairer is swept but with -every, for a script whose repairs a quicker one has too.
	slow bool

	// sealed says that the segment starts as a copy of [sealedSegment].
	sealed bool

	// cold says that the children's peers are not open to begin with, nor is the segment created.
	cold bool
}

var scenarios []scenario

func register(s scenario) bool {
	scenarios = append(scenarios, s)
	return true
}

// reporter is a require.TestingT for any goroutine, in the test's process or a child.
type reporter struct{ report func(error) }

func (r reporter) Errorf(format string, args ...any) { r.report(fmt.Errorf(format, args...)) }

func (reporter) FailNow() { runtime.Goexit() }

// peer is an open segment. It never spins, so its waits go straight to sleep.
type peer struct {
	*waitq.Segment
	reporter
	ctx  context.Context // ends only with the trial
	path string

	kept      []func()       // for [stage.letGo]
	stoppedAt killpoint.Name // in a probe, where the child is
}

// open is called by a scenario only if it is cold.
func (p *peer) open() { p.Segment = p.another().Segment }

// another opens one more peer, which the caller must close.
func (p *peer) another(opts ...waitq.Option) *peer {
	s := must(waitq.Open(p.path, append(opts, waitq.WithSpin(0))...))
	return &peer{Segment: s, reporter: p.reporter, ctx: p.ctx, path: p.path}
}

// inTime requires that a probe's call succeeded or met its deadline, and says whether it succeeded.
func (p *peer) inTime(err error) bool {
	if err != nil {
		require.ErrorIs(p, err, context.DeadlineExceeded)
	}
	return err == nil
}

// must fails the trial if err is not nil.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// guard runs f, and reports its panic.
func (r reporter) guard(f func()) {
	defer func() {
		if cause := recover(); cause != nil {
			stack := make([]byte, 4<<10)
			r.Errorf("panic: %v\n%s", cause, stack[:runtime.Stack(stack, false)])
		}
	}()
	f()
}
