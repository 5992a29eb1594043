//go:build killpoints

package sweep

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path"
	"runtime"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/waitq/waitq/internal/killpoint"
)

// This file is the child's side of a trial; child_test.go is the parent's.

const (
	childVariable = "WAITQ_SWEEP_CHILD"

	// pausePoint is a kill point too, so that a victim also dies between its calls.
	pausePoint killpoint.Name = "pause"
	// The points in every transaction.
	logged, committed, written killpoint.Name = "change/logged", "change/committed", "change/written"

	// maxVisits is how many visits of one step are swept.
	maxVisits = 3
)

// sleepPoints come just before a sleep.
var sleepPoints = []killpoint.Name{"wait/asleep", "wait/parked"}

// step is a point and, for one that every transaction passes, the calls that began the transaction.
type step struct {
	Point killpoint.Name
	Site  string
}

func stepAt(point killpoint.Name) step {
	if point != logged && point != committed && point != written {
		return step{Point: point}
	}
	const siteDepth = 2 // the transaction, and what it is for
	var callers [16]uintptr
	var site []string
	frames := runtime.CallersFrames(callers[:runtime.Callers(0, callers[:])])
	for f, more := frames.Next(); more && len(site) < siteDepth; f, more = frames.Next() {
		name := path.Base(f.Function)
		if pkg, _, _ := strings.Cut(name, "."); !slices.Contains([]string{"runtime", "sweep", "killpoint", "txn", "shm"}, pkg) &&
			!strings.HasSuffix(strings.ToLower(name), ".update") {
			site = append(site, fmt.Sprint(path.Base(f.File), ":", f.Line))
		}
	}
	return step{point, strings.Join(site, " from ")}
}

// visit is the Nth time that a child reaches a step.
type visit struct {
	step
	N int
}

func (v visit) String() string {
	return strings.TrimSuffix(fmt.Sprintf("%s #%d in %s", v.Point, v.N, v.Site), " in ")
}

// A signal is a message between a child and its parent.
type signal string

const (
	// From the parent, after a casting.
	resume  signal = "resume"  // leave the pause
	release signal = "release" // leave the trap

	// From the child.
	visited signal = "visited"
	trapped signal = "trapped"
	asleep  signal = "asleep"
	paused  signal = "paused"
	ended   signal = "ended"
)

type message struct {
	Signal signal
	Visit  visit
}

// casting is a child's first message.
type casting struct {
	Scenario, Path string
	Repairer       bool
	Trap           visit
}

// actor is a child's peer.
type actor struct {
	*peer
	trap  visit
	inbox map[signal]chan struct{}

	mu     sync.Mutex
	armed  bool
	visits map[step]int
}

// act never returns: the parent kills every child, or closes its input by dying.
func act() {
	in := json.NewDecoder(os.Stdin)
	var role casting
	if in.Decode(&role) != nil {
		os.Exit(0)
	}
	fail := reporter{func(err error) {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}}
	a := &actor{
		peer: &peer{reporter: fail, ctx: context.Background(), path: role.Path}, trap: role.Trap,
		inbox:  map[signal]chan struct{}{resume: make(chan struct{}, 1), release: make(chan struct{}, 1)},
		visits: map[step]int{},
	}
	killpoint.OnReach(a.reach)
	go a.perform(scenarios[slices.IndexFunc(scenarios, func(s scenario) bool { return s.name == role.Scenario })], role.Repairer)
	for m := (message{}); in.Decode(&m) == nil; {
		a.inbox[m.Signal] <- struct{}{}
	}
	os.Exit(0)
}

func (a *actor) perform(s scenario, repairer bool) {
	if !s.cold {
		a.open()
	}
	if !repairer {
		s.victim(a)
	} else if a.await(); s.repair != nil {
		s.repair(a.peer)
	}
	a.say(message{Signal: ended})
}

func (a *actor) say(m message) {
	_, _ = os.Stdout.Write(must(json.Marshal(m))) // without a parent, act exits
}

// pause waits until play calls [stage.resume] or [stage.finish].
func (a *actor) pause() {
	a.await()
	a.reach(pausePoint)
}

func (a *actor) await() {
	a.mu.Lock()
	if !a.armed {
		a.armed = true
		clear(a.visits)
	}
	a.mu.Unlock()
	a.say(message{Signal: paused})
	<-a.inbox[resume]
}

// offstage is a pause from which nothing is swept until the next. It is for a set-up that needs a survivor, or for clearing up.
func (a *actor) offstage() {
	a.mu.Lock()
	a.armed = false
	a.mu.Unlock()
	a.say(message{Signal: paused})
	<-a.inbox[resume]
}

// pauseAt makes the next call that reaches a point pause there.
func (a *actor) pauseAt(at killpoint.Name) {
	var once sync.Once
	killpoint.OnReach(func(point killpoint.Name) {
		if a.reach(point); point == at {
			once.Do(a.pause)
		}
	})
}

// reached says whether this child has passed a point, for a set-up that must go on until it has.
func (a *actor) reached(point killpoint.Name) bool { return a.timesAt(point) > 0 }

// timesAt counts this child's visits of a point. The first pause starts it again from zero.
func (a *actor) timesAt(point killpoint.Name) int {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.visits[step{Point: point}]
}

// cancelledAt returns a context that ends once this child has passed a point.
func (a *actor) cancelledAt(point killpoint.Name) context.Context {
	ctx, cancel := context.WithCancel(a.ctx)
	go func() {
		defer cancel()
		for !a.reached(point) {
			time.Sleep(100 * time.Microsecond)
		}
	}()
	return ctx
}

func (a *actor) reach(point killpoint.Name) {
	at := stepAt(point)
	a.mu.Lock()
	a.visits[at]++
	v, armed := visit{at, a.visits[at]}, a.armed
	a.mu.Unlock()
	switch {
	case !armed:
		return
	case v == a.trap:
		a.say(message{Signal: trapped})
		<-a.inbox[release]
	case v.N <= maxVisits:
		a.say(message{Signal: visited, Visit: v})
	}
	if slices.Contains(sleepPoints, point) {
		a.say(message{Signal: asleep})
	}
}
