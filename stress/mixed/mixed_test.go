//go:build mixed

package mixed

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/stress/internal/inspect"
)

// A primitive is one of the worker's workloads.
type primitive struct {
	name    string
	tickets bool // its crowd waits for a lock, and not in a queue
	drains  bool // every step ends even if no other begins
	breaks  bool // a death or a deadline stops it until it is mended
	posts   bool // its producers never wait
}

var primitives = []primitive{
	{name: "queue", drains: true},
	{name: "lock", drains: true, tickets: true},
	{name: "mutex", drains: true, tickets: true},
	{name: "rwmutex", drains: true, tickets: true},
	{name: "semaphore", drains: true, tickets: true},
	{name: "cond", drains: true},
	{name: "sleeptable", drains: true},
	{name: "barrier", drains: true, breaks: true},
	{name: "completion", posts: true},
	{name: "timer"},
	{name: "pipe"},
	{name: "mailbox"},
}

// Workers 0 and 1 are of one build, and 2 and 3 of the other. Even ones produce, and odd ones consume.
// A pair's death leaves one build to recover alone from the other's, or one worker of each to wake the other.
var victims = [][]int{{0}, {1}, {2}, {3}, {0, 1}, {2, 3}, {0, 3}, {2, 1}}

func TestBuildsShareASegment(t *testing.T) {
	for release := range releases {
		t.Run(release, func(t *testing.T) { share(t, release) })
	}
}

func share(t *testing.T, release string) {
	released, current := buildBoth(t, release)
	for _, p := range primitives {
		for _, builds := range [][2]build{{released, current}, {current, released}} {
			t.Run(p.name+"/"+builds[0].name+"-creates", func(t *testing.T) {
				(&trial{primitive: p, t: t, builds: builds, path: testproc.SegmentPath(t)}).run()
			})
		}
	}
}

// trial is one primitive's life in one segment.
type trial struct {
	primitive
	t       *testing.T
	builds  [2]build // the first creates the segment and its objects
	path    string
	view    *inspect.Segment
	workers [4]*process
	killed  int
}

func (r *trial) run() {
	r.builds[0].start(r.t, "create", r.path, r.name, 0).finish()
	var err error
	r.view, err = inspect.Open(r.path)
	require.NoError(r.t, err)
	defer r.view.Close()
	defer r.dumpIfFailed()

	all := r.workers[:]
	r.hire(0, 1, 2, 3)
	for _, trapped := range []bool{true, false} {
		for _, doomed := range victims {
			r.round(doomed, trapped)
		}
	}
	tell("run", all...)
	tell("progress", all...)
	tell("pause", all...)
	for _, i := range rand.Perm(len(all)) {
		all[i].finish()
	}
	for _, b := range r.builds {
		b.start(r.t, "audit", r.path, r.name, r.killed).finish()
	}
}

func (r *trial) hire(indexes ...int) {
	for _, i := range indexes {
		r.workers[i] = r.builds[i/2].start(r.t, "work", r.path, r.name, i)
	}
	tell("check", r.workers[:]...)
}

// round kills workers, one of them trapped in the middle of a step or all at any instruction, and replaces them.
func (r *trial) round(doomed []int, trapped bool) {
	all := r.workers[:]
	var survivors []*process
	for i, p := range all {
		if !slices.Contains(doomed, i) {
			survivors = append(survivors, p)
		}
	}
	// A deadline would hide a lost wake-up, so only some rounds have them.
	if !trapped && !r.breaks && rand.N(2) == 0 {
		tell("hurry", all...)
	} else {
		tell("run", all...)
	}
	tell("progress", all...)
	if trapped {
		tell("trap", all[doomed[0]])
		r.awaitParked(survivors)
	}
	time.Sleep(rand.N(2 * time.Millisecond))
	if r.breaks {
		tell("pause", all...)
	} else if r.drains {
		tell("pause", survivors...) // no new call may help them recover
	}
	for _, i := range doomed {
		all[i].kill()
		r.killed++
	}
	if r.drains {
		tell("drain", survivors...)
	}
	if !r.breaks {
		tell("run", survivors...)
		tell("progress", survivors...)
	}
	tell("check", survivors...)
	r.hire(doomed...)
	if r.breaks {
		tell("mend", all[rand.N(len(all))])
	}
}

// awaitParked waits until each build among workers has parked a waiter.
func (r *trial) awaitParked(workers []*process) {
	for _, b := range r.builds {
		own := slices.DeleteFunc(slices.Clone(workers), func(p *process) bool {
			return p.cmd.Path != b.program || r.posts && slices.Index(r.workers[:], p)%2 == 0
		})
		testproc.Eventually(r.t, "a goroutine of the "+b.name+" build parks", func() bool {
			return len(own) == 0 || slices.ContainsFunc(own, func(p *process) bool {
				waiter, ticketHolder := r.view.Parked(p.cmd.Process.Pid)
				return r.tickets && ticketHolder || !r.tickets && waiter
			})
		})
	}
}

func (r *trial) dumpIfFailed() {
	if r.t.Failed() {
		var dump strings.Builder
		r.view.Dump(&dump)
		for _, p := range r.workers {
			r.t.Logf("%s is pid %d", p.name, p.cmd.Process.Pid)
		}
		r.t.Logf("after %d kills:\n%s", r.killed, &dump)
	}
}
