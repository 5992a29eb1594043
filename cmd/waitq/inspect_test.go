package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/cmd/waitq/internal/report"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/mailbox"
	"github.com/waitq/waitq/pipe"
	"github.com/waitq/waitq/shmsync"
	"github.com/waitq/waitq/timer"
)

// locker takes each mutex that it hears of, and keeps it.
var locker = testproc.NewRole("locker", func(c *testproc.Child) {
	seg := must(waitq.Open(c.Args[0]))
	c.Say("%d", seg.Self())
	for {
		require.NoError(c, must(shmsync.OpenMutex(seg, c.Hear())).Lock(context.Background()))
		c.Say("locked")
	}
})

func startLocker(t *testing.T, path, first string) (p *testproc.Process, id string) {
	p = locker.Start(t, path)
	id = p.Hear()
	p.Say("%s", first)
	p.Expect("locked")
	return p, id
}

func join(t *testing.T, path string) *waitq.Segment {
	seg := must(waitq.Open(path))
	t.Cleanup(func() { require.NoError(t, seg.Close()) })
	return seg
}

// inspectUntil returns the first report that has n waiters.
func inspectUntil(t *testing.T, path string, n int) (page string) {
	testproc.Eventually(t, fmt.Sprint(n, " waiters"), func() bool {
		page = output(t, "inspect", path)
		return strings.Count(page, "  waiter ") == n
	})
	return page
}

func inspectJSON(t *testing.T, path string) (fields map[string]json.RawMessage) {
	require.NoError(t, json.Unmarshal([]byte(output(t, "inspect", path, "--json")), &fields))
	return fields
}

func TestDeadlock(t *testing.T) {
	t.Parallel()
	path := testproc.SegmentPath(t)
	a, aID := startLocker(t, path, "accounts")
	b, bID := startLocker(t, path, "ledger")
	bystander, _ := startLocker(t, path, "other")
	a.Say("ledger")
	bystander.Say("accounts")
	assert.NotContains(t, inspectUntil(t, path, 2), "Deadlock")

	b.Say("accounts")
	assert.Contains(t, inspectUntil(t, path, 3), fmt.Sprintf(`

Deadlock:
  PID %[1]d waits for mutex ledger, held by PID %[2]d
  PID %[2]d waits for mutex accounts, held by PID %[1]d

PEER`, a.PID(), b.PID()))
	whoA := fmt.Sprintf(`"peer": %s, "pid": %d, "state": "running"`, aID, a.PID())
	whoB := fmt.Sprintf(`"peer": %s, "pid": %d, "state": "running"`, bID, b.PID())
	assert.JSONEq(t, fmt.Sprintf(`[[
		{%[1]s, "reason": "held", "object": "ledger", "kind": "mutex", "on": {%[2]s}},
		{%[2]s, "reason": "held", "object": "accounts", "kind": "mutex", "on": {%[1]s}}
	]]`, whoA, whoB), string(inspectJSON(t, path)["cycles"]))

	// With every peer stopped or dead nothing else writes, and nobody retires the dead.
	bystander.Stop()
	a.Stop()
	b.Stop()
	b.Kill()
	before := must(os.ReadFile(path))
	page := output(t, "inspect", path)
	output(t, "check", path)
	assert.NotContains(t, page, "Deadlock")
	assert.Contains(t, page, fmt.Sprintf("Warning: PID %d, holder of mutex accounts, is stopped (1 waiting)\n", a.PID()))
	assert.Contains(t, page, fmt.Sprintf("Warning: PID %d, holder of mutex ledger, is dead (1 waiting)\n", b.PID()))
	assert.True(t, string(before) == string(must(os.ReadFile(path))), "looking changed the segment")
}

func TestGoroutinesOfOnePeerAreNoCycle(t *testing.T) {
	t.Parallel()
	path := testproc.SegmentPath(t)
	m := must(shmsync.OpenMutex(join(t, path), "m"))
	require.True(t, m.TryLock())
	var waiters sync.WaitGroup
	for range 3 {
		waiters.Go(func() {
			if assert.NoError(t, m.Lock(testproc.Context(t))) {
				m.Unlock()
			}
		})
	}
	assert.NotContains(t, inspectUntil(t, path, 3), "Deadlock")
	m.Unlock()
	waiters.Wait()
}

type custom struct {
	_    [64]byte
	Head waitq.Head
}

// furnish puts an object of every kind but a topic in a segment, and returns how many goroutines it leaves waiting on them.
func furnish(t *testing.T, seg *waitq.Segment) int {
	ctx, cancel := context.WithCancel(t.Context())
	never := func() bool { return false }
	mutex := func(name string) *shmsync.Mutex {
		m := must(shmsync.OpenMutex(seg, name))
		require.True(t, m.TryLock())
		return m
	}
	held := mutex("mutex")
	cond := must(shmsync.OpenCond(seg, "cond", mutex("with-cond")))
	table, withTable := must(shmsync.OpenSleepTable(seg, "table")), mutex("with-table")
	rw := must(shmsync.OpenRWMutex(seg, "rwmutex"))
	for range 2 {
		require.True(t, rw.TryRLock())
	}
	sem := must(shmsync.OpenSemaphore(seg, "semaphore", 5))
	require.True(t, sem.TryAcquire(3))
	clock := must(timer.Open(seg, "timer"))
	box := must(mailbox.Open(seg, "mailbox", mailbox.Config{Capacity: 1, MaxSize: 8}))
	require.NoError(t, box.TrySend(nil))
	must(pipe.OpenReader(seg, "pipe", pipe.WithCapacity(4096)))
	writer := must(pipe.OpenWriter(seg, "pipe"))
	must(writer.Write(make([]byte, 4096)))
	embedded := must(seg.Bind(&must(waitq.Var[custom](seg, "var")).Head))
	queue := must(seg.Queue("queue"))
	completion, barrier := must(shmsync.OpenCompletion(seg, "completion")), must(shmsync.OpenBarrier(seg, "barrier", 2))

	waits := []func() error{
		func() error { return held.Lock(ctx) },
		func() error { return cond.Wait(ctx) },
		func() error { return table.Sleep(ctx, 7, withTable) },
		func() error { return rw.Lock(ctx) },
		func() error { return sem.Acquire(ctx, 4) },
		func() error { return completion.Wait(ctx) },
		func() error { _, err := barrier.Wait(ctx); return err },
		func() error { _, err := clock.Read(ctx); return err },
		func() error { return box.Send(ctx, nil) },
		func() error { _, err := writer.WriteContext(ctx, []byte("x")); return err },
		func() error { return embedded.Wait(ctx, never) },
		func() error { return queue.Wait(ctx, never, waitq.Exclusive(), waitq.Key(1<<63+1)) },
		func() error { return seg.WaitExit(ctx, seg.Self()) },
	}
	var waiting sync.WaitGroup
	for _, wait := range waits {
		waiting.Go(func() { assert.ErrorIs(t, wait(), context.Canceled) })
	}
	t.Cleanup(func() { cancel(); waiting.Wait() })
	return len(waits)
}

// The files in testdata pin the JSON fields, which never change, and the words.
func TestEveryKind(t *testing.T) {
	t.Parallel()
	path := testproc.SegmentPath(t)
	seg := join(t, path)
	waiters := furnish(t, seg) + furnishTopic(t, seg)
	var page string
	testproc.Eventually(t, "the sleepers to release their locks, and the publisher to ask for a wake", func() bool {
		page = inspectUntil(t, path, waiters)
		return strings.Count(page, "unlocked") == 3 && strings.Contains(page, "holds up")
	})
	_, page, _ = strings.Cut(page, "\n\nOBJECT")
	page = strings.ReplaceAll("OBJECT"+page, fmt.Sprint("PID ", os.Getpid()), "PID 1")
	assert.Equal(t, string(must(os.ReadFile("testdata/kinds.txt"))), waited.ReplaceAllString(page, ", 1s for"))

	fields := inspectJSON(t, path)
	assert.ElementsMatch(t, strings.Fields("name path owner uid mode used limit free returned sealed peers objects cycles"), slices.Collect(maps.Keys(fields)))
	assert.Regexp(t, fmt.Sprintf(`^\[\{"peer":4096,"pid":%d,"state":"running","command":".+","records":"all"\}\]$`, os.Getpid()), string(fields["peers"]))
	objects := strings.ReplaceAll(string(fields["objects"]), fmt.Sprintf(`"pid":%d,`, os.Getpid()), `"pid":1,`)
	assert.JSONEq(t, string(must(os.ReadFile("testdata/kinds.json"))), varying.ReplaceAllString(objects, `"$1":1`))
	assert.Equal(t, path+": ok\n", output(t, "check", path))
}

var (
	waited  = regexp.MustCompile(`, \S+s for`)
	varying = regexp.MustCompile(`"(seconds|size)":[0-9.e-]+`)
)

func TestPeerInAContainer(t *testing.T) {
	t.Parallel()
	probe := exec.Command(binary, "--version")
	probe.SysProcAttr = inNamespace(unix.CLONE_NEWPID)
	testproc.Need(t, "a PID namespace", probe.Run())

	path := testproc.SegmentPath(t)
	p := locker.StartWith(t, func(cmd *exec.Cmd) { cmd.SysProcAttr = inNamespace(unix.CLONE_NEWPID) }, path)
	p.Hear()
	p.Say("m")
	p.Expect("locked")
	p.Stop()
	page := output(t, "inspect", path)
	assert.Contains(t, page, fmt.Sprintf("%d (1 inside)  stopped", p.PID()))
	assert.Contains(t, page, fmt.Sprintf("Warning: PID %d, holder of mutex m, is stopped\n", p.PID()))

	// Its own PID is some other process's here.
	p.Kill()
	assert.Contains(t, output(t, "inspect", path), "Warning: peer 4096, holder of mutex m, is dead\n")
}

func TestDamage(t *testing.T) {
	t.Parallel()
	path := testproc.SegmentPath(t)
	inspectUntil(t, path, furnish(t, join(t, path)))
	sound := must(os.ReadFile(path))
	var inUse []int
	for at, b := range sound {
		if b != 0 {
			inUse = append(inUse, at)
		}
	}

	copied := path + "-copy"
	random := rand.New(rand.NewPCG(1, 2))
	faults := 0
	for range 300 {
		damaged := slices.Clone(sound)
		for range 1 + random.IntN(4) {
			damaged[min(inUse[random.IntN(len(inUse))]&^7+random.IntN(16), len(damaged)-1)] = byte(random.Uint32())
		}
		require.NoError(t, os.WriteFile(copied, damaged, 0o600))
		r, err := report.Inspect(copied)
		if err == nil {
			require.NotEmpty(t, r.String())
			must(json.Marshal(r))
			err = report.Check(copied)
		}
		if err != nil {
			faults++
			require.True(t, errors.Is(err, waitq.ErrCorrupt) || errors.Is(err, waitq.ErrVersion), err)
		}
	}
	assert.Greater(t, faults, 50)

	sound[strings.Index(string(sound[layout.HeapStart:]), "with-cond")+int(layout.HeapStart)]++
	require.NoError(t, os.WriteFile(copied, sound, 0o600))
	for _, command := range []string{"check", "inspect"} {
		r := runWaitq(t, command, copied)
		assert.Equal(t, 1, r.status)
		assert.Regexp(t, `^waitq: segment ".*": not a sound segment: the name at offset \d+ is damaged\n$`, r.stderr)
	}
}
