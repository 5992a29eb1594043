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
	s := sweeper{interrupt: interrupt, nursery: newNursery(), dealt: map[blow]int{}, tried: map[pairing]bool{}, stops: map[pairing]bool{}}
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
			if !s.ever(f, p.name) {
				t.Errorf("%s: no process was %s at %s", p.place, f, p.name)
			}
		}
	}
	t.Logf("%d kill points were required", len(points))
}

type blow struct {
	fate fate
	at   step
}

// pairing is a repairer's death at one step after a victim's at a point.
type pairing struct {
	victim   killpoint.Name
	repairer step
	scenario string // if that tells more than the victim's point does
}

var (
	// routine is the protocols that any repairer runs, however far the victim had got.
	routine = []string{"watch", "retire", "rouse", "bell", "join", "lock", "ticket", "roll", "block", "alloc"}
	// bookkeeping is those that any opening runs, and the settling of any death.
	bookkeeping = []string{"change", "heap", "desk", "opening"}
	// endings is the others that let objects and keys end.
	endings = []string{"record", "delete", "annex", "seal", "cull", "chore", "key"}
)

// ends says whether a point is in one of those two lists.
func ends(point killpoint.Name) bool {
	return slices.Contains(bookkeeping, protocol(point)) || slices.Contains(endings, protocol(point))
}

func protocol(point killpoint.Name) string {
	name, _, _ := strings.Cut(string(point), "/")
	return name
}

// incidental says whether a point is on the way to what a scenario is about, so that one trial of each step will do.
// A transaction is written out in the same way whatever it is for.
func incidental(s scenario, point killpoint.Name) bool {
	if s.books {
		return protocol(point) == "change" && point != logged && point != committed
	}
	return slices.Contains(bookkeeping, protocol(point))
}

// writesLate says whether a repairer that is stopped at a point has writes to come in memory that others may free.
func writesLate(point killpoint.Name) bool {
	return slices.Contains(points(committed, "change/helping", "retire/counted"), point) ||
		slices.Contains([]string{"tidy", "edit", "unlink", "purge"}, protocol(point))
}

// pairOf gives the same pairing to trials that are much alike.
func pairOf(s scenario, victim killpoint.Name, repairer step) pairing {
	switch {
	case incidental(s, repairer.Point) || repairer.Point == logged:
		return pairing{repairer: repairer}
	case repairer.Point == committed:
		return pairing{repairer: repairer, scenario: s.name}
	case s.books && !ends(repairer.Point):
		return pairing{repairer: repairer, scenario: "any about the books"}
	case slices.Contains(routine, protocol(repairer.Point)) || s.books && (!ends(victim) || slices.Contains(bookkeeping, protocol(repairer.Point))):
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
	tried     map[pairing]bool // with the repairer killed
	stops     map[pairing]bool // and stopped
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
		s.dealt[blow{last.fate, last.at.step}]++
		s.dealt[blow{last.fate, step{Point: last.at.Point}}]++
	}
	return result
}

func (s *sweeper) sweep(t *testing.T, one scenario) {
	before := s.trials
	trace := s.run(t, trial{scenario: one}).trace
	require.NotEmpty(t, trace, "the victim never paused")
	for _, point := range one.reaches {
		require.True(t, slices.ContainsFunc(trace, func(v visit) bool { return v.Point == point }), "%s is not in %v", point, trace)
	}
	protocols := map[string]int{} // after which a repairer has been swept
	for _, at := range trace {
		passing := incidental(one, at.Point) && !*every
		if len(one.only) > 0 && !slices.Contains(one.only, at.Point) || passing && s.dealt[blow{killed, at.step}] > 0 && s.dealt[blow{stopped, at.step}] > 0 {
			continue
		}
		if one.books && at.N > 1 && !ends(at.Point) && at.Point != pausePoint && !*every {
			continue
		}
		death := doom{killed, at}
		if wanted(at.Point) {
			s.run(t, trial{scenario: one, victimDoom: death})
		}
		// A later visit of a step is much like the first, but each pause is another place in the script.
		novel := at.Point == pausePoint || *every
		if at.N > 1 && !novel {
			continue
		}
		if wanted(at.Point) {
			s.run(t, trial{scenario: one, victimDoom: doom{stopped, at}})
		}
		if wanted(at.Point) && (novel || !s.ever(stoppedToDie, at.Point)) {
			s.run(t, trial{scenario: one, victimDoom: doom{stoppedToDie, at}})
		}
		if one.slow && !*every {
			continue
		}
		// Before its commit a transaction leaves nothing more to repair than the last one did.
		if !passing && at.Point != logged && (!one.books || ends(at.Point) || protocols[protocol(at.Point)] == 0) || novel {
			protocols[protocol(at.Point)]++
			s.sweepRepairer(t, one, death)
		}
	}
	t.Logf("%d visits of kill points, %d trials", len(trace), s.trials-before)
}

// ever says whether a child has met a fate at a point, in any transaction.
func (s *sweeper) ever(f fate, point killpoint.Name) bool {
	return s.dealt[blow{f, step{Point: point}}] > 0
}

func (s *sweeper) sweepRepairer(t *testing.T, one scenario, death doom) {
	for _, at := range s.run(t, trial{scenario: one, victimDoom: death, repairerDoom: &doom{}}).trace {
		if !wanted(at.Point) && !wanted(death.at.Point) || at.N > 1 && !*every {
			continue
		}
		pair := pairOf(one, death.at.Point, at.step)
		if !s.tried[pair] || *every {
			s.tried[pair] = s.run(t, trial{scenario: one, victimDoom: death, repairerDoom: &doom{killed, at}}).met
		}
		// Each of these scenarios frees something else under a stopped repairer.
		stop := pairing{repairer: at.step, scenario: one.name}
		if s.dealt[blow{stopped, at.step}] == 0 || one.books && writesLate(at.Point) && !s.stops[stop] || *every {
			s.stops[stop] = s.run(t, trial{scenario: one, victimDoom: death, repairerDoom: &doom{stopped, at}}).met
		}
	}
}
