package main

import (
	"context"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/shmsync"
)

// keyLocker does what it hears, and keeps what it takes: "write KEY", "read KEY", "mutex NAME" or "many COUNT".
var keyLocker = testproc.NewRole("key-locker", func(c *testproc.Child) {
	seg, ctx := must(waitq.Open(c.Args[0])), context.Background()
	table := must(shmsync.OpenLockTable(seg, "rows"))
	for {
		switch verb, word, _ := strings.Cut(c.Hear(), " "); verb {
		case "write":
			require.NoError(c, table.Lock(ctx, word))
		case "read":
			require.NoError(c, table.RLock(ctx, word))
		case "mutex":
			require.NoError(c, must(shmsync.OpenMutex(seg, word)).Lock(ctx))
		case "many":
			for i := range must(strconv.Atoi(word)) {
				require.NoError(c, table.Lock(ctx, fmt.Sprint("bulk-", i)))
			}
		}
		c.Say("locked")
	}
})

func startKeyLocker(t *testing.T, path string, orders ...string) *testproc.Process {
	p := keyLocker.Start(t, path)
	for _, order := range orders {
		p.Say("%s", order)
		p.Expect("locked")
	}
	return p
}

// awaitFirst waits until a key that has readers has the first in its line, and returns the report that shows it.
func awaitFirst(t *testing.T, path string) (page string) {
	testproc.Eventually(t, "a writer to be first", func() bool {
		page = output(t, "inspect", path)
		return strings.Contains(page, "for the readers to leave")
	})
	return page
}

func TestDeadlockThroughKeysAndAMutex(t *testing.T) {
	t.Parallel()
	path := testproc.SegmentPath(t)
	a := startKeyLocker(t, path, "read shared", "read shared")
	b := startKeyLocker(t, path, "write b")
	c := startKeyLocker(t, path, "mutex m")
	d := startKeyLocker(t, path, "write ")
	b.Say("write shared")
	awaitFirst(t, path)
	c.Say("read shared")
	d.Say("mutex m")
	assert.NotContains(t, inspectUntil(t, path, 3), "Deadlock")

	a.Say("write ")
	var page string
	testproc.Eventually(t, "a deadlock", func() bool { // a waiter passes through its line's lock first
		page = output(t, "inspect", path)
		return strings.Contains(page, "Deadlock")
	})
	pids := func(format string) string { return fmt.Sprintf(format, a.PID(), b.PID(), c.PID(), d.PID()) }
	assert.Contains(t, page, pids(`Deadlock:
  PID %[1]d waits for key "" of locktable rows, held by PID %[4]d
  PID %[4]d waits for mutex m, held by PID %[3]d
  PID %[3]d waits for key shared of locktable rows, behind PID %[2]d
  PID %[2]d waits for key shared of locktable rows, held by PID %[1]d
`))
	assert.Contains(t, waited.ReplaceAllString(page, ", 1s for"), pids(`
rows    locktable  3 keys, 2 contended
                   open in PID %[1]d, PID %[2]d, PID %[3]d, PID %[4]d
                   key shared: locked for reading
                     reader: PID %[1]d, holding 2
                     waiter 1: PID %[2]d, 1s for the readers to leave
                     waiter 2: PID %[3]d, 1s for the lock
                   key "": locked for writing
                     writer: PID %[4]d
                     waiter 1: PID %[1]d, 1s for the lock
                   key b: locked for writing
                     writer: PID %[2]d
`))
	assert.NotContains(t, page, "keyline")
	assert.Regexp(t, `"object":"rows","kind":"locktable","key":"",.*"object":"m","kind":"mutex","on".*"key":"shared"`, string(inspectJSON(t, path)["cycles"]))
	output(t, "check", path)
}

// A writer that has come through the line keeps its lock, so that nobody is first.
func TestDeadlockBehindAWriterThatQueued(t *testing.T) {
	t.Parallel()
	path := testproc.SegmentPath(t)
	first := startKeyLocker(t, path, "read x")
	a, b := startKeyLocker(t, path), startKeyLocker(t, path, "write y")
	a.Say("write x")
	awaitFirst(t, path)
	first.Kill()
	a.Expect("locked")
	a.Say("read y")
	b.Say("read x")
	testproc.Eventually(t, "a deadlock", func() bool {
		return strings.Contains(output(t, "inspect", path), fmt.Sprintf("PID %d waits for key x of locktable rows, held by PID %d\n", b.PID(), a.PID()))
	})
}

func TestKeysOfTheDead(t *testing.T) {
	t.Parallel()
	path := testproc.SegmentPath(t)
	p := startKeyLocker(t, path, "write a\x1b[2J\u202e b", "read forgotten")
	p.Kill()
	page := output(t, "inspect", path)
	assert.Contains(t, page, fmt.Sprintf(`Warning: PID %d, writer of key "a\x1b[2J\u202e b" of locktable rows, is dead`, p.PID()))
	assert.Contains(t, page, `key "a\x1b[2J\u202e b": unlocked, owner died`)
	assert.NotContains(t, page, "forgotten")
	objects := string(inspectJSON(t, path)["objects"])
	assert.Contains(t, objects, `"a\u001b[2J\u202e b"`)
	assert.JSONEq(t, fmt.Sprintf(`[{
		"name": "rows", "kind": "locktable", "size": 1, "state": {"keys": 1, "contended": 0, "abandoned": 1},
		"holders": [], "waiters": [], "users": [], "temporary": false,
		"keys": [{"key": "a\u001b[2J\u202e b", "locked": false, "owner_died": true, "readers": 0, "waiters": [],
			"holders": [{"peer": 4096, "pid": %d, "state": "dead", "role": "writer", "count": 1}]}]
	}]`, p.PID()), varying.ReplaceAllString(objects, `"$1":1`))

	table := must(shmsync.OpenLockTable(join(t, path), "rows"))
	require.True(t, table.TryLock("a\x1b[2J\u202e b"))
	assert.Contains(t, output(t, "inspect", path), "locked for writing, owner died")
	table.MarkConsistent("a\x1b[2J\u202e b")
	table.Unlock("a\x1b[2J\u202e b")
	assert.Contains(t, string(inspectJSON(t, path)["objects"]), `"keys":[]`)
}

func TestManyKeys(t *testing.T) {
	t.Parallel()
	path := testproc.SegmentPath(t)
	many := startKeyLocker(t, path, "many 100000", "read wanted")
	startKeyLocker(t, path, "write zombie").Kill()
	startKeyLocker(t, path).Say("write wanted")
	page := awaitFirst(t, path)
	assert.Regexp(t, `(?s)100002 keys, 1 contended, 1 whose owner died\n.* key wanted:.* key zombie:.* key bulk-0:.*and 99982 more`, page)

	var objects []struct{ Keys []struct{} }
	require.NoError(t, json.Unmarshal(inspectJSON(t, path)["objects"], &objects))
	assert.Len(t, objects[0].Keys, 100_002)

	many.Stop()
	page = output(t, "inspect", path)
	assert.Contains(t, page, fmt.Sprintf("Warning: PID %d, holder of 100001 keys of locktable rows, is stopped (1 waiting)\n", many.PID()))
	assert.Less(t, strings.Count(page, "\n"), 60)
}
