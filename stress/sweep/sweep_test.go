//go:build killpoints

package sweep

import (
	"context"
	"flag"
	"os"
	ossignal "os/signal"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/backstop"
	"github.com/waitq/waitq/internal/killpoint"
)

var (
	prefixes = flag.String("points", "", "sweep only the points with one of these comma-separated `prefixes`")
	every    = flag.Bool("every", false, "also run the trials that are much like earlier ones")
	patience = flag.Duration("stall", 20*time.Second, "how long a trial may take before it is a stall")
)

func TestMain(m *testing.M) {
	backstop.Use(backstop.Light) // no timed look, and no script has a release race with its waiter
	if os.Getenv(childVariable) != "" {
		act()
	}
	// Each sleeper keeps a P until the runtime notices, which would add milliseconds to every step of a script.
	runtime.GOMAXPROCS(max(runtime.NumCPU(), 32))
	debug.SetGCPercent(1000) // each collection wakes all those Ps
	killpoint.OnReach(waitAtCurtain)
	os.Exit(m.Run())
}

func wanted(point killpoint.Name) bool {
	return slices.ContainsFunc(strings.Split(*prefixes, ","), func(prefix string) bool { return strings.HasPrefix(string(point), prefix) })
}

func TestSweep(t *testing.T) {
	points, err := findPoints("../..")
	require.NoError(t, err)
	points = slices.DeleteFunc(points, func(p point) bool { return !wanted(p.name) })
	require.NotEmpty(t, points, "-points %q matches no kill point", *prefixes)

	interrupt, stop := ossignal.NotifyContext(t.Context(), os.Interrupt) // so that the trial's files are removed
	defer stop()
	s := sweeper{interrupt: interrupt, nursery: newNursery(), dealt: map[blow]int{}, tried: map[pairing]bool{}}
	defer s.nursery.close()
	ran := 0
	for _, one := range scenarios {
		passed := t.Run(one.name, func(t *testing.T) {
			ran++
			s.sweep(t, one)
		})
		if !passed {
			return // a failed trial may have left survivors running
		}
	}
	require.NotZero(t, ran, "-run matches no scenario")
	t.Logf("%d trials in %d scenarios", s.trials, ran)
	if ran < len(scenarios) && *prefixes == "" {
		return
	}
	for _, p := range points {
		for _, f := range []fate{killed, stopped} {
			if s.dealt[blow{f, p.name}] == 0 {
				t.Errorf("%s: no process was %s at %s", p.place, f, p.name)
			}
		}
	}
	t.Logf("%d kill points were required", len(points))
}

type blow struct {
	fate  fate
	point killpoint.Name
}

// pairing is a repairer's death at one point after a victim's at another.
type pairing struct {
	victim, repairer killpoint.Name
	scenario         string // if the victim died in a pause, which is a different place in each
}

// routine is the protocols that any repairer runs, however far the victim had got.
var routine = []string{"watch", "retire", "rouse", "bell", "join", "lock", "ticket", "roll", "block", "alloc"}

func protocol(point killpoint.Name) string {
	name, _, _ := strings.Cut(string(point), "/")
	return name
}

// pairOf gives the same pairing to trials that are much alike.
func pairOf(s scenario, victim, repairer killpoint.Name) pairing {
	switch {
	case slices.Contains(routine, protocol(repairer)):
		return pairing{victim: killpoint.Name(protocol(victim)), repairer: repairer}
	case victim == pausePoint:
		return pairing{victim, repairer, s.name}
	}
	return pairing{victim: victim, repairer: repairer}
}

type sweeper struct {
	interrupt context.Context
	nursery   *nursery
	dealt     map[blow]int
	tried     map[pairing]bool
	trials    int
}

func (s *sweeper) run(t *testing.T, one trial) outcome {
	s.trials++
	result, err := one.run(s.interrupt, s.nursery)
	if err != nil {
		t.Fatalf("%v: %v", one, err)
	}
	last := one.victimDoom
	if one.repairerDoom != nil {
		last = *one.repairerDoom
	}
	if result.met {
		s.dealt[blow{last.fate, last.at.Point}]++
	}
	return result
}

func (s *sweeper) sweep(t *testing.T, one scenario) {
	before := s.trials
	trace := s.run(t, trial{scenario: one}).trace
	require.NotEmpty(t, trace, "the victim never paused")
	for _, at := range trace {
		death := doom{killed, at}
		if wanted(at.Point) {
			s.run(t, trial{scenario: one, victimDoom: death})
		}
		// A later visit of a point is much like the first, but each pause is another place in the script.
		novel := at.Point == pausePoint || *every
		if at.N > 1 && !novel {
			continue
		}
		if wanted(at.Point) {
			s.run(t, trial{scenario: one, victimDoom: doom{stopped, at}})
		}
		if wanted(at.Point) && (novel || s.dealt[blow{stoppedToDie, at.Point}] == 0) {
			s.run(t, trial{scenario: one, victimDoom: doom{stoppedToDie, at}})
		}
		s.sweepRepairer(t, one, death)
	}
	t.Logf("%d visits of kill points, %d trials", len(trace), s.trials-before)
}

func (s *sweeper) sweepRepairer(t *testing.T, one scenario, death doom) {
	for _, at := range s.run(t, trial{scenario: one, victimDoom: death, repairerDoom: &doom{}}).trace {
		if !wanted(at.Point) && !wanted(death.at.Point) || at.N > 1 && !*every {
			continue
		}
		pair := pairOf(one, death.at.Point, at.Point)
		if !s.tried[pair] || *every {
			s.tried[pair] = s.run(t, trial{scenario: one, victimDoom: death, repairerDoom: &doom{killed, at}}).met
		}
		if s.dealt[blow{stopped, at.Point}] == 0 || *every {
			s.run(t, trial{scenario: one, victimDoom: death, repairerDoom: &doom{stopped, at}})
		}
	}
}
