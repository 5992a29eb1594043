//go:build killpoints

package sweep

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/waitq/waitq/internal/killpoint"
)

// This file is the child's side of a trial; child_test.go is the parent's.

const (
	childVariable = "WAITQ_SWEEP_CHILD"

	// pausePoint is a kill point too, so that a victim also dies between its calls.
	pausePoint killpoint.Name = "pause"
	// maxVisits is how many visits of one point are swept.
	maxVisits = 3
)

// sleepPoints come just before a sleep.
var sleepPoints = []killpoint.Name{"wait/asleep", "wait/parked"}

// visit is the Nth time that a child reaches a point.
type visit struct {
	Point killpoint.Name
	N     int
}

func (v visit) String() string { return fmt.Sprintf("%s #%d", v.Point, v.N) }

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
	visits map[killpoint.Name]int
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
		visits: map[killpoint.Name]int{},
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

// reached says whether this child has passed a point, for a set-up that must go on until it has.
func (a *actor) reached(point killpoint.Name) bool { return a.timesAt(point) > 0 }

// timesAt counts this child's visits of a point. The first pause starts it again from zero.
func (a *actor) timesAt(point killpoint.Name) int {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.visits[point]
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
	a.mu.Lock()
	a.visits[point]++
	v, armed := visit{point, a.visits[point]}, a.armed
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
