package apitest

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/mailbox"
	"github.com/waitq/waitq/pipe"
	"github.com/waitq/waitq/shmsync"
	"github.com/waitq/waitq/topic"
)

func allAre(b byte, mem []byte) bool { return bytes.Count(mem, []byte{b}) == len(mem) }

func TestEveryOpeningCounts(t *testing.T) {
	for kind, o := range openers {
		t.Run(kind, func(t *testing.T) {
			seg := checked(t)
			other := open(t, seg.Path())
			for _, undo := range []func(){o.must(t, seg, "it"), o.must(t, other, "it"), o.must(t, seg, "it"), o.must(t, other, "it")} {
				require.ErrorIs(t, seg.Delete("it"), waitq.ErrInUse)
				require.ErrorIs(t, other.Delete("it"), waitq.ErrInUse)
				undo()
			}
			require.Equal(t, []string{"it"}, namesIn(seg), "it is not temporary")
			require.NoError(t, seg.Delete("it"))
			assert.Empty(t, other.Objects())
			assert.ErrorIs(t, other.Delete("it"), fs.ErrNotExist)
		})
	}
}

func TestLookupIsAnOpeningAndBindIsNone(t *testing.T) {
	const lookups = 70_000 // more than a small counter holds
	seg := checked(t)
	require.NoError(t, errorOf(seg.Bind(variable[waitq.Head](t, seg, "it"))))
	for range lookups {
		require.NoError(t, errorOf(seg.Lookup("var", "it")))
	}
	for range lookups {
		seg.Release("it")
	}
	require.ErrorIs(t, seg.Delete("it"), waitq.ErrInUse)
	discard(t, seg, "it")
}

func TestFailedOpeningIsNone(t *testing.T) {
	seg := checked(t)
	other := open(t, seg.Path())
	for kind, fail := range map[string]func(*waitq.Segment) error{
		"Var":       func(s *waitq.Segment) error { return varError[float64](s, "it") },
		"Object":    func(s *waitq.Segment) error { return errorOf(s.Object("blob", "it", 101, nil)) },
		"Queue":     func(s *waitq.Segment) error { return errorOf(s.Lookup("blob", "it")) },
		"Mutex":     func(s *waitq.Segment) error { return errorOf(shmsync.OpenLockTable(s, "it")) },
		"Semaphore": func(s *waitq.Segment) error { return errorOf(shmsync.OpenSemaphore(s, "it", 3)) },
		"Barrier":   func(s *waitq.Segment) error { return errorOf(shmsync.OpenBarrier(s, "it", 3)) },
		"Reader":    func(s *waitq.Segment) error { return errorOf(pipe.OpenWriter(s, "it", pipe.WithCapacity(4096))) },
		"Mailbox":   func(s *waitq.Segment) error { return errorOf(mailbox.Open(s, "it", mailbox.Config{Capacity: 3})) },
		"Topic":     func(s *waitq.Segment) error { return errorOf(topic.Open(s, "it", topic.Config{History: 3})) },
	} {
		undo := openers[kind].must(t, seg, "it")
		for _, s := range []*waitq.Segment{seg, other} {
			err := fail(s)
			require.ErrorIs(t, err, waitq.ErrMismatch, kind)
			assert.ErrorContains(t, err, "Delete", kind)
			assert.ErrorContains(t, err, "waitq delete", kind)
		}
		require.ErrorIs(t, other.Delete("it"), waitq.ErrInUse, "%s: nor does it undo one", kind)
		undo()
		require.NoError(t, other.Delete("it"), kind)
	}
}

func TestOpeningWhoseInitPanicsIsNone(t *testing.T) {
	seg := checked(t)
	require.Panics(t, func() { _, _ = seg.Object("blob", "it", 100, func([]byte) { panic("init") }) })
	require.ErrorIs(t, seg.Delete("it"), fs.ErrNotExist)
	blob(t, seg, "it", 100, 1)
	discard(t, seg, "it")
}

func TestSecondCloseOfAHandleReleasesNothing(t *testing.T) {
	seg := checked(t)
	for _, kind := range []string{"Reader", "Writer", "Mailbox", "Topic"} {
		undo := openers[kind].must(t, seg, "it")
		closeOther, err := openers[kind](seg, "it")
		require.NoError(t, err)
		require.NoError(t, closeOther())
		_ = closeOther() // whatever it says
		require.ErrorIs(t, seg.Delete("it"), waitq.ErrInUse, kind)
		undo()
		require.NoError(t, seg.Delete("it"), kind)
	}
}

func TestDeletedNameStartsAfresh(t *testing.T) {
	seg := checked(t)
	other := open(t, seg.Path())
	for _, size := range []int{1, 5000, 64, 1 << 20, 5000} {
		mem, err := other.Object(fmt.Sprint("kind ", size), "it", size, nil)
		require.NoError(t, err)
		require.True(t, allAre(0, mem))
		fill(0xff)(mem)
		other.Release("it")
		require.NoError(t, seg.Delete("it"))
		require.ErrorIs(t, errorOf(other.Lookup(fmt.Sprint("kind ", size), "it")), fs.ErrNotExist)
	}
}

func TestReleasedObjectKeepsItsContents(t *testing.T) {
	seg := checked(t)
	blob(t, seg, "it", 1<<20, 7)
	seg.Release("it")
	assert.True(t, allAre(7, blob(t, seg, "it", 1<<20, 8)))
}

// A peer keeps what it knows of a queue by the queue's place, which the next one may get.
func TestQueueInheritsNothingFromADeletedOne(t *testing.T) {
	seg := checked(t)
	for i := range 10 {
		name := fmt.Sprint("queue ", i)
		q := queue(t, seg, name)
		require.Contains(t, panicOf(t, q.Unlock), name)
		require.ErrorIs(t, q.Wait(briefly(t), never), context.DeadlineExceeded)
		discard(t, seg, name)
		if i%2 == 0 {
			blob(t, seg, "no queue", 64, 0xff)
			require.NoError(t, seg.Check())
			discard(t, seg, "no queue")
		}
	}
}

func TestDeleteAndReleaseRefuseMisuse(t *testing.T) {
	seg := checked(t)
	for _, name := range []string{"", strings.Repeat("n", 256)} {
		assert.ErrorIs(t, seg.Delete(name), fs.ErrInvalid)
	}
	err := seg.Delete("absent")
	require.ErrorIs(t, err, fs.ErrNotExist)
	assert.ErrorContains(t, err, seg.Path())
	assert.ErrorContains(t, err, `"absent"`)

	queue(t, open(t, seg.Path()), "theirs")
	openers["Queue"].must(t, seg, "released")()
	for _, name := range []string{"absent", "theirs", "released"} {
		assert.Contains(t, panicOf(t, func() { seg.Release(name) }), fmt.Sprintf("%q", name))
	}
	assert.ErrorIs(t, seg.Delete("theirs"), waitq.ErrInUse)
	assert.NoError(t, seg.Delete("released"))
}

func TestDeleteAndReleaseAfterClose(t *testing.T) {
	seg := checked(t)
	closed := open(t, seg.Path())
	queue(t, closed, "it")
	require.NoError(t, closed.Close())
	heir := open(t, seg.Path())
	queue(t, heir, "it")

	assert.ErrorIs(t, closed.Delete("it"), waitq.ErrClosed)
	closed.Release("it")
	closed.Release("absent")
	require.ErrorIs(t, seg.Delete("it"), waitq.ErrInUse)
	discard(t, heir, "it")
}

func TestErrInUseNamesAUserAndChangesNothing(t *testing.T) {
	seg := checked(t)
	blob(t, seg, "it", 100, 7)
	seg.Release("it")
	startUser(t, seg.Path(), lasting, "Object it", "release it", "Object another")
	u := startUser(t, seg.Path(), lasting, "Object it")
	u.Stop()
	startUser(t, seg.Path(), lasting, "Object it").Kill()

	err := seg.Delete("it")
	require.ErrorIs(t, err, waitq.ErrInUse)
	assert.ErrorContains(t, err, seg.Path())
	assert.ErrorContains(t, err, `"it"`)
	assert.Regexp(t, fmt.Sprintf(`\b%d\b`, u.PID()), err.Error())
	assert.True(t, allAre(7, blob(t, seg, "it", 100, 8)))

	u.Continue()
	u.do("release it")
	discard(t, seg, "it")
}

func TestDepartureReleasesEverything(t *testing.T) {
	eachDeparture(t, func(t *testing.T, depart func(*user)) {
		seg := checked(t)
		u := startUser(t, seg.Path(), lasting)
		for kind := range openers {
			u.do(kind+" "+kind, kind+" "+kind)
		}
		depart(u)
		heir := startUser(t, seg.Path(), lasting, "Queue Queue")
		require.Equal(t, u.id.Slot(), heir.id.Slot())
		heir.do("release Queue")
		for kind := range openers {
			assert.NoError(t, seg.Delete(kind))
		}
	})
}

func TestDeleteSucceedsOnceTheUserIsReaped(t *testing.T) {
	seg := checked(t)
	for range scaled(40) {
		u := startUser(t, seg.Path(), lasting, "occupy it")
		require.ErrorIs(t, seg.Delete("it"), waitq.ErrInUse)
		u.Kill()
		require.NoError(t, seg.Delete("it"))
	}
}

// Whoever tidies up after a user, or takes over its entries, must not write to what was its queue.
func TestDeadWaitersLeaveADeletedQueueAlone(t *testing.T) {
	eachDeparture(t, func(t *testing.T, depart func(*user)) {
		seg := checked(t)
		depart(startUser(t, seg.Path(), lasting, "occupy it"))
		require.NoError(t, seg.Delete("it"))
		var successors [][]byte
		for i := range 20 {
			successors = append(successors, blob(t, seg, fmt.Sprint(i), 64<<(i%3), 0xff))
		}
		startUser(t, seg.Path(), lasting, "occupy another").Kill()
		q := queue(t, open(t, seg.Path()), "it")
		assert.False(t, q.OwnerDied() || q.Active())
		assert.True(t, q.TryLock())
		assert.True(t, allAre(0xff, bytes.Join(successors, nil)))
	})
}

// rivalry is what the processes that fight over one name share.
type rivalry struct {
	Ends   atomic.Int64 // of the object
	Births atomic.Int64
	Open   [3]atomic.Int64 // by rival: the birth of the object that it has open
}

type mortal struct {
	Birth int64
	Body  [300]int64 // each is Birth
}

// rivalRole opens one name over and over, and ends its object if it can, until that has ended often enough.
var rivalRole = testproc.NewRole("rival", func(c *testproc.Child) {
	l, index, goal := lifetime(c.Args[1]), c.Int(2), int64(c.Int(3))
	seg, err := waitq.Open(c.Args[0], modest(l.option())...)
	require.NoError(c, err)
	shared := variable[rivalry](c, seg, "rivalry")
	c.Say("ready")
	c.Hear()
	for shared.Ends.Load() < goal {
		own := shared.Births.Add(1)
		mem, err := seg.Object("mortal", "it", int(shm.SizeOf[mortal]()), func(mem []byte) {
			require.True(c, allAre(0, mem), "new memory is zero")
			m := shm.As[mortal](mem)
			m.Birth = own
			for i := range m.Body {
				m.Body[i] = own
			}
		})
		require.NoError(c, err)
		m := shm.As[mortal](mem)
		birth := m.Birth
		shared.Open[index].Store(birth)
		for i := range shared.Open {
			if theirs := shared.Open[i].Load(); theirs != 0 && theirs != birth {
				c.Errorf("the objects of births %d and %d are both open", birth, theirs)
			}
		}
		if birth == 0 || slices.ContainsFunc(m.Body[:], func(b int64) bool { return b != birth }) {
			c.Errorf("the object of birth %d is not whole: %v", birth, *m)
		}
		shared.Open[index].Store(0)
		seg.Release("it")
		if birth == own {
			shared.Ends.Add(1) // of the one before
		}
		if l == lasting {
			if err := seg.Delete("it"); !errors.Is(err, waitq.ErrInUse) && !errors.Is(err, fs.ErrNotExist) {
				require.NoError(c, err)
			}
		}
		// One that is preempted with the object open must get its CPU back.
		if birth != own {
			yieldCPU()
		}
	}
})

func yieldCPU() { _, _, _ = unix.Syscall(unix.SYS_SCHED_YIELD, 0, 0, 0) }

func runRivals(t *testing.T, l lifetime) *waitq.Segment {
	seg := checked(t)
	var rivals []*testproc.Process
	for i := range variable[rivalry](t, seg, "rivalry").Open {
		rivals = append(rivals, rivalRole.Start(t, seg.Path(), string(l), fmt.Sprint(i), fmt.Sprint(scaled(20_000))))
		rivals[i].Expect("ready")
	}
	for _, p := range rivals {
		p.Say("go")
	}
	for _, p := range rivals {
		p.Wait()
	}
	return seg
}

func TestOpeningRacesWithDelete(t *testing.T) { runRivals(t, lasting) }

func TestOneOfRacingDeletesSucceeds(t *testing.T) {
	seg := checked(t)
	other := open(t, seg.Path())
	n := scaled(20_000)
	for i := range n {
		openers["Var"].must(t, seg, fmt.Sprint(i))()
	}
	var deleted atomic.Int64
	deleteAll := func(s *waitq.Segment) error {
		for i := range n {
			if err := s.Delete(fmt.Sprint(i)); err == nil {
				deleted.Add(1)
			} else if !errors.Is(err, fs.ErrNotExist) {
				return err
			}
		}
		return nil
	}
	theirs := spawn(func() error { return deleteAll(other) })
	require.NoError(t, errors.Join(deleteAll(seg), receive(t, theirs)))
	assert.EqualValues(t, n, deleted.Load())
	assert.Empty(t, seg.Objects())
}

// The directory changes shape around the names that stay.
func TestNeighboursOfDeletedNamesAreAlwaysFound(t *testing.T) {
	const stayers = 50
	seg := checked(t)
	churner := open(t, seg.Path())
	for i := range stayers {
		blob(t, seg, fmt.Sprint("stays ", i), 64, byte(i))
		seg.Release(fmt.Sprint("stays ", i))
	}
	churned := spawn(func() error {
		for round := range scaled(50) {
			for _, step := range []func(string) error{
				func(name string) error { return errorOf(churner.Object("blob", name, 64, fill(0xff))) },
				func(name string) error { churner.Release(name); return churner.Delete(name) },
			} {
				for i := range 1000 {
					if err := step(fmt.Sprint(round, " ", i)); err != nil {
						return err
					}
				}
			}
		}
		return nil
	})
	for len(churned) == 0 {
		for i := range stayers {
			mem, err := seg.Lookup("blob", fmt.Sprint("stays ", i))
			require.NoError(t, err)
			require.True(t, allAre(byte(i), mem))
			seg.Release(fmt.Sprint("stays ", i))
		}
		require.Len(t, slices.DeleteFunc(namesIn(seg), func(name string) bool { return !strings.HasPrefix(name, "stays") }), stayers)
		require.NoError(t, seg.Check())
	}
	require.NoError(t, <-churned)
}

func TestCloseRacesWithTheEndsOfObjects(t *testing.T) {
	seg := checked(t)
	for round := range scaled(60) {
		l := []lifetime{lasting, temporary}[round%2]
		closing := open(t, seg.Path(), l.option())
		var done atomic.Int64
		var results []<-chan error
		for kind, o := range openers {
			results = append(results, spawn(func() error {
				for ; ; runtime.Gosched() {
					undo, err := o(closing, kind)
					if err != nil {
						return err
					}
					if err := undo(); err != nil {
						return err
					}
					if err := closing.Delete(kind); err != nil && (l == lasting || !errors.Is(err, fs.ErrNotExist)) {
						return err
					}
					done.Add(1)
				}
			}))
		}
		testproc.Eventually(t, "they are busy", func() bool { return done.Load() >= int64(round) })
		require.NoError(t, closing.Close())
		for _, result := range results {
			require.ErrorIs(t, receive(t, result), waitq.ErrClosed)
		}
		for _, name := range namesIn(seg) {
			require.Equal(t, lasting, l, "%s is left", name)
			require.NoError(t, seg.Delete(name))
		}
		require.NoError(t, seg.Check())
	}
}

func TestEveryObjectOfTheFixtureCanBeDeleted(t *testing.T) {
	z, err := gzip.NewReader(bytes.NewReader(readFile(t, fixtureV1)))
	require.NoError(t, err)
	saved, err := io.ReadAll(z)
	require.NoError(t, err)
	path := testproc.SegmentPath(t)
	require.NoError(t, os.WriteFile(path, saved, 0o600))
	seg := open(t, path, waitq.NoCreate())

	objects := seg.Objects()
	require.Len(t, objects, 16)
	total := 0
	for i, o := range objects {
		total += o.Size
		require.NoError(t, errorOf(seg.Lookup(o.Kind, o.Name)))
		require.ErrorIs(t, seg.Delete(o.Name), waitq.ErrInUse)
		discard(t, seg, o.Name)
		require.ElementsMatch(t, objects[i+1:], seg.Objects())
		require.NoError(t, seg.Check(), "after %q", o.Name)
	}

	f := openFixture(t, open(t, path), mailbox.Config{Capacity: 4, MaxSize: 16}, pipe.WithCapacity(4096))
	assert.Zero(t, f.variable.Count.Load())
	assert.True(t, f.mutex.TryLock() && !f.mutex.OwnerDied())
	assert.NoError(t, f.stoppedMail.TrySend(nil))
	assert.Less(t, statOf(t, path).Size, int64(len(saved)+total/2), "the new objects go where the old ones were")
	assert.NoError(t, seg.Check())
}
