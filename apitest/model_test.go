package apitest

import (
	"context"
	"flag"
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/waitq/waitq"
)

// modelEntry is what the documentation says of one Entry.
type modelEntry struct {
	*waitq.Entry
	args
	peer int

	inUse, added bool
	armed        bool // no wake has chosen it since it was last prepared
	unreported   bool // one has, and no Schedule has said so
	retest       bool // it must test again, without having been chosen
	owes         int  // wake-ups that it would pass on
	owesAll      bool // by making everybody test again
}

// model is a queue as a slice, beside the real one.
type model struct {
	peers   []*site
	entries []*modelEntry
	queued  []*modelEntry // oldest first
}

func (m *model) describe(e *modelEntry) waitq.Waiter {
	w := waitq.Waiter{Peer: m.peers[e.peer].seg.Self(), Exclusive: e.Exclusive, Interruptible: !e.Uninterruptible, Key: e.Key}
	if e.Key == 0 {
		w.Key = math.MaxUint64
	}
	return w
}

func (m *model) enqueue(e *modelEntry) {
	if !e.inUse {
		*e = modelEntry{Entry: e.Entry, args: e.args, peer: e.peer, inUse: true, armed: true}
	}
	if !slices.Contains(m.queued, e) {
		m.queued = append(m.queued, e)
	}
}

func (m *model) unqueue(e *modelEntry) {
	m.queued = slices.DeleteFunc(m.queued, func(other *modelEntry) bool { return other == e })
}

func (m *model) wake(n int, admits func(waitq.Waiter) bool, filtered bool) (woken int) {
	for _, e := range slices.Clone(m.queued) {
		if !e.armed || !admits(m.describe(e)) || e.Exclusive && n == 0 {
			continue
		}
		if woken++; e.Exclusive {
			n--
			e.owes++
			e.owesAll = e.owesAll || filtered
		}
		if e.armed, e.unreported = false, true; !e.added {
			m.unqueue(e)
		}
	}
	return woken
}

func (m *model) retest(all bool) {
	for _, e := range m.queued {
		e.retest = e.retest || all || e.WatchExits
	}
}

// finish takes e out. A waiter that cannot have the lock passes its wake-ups on by a mark.
func (m *model) finish(e *modelEntry, lockHeld bool) {
	m.unqueue(e)
	if e.inUse && e.owes > 0 {
		if e.owesAll || lockHeld {
			m.retest(true)
		} else {
			m.wake(e.owes, func(w waitq.Waiter) bool { return w.Exclusive }, false)
		}
	}
	e.inUse = false
}

func (m *model) anEntry(t *rapid.T) *modelEntry {
	return m.entries[rapid.IntRange(0, len(m.entries)-1).Draw(t, "entry")]
}

func (m *model) aPeer(t *rapid.T) int { return rapid.IntRange(0, len(m.peers)-1).Draw(t, "peer") }

func (m *model) add(t *rapid.T) {
	e := m.anEntry(t)
	require.NoError(t, e.Add(context.Background()))
	m.enqueue(e)
	e.added = true
}

func (m *model) prepare(t *rapid.T) {
	e := m.anEntry(t)
	require.NoError(t, e.Prepare(context.Background()))
	m.enqueue(e)
	// It can count one wake-up from before this and one from after.
	e.owesAll = e.owesAll || e.owes > 1
	e.armed, e.unreported, e.retest = true, false, false
}

func (m *model) schedule(t *rapid.T) { m.scheduleEntry(t, m.anEntry(t)) }

func (m *model) scheduleEntry(t *rapid.T, e *modelEntry) {
	require.Equal(t, !e.inUse || !e.armed || e.retest, woken(t, e.Entry))
	if e.unreported && e.Exclusive {
		e.owes--
	}
	e.owesAll = e.owesAll && e.owes > 0
	e.unreported, e.retest = false, false
}

func (m *model) wakeSome(t *rapid.T) {
	q := m.peers[m.aPeer(t)].q
	n := rapid.SampledFrom([]int{1, 0, 2, 3, waitq.All}).Draw(t, "n")
	var opts []waitq.WakeOption
	admits := anyWaiter
	switch rapid.SampledFrom([]string{"", "", "", "mask", "interruptible", "peer"}).Draw(t, "filter") {
	case "mask":
		mask := rapid.Uint64Range(0, 7).Draw(t, "mask")
		opts, admits = append(opts, waitq.Matching(mask)), func(w waitq.Waiter) bool { return w.Key&mask != 0 }
	case "interruptible":
		opts, admits = append(opts, waitq.OnlyInterruptible()), func(w waitq.Waiter) bool { return w.Interruptible }
	case "peer":
		id := m.peers[m.aPeer(t)].seg.Self()
		admits = func(w waitq.Waiter) bool { return w.Peer == id }
		opts = append(opts, waitq.Where(admits))
	}
	wake := q.WakeN
	if rapid.Bool().Draw(t, "locked") {
		require.True(t, q.TryLock())
		defer q.Unlock()
		wake = q.WakeLocked
	}
	require.Equal(t, m.wake(n, admits, opts != nil), wake(n, opts...))
}

func (m *model) finishOne(t *rapid.T) {
	e := m.anEntry(t)
	lockHeld := rapid.IntRange(0, 3).Draw(t, "lock") == 3
	if q := m.peers[0].q; lockHeld {
		require.True(t, q.TryLock())
		defer q.Unlock()
	}
	e.Finish()
	m.finish(e, lockHeld)
}

// reopen replaces a peer, which leaves without finishing its entries.
func (m *model) reopen(t *rapid.T) {
	i := m.aPeer(t)
	old := m.peers[i].seg
	m.peers[i] = join(t, old)
	require.NoError(t, old.Close())
	owed := false
	for _, e := range m.entries {
		if e.peer == i {
			owed = owed || e.inUse && e.owes > 0
			m.unqueue(e)
			e.Entry, e.inUse = m.peers[i].q.NewEntry(e.options()...), false
		}
	}
	m.retest(owed)
}

func (m *model) compare(t *rapid.T) {
	var want []waitq.Waiter
	for _, e := range m.queued {
		want = append(want, m.describe(e))
	}
	s := m.peers[0]
	require.Equal(t, want, s.q.Waiters())
	require.Equal(t, len(want), s.q.Len())
	require.True(t, s.q.Active() || len(want) == 0)
	require.NoError(t, s.seg.Check())
}

// join opens another peer of seg.
func join(t require.TestingT, seg *waitq.Segment) *site {
	f, err := seg.File()
	require.NoError(t, err)
	defer f.Close()
	other, err := waitq.FromFile(f, waitq.WithSpin(0))
	require.NoError(t, err)
	return siteOf(t, other)
}

// defaultFlag sets a flag, unless the command line did.
func defaultFlag(t *testing.T, name, value string) {
	if f := flag.Lookup(name); f.Value.String() == f.DefValue {
		require.NoError(t, f.Value.Set(value))
	}
}

func TestQueueFollowsASequentialModel(t *testing.T) {
	defaultFlag(t, "rapid.seed", "1")
	defaultFlag(t, "rapid.nofailfile", "true")
	defaultFlag(t, "rapid.steps", "80")
	defaultFlag(t, "rapid.shrinktime", "5s")
	rapid.Check(t, func(t *rapid.T) {
		seg, err := waitq.Anonymous(modest()...)
		require.NoError(t, err)
		m := &model{peers: []*site{siteOf(t, seg), join(t, seg)}}
		defer func() {
			for _, s := range m.peers {
				require.NoError(t, s.seg.Close())
			}
		}()
		for range rapid.IntRange(2, 8).Draw(t, "entries") {
			e := &modelEntry{peer: m.aPeer(t), args: args{
				Exclusive:       rapid.IntRange(0, 3).Draw(t, "kind") < 3,
				Uninterruptible: rapid.Bool().Draw(t, "uninterruptible"),
				WatchExits:      rapid.Bool().Draw(t, "watches"),
				Key:             rapid.Uint64Range(0, 7).Draw(t, "key"),
			}}
			e.Entry = m.peers[e.peer].q.NewEntry(e.options()...)
			m.entries = append(m.entries, e)
		}
		steps := []func(*rapid.T){m.prepare, m.wakeSome, m.add, m.schedule, m.prepare, m.wakeSome, m.finishOne}
		t.Repeat(map[string]func(*rapid.T){
			"": m.compare,
			"step": func(t *rapid.T) {
				if i := rapid.IntRange(0, 5*len(steps)).Draw(t, "step"); i == 4*len(steps) {
					m.reopen(t) // seldom, so that queues grow long
				} else {
					steps[i%len(steps)](t)
				}
			},
		})
		for _, e := range m.entries {
			m.scheduleEntry(t, e)
		}
	})
}
