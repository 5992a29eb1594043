package main

import (
	"fmt"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/shmsync"
)

// line returns how many jobs wait in the segment, and how many outside it.
func (d *desk) line() (inside, outside int) {
	page := output(d.t, "inspect", d.seg)
	for _, match := range regexp.MustCompile(`and (\d+) more outside the segment`).FindAllStringSubmatch(page, -1) {
		outside += must(strconv.Atoi(match[1]))
	}
	return strings.Count(page, "  waiter "), outside
}

func (d *desk) awaitLine(inside, outside int) {
	d.t.Helper()
	testproc.Eventually(d.t, fmt.Sprintf("%d jobs inside and %d outside", inside, outside), func() bool {
		in, out := d.line()
		return in == inside && out == outside
	})
}

// It is not parallel, since it fills the machine.
func TestLongLineOfJobs(t *testing.T) {
	const jobs, permits = 1200, 4
	d := newDesk(t)
	sem := must(shmsync.OpenSemaphore(join(t, d.seg), "s", permits))
	require.True(t, sem.TryAcquire(permits))
	// Some jobs need a seat of their own, which the line must leave them.
	// The first four wait for each other, so that all permits are seen in use.
	d.write("job", `echo + >> log; until [ -e full ]; do [ $(wc -l < log) -lt 4 ] || : > full; done
		[ $(($1 % 100)) != 0 ] || waitq lock $SEG nested -- sleep 0.02 || exit; echo - >> log`)
	line := d.start(fmt.Sprintf(`sh -c 'for i in $(seq %d); do waitq sem $SEG s -j %d -- sh job $i 2>> errors & done; wait'`, jobs, permits))
	var inside, outside int
	for inside+outside != jobs {
		time.Sleep(200 * time.Millisecond) // each look slows the jobs
		require.NoError(t, d.ctx.Err(), d.read("errors"))
		inside, outside = d.line()
	}
	assert.LessOrEqual(t, inside, 2*crowd)
	sem.Release(permits)
	require.True(t, line.finish().Success())

	assert.Empty(t, d.read("errors"))
	log := strings.Fields(d.read("log"))
	require.Len(t, log, 2*jobs)
	running, most := 0, 0
	for _, event := range log {
		running += map[string]int{"+": 1, "-": -1}[event]
		most = max(most, running)
	}
	assert.Equal(t, permits, most)
	d.ok("waitq check $SEG")
}

// inCrowd makes every job that comes later find a crowd at an object.
func (d *desk) inCrowd(kind string) {
	for range crowd {
		seg := join(d.t, d.seg)
		must(seg.Lookup(kind, "x"))
		d.crowd = append(d.crowd, seg)
	}
}

func TestEveryKindOfLineWaitsOutside(t *testing.T) {
	t.Parallel()
	const jobs = 6
	for _, c := range []struct{ kind, create, hold, job, release string }{
		{kind: "mutex", hold: "waitq lock $SEG x -- cat fifo", job: "waitq lock $SEG x -- true"},
		{kind: "rwmutex", hold: "waitq lock $SEG x -x -- cat fifo", job: "waitq lock $SEG x -s -- true"},
		{kind: "locktable", hold: "waitq lock $SEG x --key k -- cat fifo", job: "waitq lock $SEG x --key k -- true"},
		{kind: "semaphore", hold: "waitq sem $SEG x -j 1 -- cat fifo", job: "waitq sem $SEG x -j 1 -- true"},
		{kind: "completion", create: "waitq complete $SEG x --reset", job: "waitq wait $SEG x",
			release: "waitq complete $SEG x --all; waitq complete $SEG x --reset"},
		{kind: "mailbox", create: "waitq send $SEG x < /dev/null", job: "waitq recv $SEG x --count 2", release: "seq 8 | waitq send $SEG x"},
		{kind: "mailbox", create: "waitq send $SEG x --capacity 1 first", job: "waitq send $SEG x a b", release: "waitq recv $SEG x --count 9"},
	} {
		t.Run(c.job, func(t *testing.T) {
			t.Parallel()
			d := newDesk(t)
			if d.ok(c.create); c.hold != "" {
				d.ok("mkfifo fifo")
				d.start(strings.Replace(c.hold, "cat fifo", "sh -c 'echo > held; cat fifo'", 1))
				d.lines("held", 1)
				c.release = "echo > fifo"
			}
			d.inCrowd(c.kind)
			var line []*session
			for i := range jobs {
				line = append(line, d.start(c.job))
				d.awaitLine(1, i)
			}

			// Timeouts and signals hold outside, and the death of the door's holder lets the next one in.
			assert.Equal(t, 124, d.run(strings.Replace(c.job, " x", " x --timeout 50ms", 1)).status)
			require.NoError(t, line[3].Process.Signal(unix.SIGTERM))
			assert.Equal(t, 143, line[3].finish().ExitCode())
			line[0].kill()
			d.awaitLine(1, jobs-3)

			// This one is outside until all is over.
			require.NoError(t, line[jobs-1].Process.Signal(unix.SIGSTOP))
			awaitStop(t, line[jobs-1])
			release := d.start(fmt.Sprintf("sh -c '%s'", c.release))
			if c.kind == "completion" {
				release.finish()
			}
			require.NoError(t, line[jobs-1].Process.Signal(unix.SIGCONT))
			for _, job := range slices.Concat(line[1:3], line[4:], []*session{release}) {
				assert.True(t, job.finish().Success(), job.String())
			}
		})
	}
}

// The senders have a line at the door when the receiver finds the mailbox empty.
func TestReceiverDoesNotWaitBehindSenders(t *testing.T) {
	t.Parallel()
	d := newDesk(t)
	d.ok("waitq send $SEG x --capacity 1 first")
	d.inCrowd("mailbox")
	sender := d.start("waitq send $SEG x second")
	d.awaitLine(1, 0)
	require.NoError(t, sender.Process.Signal(unix.SIGSTOP))
	awaitStop(t, sender)
	receiver := d.start("waitq recv $SEG x --count 2 > /dev/null")
	testproc.Eventually(t, "the receiver's wait", func() bool { return strings.Contains(output(t, "inspect", d.seg), "for data") })
	d.ok("waitq send $SEG x third")
	require.True(t, receiver.finish().Success())
}

func TestJobOutsideStillUsesItsSegment(t *testing.T) {
	t.Parallel()
	d := newDesk(t)
	d.ok("waitq complete $SEG x --reset")
	d.inCrowd("completion")
	holder := d.start("waitq wait $SEG x")
	d.awaitLine(1, 0)
	outside := d.start("waitq wait $SEG x")
	d.awaitLine(1, 1)
	require.NoError(t, outside.Process.Signal(unix.SIGSTOP))
	awaitStop(t, outside)
	_, counted := d.line()
	assert.Equal(t, 1, counted, "a stopped job is still in the line")
	holder.kill()
	for _, seg := range d.crowd {
		require.NoError(t, seg.Close())
	}
	assert.Contains(t, d.run("waitq rm --unused $SEG").stderr, "a process has the segment open")
	assert.Contains(t, d.run("waitq delete $SEG x").stderr, "jobs wait for it outside the segment")
	assert.Contains(t, d.run("waitq complete $SEG x --all; waitq rm $SEG").stderr, "warning")
	require.NoError(t, outside.Process.Signal(unix.SIGCONT))
	assert.True(t, outside.finish().Success())
	assert.NoFileExists(t, d.seg)
}

// By the time that the last comes, there is no crowd.
func TestNewcomerJoinsTheLineOutside(t *testing.T) {
	t.Parallel()
	d := newDesk(t)
	m := must(shmsync.OpenMutex(join(t, d.seg), "x"))
	require.True(t, m.TryLock())
	d.inCrowd("mutex")
	var last *session
	for i := range 3 {
		if i == 2 {
			for _, seg := range d.crowd {
				require.NoError(t, seg.Close())
			}
		}
		last = d.start(fmt.Sprintf("waitq lock $SEG x -- echo %d >> order", i))
		d.awaitLine(1, i)
	}
	m.Unlock()
	require.True(t, last.finish().Success())
	assert.ElementsMatch(t, []string{"0", "1", "2"}, d.lines("order", 3))
}

func TestCrowdHoldsUpNoOtherKey(t *testing.T) {
	t.Parallel()
	d := newDesk(t)
	table := must(shmsync.OpenLockTable(join(t, d.seg), "x"))
	require.True(t, table.TryLock("a") && table.TryLock("b"))
	d.inCrowd("locktable")
	d.start("waitq lock $SEG x --key a -- true")
	d.start("waitq lock $SEG x --key a -- true")
	other := d.start("waitq lock $SEG x --key b -- true")
	d.awaitLine(2, 1)
	assert.Contains(t, output(t, "inspect", d.seg, "x", "--json"), `"outside":1`)
	d.ok("waitq lock $SEG x --key c -- true")
	table.Unlock("b")
	assert.True(t, other.finish().Success())
}

func TestJobsWaitForASeat(t *testing.T) {
	d := newDesk(t)
	var peers []*waitq.Segment
	for len(peers) == 0 || len(peers) < peers[0].MaxPeers() {
		peers = append(peers, join(t, d.seg))
	}
	for _, job := range []string{"lock $SEG m --timeout 0 -- true", "sem $SEG s -j 1 --timeout 20ms -- true", "complete $SEG c --timeout 0"} {
		r := d.run("waitq " + job)
		assert.Equal(t, 124, r.status)
		assert.Contains(t, r.stderr, "it already has 1024 peers")
	}
	r := d.run("waitq lock $SEG m -n -E 9 -- true")
	assert.Equal(t, 9, r.status)
	assert.Contains(t, r.stderr, "it already has 1024 peers")

	var line []*session
	for _, job := range []string{"lock $SEG m -- true", "sem $SEG s -j 1 -- true", "send $SEG box a", "stop $SEG other", "barrier $SEG b --parties 1"} {
		line = append(line, d.start("waitq "+job))
	}
	d.awaitLine(0, len(line)-1) // one keeps trying
	require.NoError(t, peers[7].Close())
	for _, job := range line {
		assert.True(t, job.finish().Success(), job.String())
	}
}

// A real limit on processes would also fall on Go's threads, so strace plays the kernel. It counts each thread's calls apart.
func TestJobWaitsUntilItCanStartItsCommand(t *testing.T) {
	t.Parallel()
	_, err := exec.LookPath("strace")
	testproc.Need(t, "strace", err)
	for _, h := range holdings {
		t.Run(h.name, func(t *testing.T) {
			t.Parallel()
			d := newDesk(t)
			d.ok(h.before)
			r := d.run("strace -fo trace -P /bin/echo -e inject=execve:error=EAGAIN " + h.first + " --timeout 20ms -- /bin/echo ran 2>&1")
			assert.Equal(t, 124, r.status)
			assert.Contains(t, r.stdout, `waiting for a shortage to pass: cannot run "/bin/echo": resource temporarily unavailable`)

			assert.Equal(t, "ran\n", d.ok("strace -fo trace -e inject=socketpair:error=ENFILE:when=1..2 "+h.first+" -- echo ran"))
			assert.Contains(t, d.read("trace"), "INJECTED")
		})
	}
}

// Under a mismatch each could take the others, as they look, for users of the old semaphore.
func TestJobsThatStartTogetherAgreeOnNewPermits(t *testing.T) {
	t.Parallel()
	d := newDesk(t)
	assert.Equal(t, strings.Repeat("ran\n", 120), d.ok(`for n in 1 2 3 4; do
		for i in {1..30}; do waitq sem $SEG s -j $n -- echo ran >> log & done; wait
	done; cat log`))
	assert.Contains(t, d.ok("waitq inspect $SEG"), "4 of 4 permits free")
}

func TestJobsThatStartTogetherCanSealTheSegment(t *testing.T) {
	t.Parallel()
	d := newDesk(t)
	assert.Equal(t, strings.Repeat("ran\n", 60), d.ok(`for i in {1..60}; do waitq lock $SEG t --key $((i % 7)) -- echo ran >> log & done; wait; cat log`))
}
