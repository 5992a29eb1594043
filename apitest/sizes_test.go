package apitest

import (
	"context"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/heap"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/mailbox"
	"github.com/waitq/waitq/pipe"
	"github.com/waitq/waitq/shmnet"
	"github.com/waitq/waitq/shmsync"
	"github.com/waitq/waitq/topic"
)

// This file holds the table of sizes in docs/deployment.md to what things take.

// A sizeRow is one of that table's. Its figure is rounded up to a whole step.
type sizeRow struct {
	bytes, step float64
	note        string
}

var sizeRowPattern = regexp.MustCompile(`(?m)^\| (.+?) \| ([\d,]+)(\.\d)? (bytes|KiB|MiB) \|(.*)\|$`)

func sizeTable(t *testing.T) map[string]sizeRow {
	_, section, _ := strings.Cut(string(readFile(t, "../docs/deployment.md")), "\n| Part | Takes |")
	table, _, _ := strings.Cut(section, "\n\n")
	rows := map[string]sizeRow{}
	for _, m := range sizeRowPattern.FindAllStringSubmatch(table, -1) {
		figure, err := strconv.ParseFloat(strings.ReplaceAll(m[2], ",", "")+m[3], 64)
		require.NoError(t, err)
		unit := map[string]float64{"bytes": 1, "KiB": 1 << 10, "MiB": 1 << 20}[m[4]]
		row := sizeRow{figure * unit, unit, m[5]}
		if m[3] != "" {
			row.step /= 10
		}
		rows[m[1]] = row
	}
	require.Len(t, rows, strings.Count(table, "\n")-1, "a row has no figure")
	return rows
}

// bytesUsed is the USED of `waitq ls`.
func bytesUsed(t *testing.T, seg *waitq.Segment) int {
	used := int(headerOf(seg).Top.Load())
	require.NoError(t, heap.Each(viewOf(seg).Mem, func(r heap.Run) { used -= int(r.Size) }))
	return used
}

// A gauge measures one row.
type gauge func(t *testing.T, seg *waitq.Segment) float64

func sizedName(i int) string { return fmt.Sprintf("%016d", i) }

// growthEach returns what each of n additions takes. Two go first, and pay for whatever a peer needs only once.
func growthEach(t *testing.T, seg *waitq.Segment, n int, add func(name string) error) float64 {
	require.NoError(t, add(sizedName(n)))
	require.NoError(t, add(sizedName(n+1)))
	before := bytesUsed(t, seg)
	for i := range n {
		require.NoError(t, add(sizedName(i)))
	}
	return float64(bytesUsed(t, seg)-before) / float64(n)
}

func objectGauge(n int, o opener) gauge {
	return func(t *testing.T, seg *waitq.Segment) float64 {
		return growthEach(t, seg, n, func(name string) error { return errorOf(o(seg, name)) })
	}
}

func mailboxOf(cfg mailbox.Config) opener {
	return byClose(func(s *waitq.Segment, name string) (*mailbox.Mailbox, error) { return mailbox.Open(s, name, cfg) })
}

func topicOf(cfg topic.Config) opener {
	return byClose(func(s *waitq.Segment, name string) (*topic.Topic, error) { return topic.Open(s, name, cfg) })
}

func peerGauge(t *testing.T, seg *waitq.Segment) float64 {
	return growthEach(t, seg, 10, func(string) error { open(t, seg.Path()); return nil })
}

func waiterGauge(t *testing.T, seg *waitq.Segment) float64 {
	q := queue(t, seg, "queue")
	return math.Round(growthEach(t, seg, 10*63, func(string) error { return q.NewEntry().Add(t.Context()) }))
}

func furtherPeersGauge(t *testing.T, seg *waitq.Segment) float64 {
	const n = 50
	for i := range n + 2 {
		queue(t, seg, sizedName(i))
	}
	last := seg
	for last.Self().Slot() < 64 {
		last = open(t, seg.Path())
	}
	return growthEach(t, seg, n, func(name string) error { return errorOf(last.Queue(name)) })
}

func lockTableIn(t *testing.T, seg *waitq.Segment) *shmsync.LockTable {
	table, err := shmsync.OpenLockTable(seg, "table")
	require.NoError(t, err)
	return table
}

func keyGauge(t *testing.T, seg *waitq.Segment) float64 {
	table := lockTableIn(t, seg)
	return growthEach(t, seg, 100, func(key string) error { return table.Lock(t.Context(), key) })
}

func contendedKeyGauge(t *testing.T, seg *waitq.Segment) float64 {
	held, wanted := lockTableIn(t, seg), lockTableIn(t, open(t, seg.Path(), waitq.WithSpin(0)))
	ctx, cancel := context.WithCancel(t.Context())
	var calls []<-chan error
	both := growthEach(t, seg, 20, func(key string) error {
		err := held.Lock(ctx, key)
		calls = append(calls, spawn(func() error { return wanted.Lock(ctx, key) }))
		testproc.Eventually(t, "the key has a waiter", func() bool { return sleepersIn(seg) == len(calls) })
		return err
	})
	cancel()
	for _, call := range calls {
		require.ErrorIs(t, receive(t, call), context.Canceled)
	}
	return both - 2*keyGauge(t, open(t, testproc.SegmentPath(t)))
}

func sleepersIn(seg *waitq.Segment) int {
	return countEntries(exitQueue(seg), func(e arena.Snapshot, _ layout.Offset) bool { return asleep(e.State) })
}

func connectionGauge(t *testing.T, seg *waitq.Segment) float64 {
	l, err := shmnet.Listen(seg, "listener")
	require.NoError(t, err)
	dialer := open(t, seg.Path())
	return growthEach(t, seg, 50, func(string) error {
		require.NoError(t, errorOf(shmnet.Dial(t.Context(), dialer, "listener")))
		return errorOf(l.Accept())
	})
}

var gauges = map[string]gauge{
	"A peer":                         peerGauge,
	"A further waiter":               waiterGauge,
	"A `Var[int64]`":                 objectGauge(50, openers["Var"]),
	"A queue":                        objectGauge(50, openers["Queue"]),
	"A `Mutex`":                      objectGauge(50, openers["Mutex"]),
	"A `Cond`":                       objectGauge(50, openers["Cond"]),
	"A `Completion`":                 objectGauge(50, openers["Completion"]),
	"A `SleepTable`":                 objectGauge(50, openers["SleepTable"]),
	"A `Barrier`":                    objectGauge(50, openers["Barrier"]),
	"An `RWMutex`":                   objectGauge(50, openers["RWMutex"]),
	"A `Semaphore`":                  objectGauge(50, openers["Semaphore"]),
	"A timer":                        objectGauge(50, openers["Timer"]),
	"A `LockTable`":                  objectGauge(50, openers["LockTable"]),
	"A key":                          keyGauge,
	"A key that has waiters":         contendedKeyGauge,
	"A pipe":                         objectGauge(10, openers["Reader"]),
	"A mailbox":                      objectGauge(10, openers["Mailbox"]),
	"A topic":                        objectGauge(2, topicOf(topic.Config{})),
	"A listener":                     objectGauge(50, byClose(shmnet.Listen)),
	"A connection":                   connectionGauge,
	"An object that many peers open": furtherPeersGauge,
}

func TestSizesAreThoseInTheTable(t *testing.T) {
	rows := sizeTable(t)
	assert.Len(t, rows, len(gauges))
	for part, measure := range gauges {
		t.Run(part, func(t *testing.T) {
			require.Contains(t, rows, part)
			row, took := rows[part], measure(t, open(t, testproc.SegmentPath(t)))
			assert.Equal(t, math.Round(row.bytes/row.step), math.Ceil(took/row.step), "it takes %v bytes", took)
		})
	}
}

func TestSizesFollowTheTablesRules(t *testing.T) {
	rows := sizeTable(t)
	// follows requires a row to state a rule, and the size to be at most what that gives, and close to it.
	follows := func(part, rule string, o opener, most int) {
		t.Run(part, func(t *testing.T) {
			assert.Contains(t, rows[part].note, rule)
			took := objectGauge(2, o)(t, open(t, testproc.SegmentPath(t)))
			assert.LessOrEqual(t, took, float64(most))
			assert.InEpsilon(t, most, took, 0.15)
		})
	}
	follows("A `Var[int64]`", "its size and 256 bytes", byRelease(waitq.Var[[1024]byte]), 1024+256)
	for _, n := range []int{4096, 100_000} {
		follows("A pipe", "its capacity and 26 KiB", byClose(func(s *waitq.Segment, name string) (*pipe.Reader, error) {
			return pipe.OpenReader(s, name, pipe.WithCapacity(n))
		}), n+26<<10)
	}
	for _, cfg := range []mailbox.Config{{Capacity: 1, MaxSize: 1}, {Capacity: 1024, MaxSize: 64}, {Capacity: 1025, MaxSize: 65}} {
		follows("A mailbox", "`Capacity` × (`MaxSize` + 96) and 10 KiB", mailboxOf(cfg), cfg.Capacity*((cfg.MaxSize+63)&^63+96)+10<<10)
	}
	for _, n := range []int{4096, 1 << 20, 2_457_700} { // the last is just past a doubling of its index
		follows("A topic", "1.8 × `Bytes` and 230 KiB", topicOf(topic.Config{Bytes: n}), n*18/10+230<<10)
	}
}
