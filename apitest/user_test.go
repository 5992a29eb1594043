package apitest

import (
	"context"
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/mailbox"
	"github.com/waitq/waitq/pipe"
	"github.com/waitq/waitq/shmsync"
	"github.com/waitq/waitq/timer"
	"github.com/waitq/waitq/topic"
)

// This file is the users of objects, for the tests of how objects end.

// An opener makes one opening, and returns what undoes it.
type opener func(seg *waitq.Segment, name string) (undo func() error, err error)

func byRelease[T any](open func(*waitq.Segment, string) (T, error)) opener {
	return func(seg *waitq.Segment, name string) (func() error, error) {
		return func() error { seg.Release(name); return nil }, errorOf(open(seg, name))
	}
}

func byClose[T io.Closer](open func(*waitq.Segment, string) (T, error)) opener {
	return func(seg *waitq.Segment, name string) (func() error, error) {
		handle, err := open(seg, name)
		return func() error { return handle.Close() }, err
	}
}

var openers = map[string]opener{
	"Var":        byRelease(waitq.Var[int64]),
	"Queue":      byRelease((*waitq.Segment).Queue),
	"Mutex":      byRelease(shmsync.OpenMutex),
	"RWMutex":    byRelease(shmsync.OpenRWMutex),
	"Completion": byRelease(shmsync.OpenCompletion),
	"SleepTable": byRelease(shmsync.OpenSleepTable),
	"LockTable":  byRelease(shmsync.OpenLockTable),
	"Timer":      byRelease(timer.Open),
	"Object":     byRelease(func(s *waitq.Segment, name string) ([]byte, error) { return s.Object("blob", name, 100, nil) }),
	"Cond": byRelease(func(s *waitq.Segment, name string) (*shmsync.Cond, error) {
		return shmsync.OpenCond(s, name, new(shmsync.Mutex))
	}),
	"Semaphore": byRelease(func(s *waitq.Segment, name string) (*shmsync.Semaphore, error) {
		return shmsync.OpenSemaphore(s, name, 2)
	}),
	"Barrier": byRelease(func(s *waitq.Segment, name string) (*shmsync.Barrier, error) {
		return shmsync.OpenBarrier(s, name, 2)
	}),
	"Reader": byClose(func(s *waitq.Segment, name string) (*pipe.Reader, error) { return pipe.OpenReader(s, name) }),
	"Writer": byClose(func(s *waitq.Segment, name string) (*pipe.Writer, error) { return pipe.OpenWriter(s, name) }),
	"Mailbox": byClose(func(s *waitq.Segment, name string) (*mailbox.Mailbox, error) {
		return mailbox.Open(s, name, mailbox.Config{})
	}),
	"Topic": byClose(func(s *waitq.Segment, name string) (*topic.Topic, error) {
		return topic.Open(s, name, topic.Config{Bytes: 4096})
	}),
}

func (o opener) must(t require.TestingT, seg *waitq.Segment, name string) (undo func()) {
	release, err := o(seg, name)
	require.NoError(t, err)
	return func() { require.NoError(t, release()) }
}

// lifetime is that of the objects which a peer creates.
type lifetime string

const (
	lasting   lifetime = "lasting"
	temporary lifetime = "temporary"
)

func (l lifetime) option() (o waitq.Option) {
	if l == temporary {
		return waitq.Temporary()
	}
	return o
}

// userRole echoes each command once it has carried it out. One that is an opener's name opens an object.
var userRole = testproc.NewRole("user", func(c *testproc.Child) {
	ctx := context.Background()
	seg, err := waitq.Open(c.Args[0], modest(lifetime(c.Args[1]).option())...)
	require.NoError(c, err)
	for c.Say("%d", seg.Self()); ; {
		command := c.Hear()
		switch verb, name, _ := strings.Cut(command, " "); verb {
		case "release":
			seg.Release(name)
		case "close":
			require.NoError(c, seg.Close())
		case "occupy": // leaves all that it can in a queue
			q := queue(c, seg, name)
			for range 3 {
				require.NoError(c, q.NewEntry(waitq.Exclusive()).Add(ctx))
			}
			require.NoError(c, q.Lock(ctx))
		case "begin": // a large object, and never finishes it
			_, err := seg.Object("blob", name, 4<<20, func(mem []byte) { fill(1)(mem); c.Say("%s", command); select {} })
			require.NoError(c, err)
		default:
			openers[verb].must(c, seg, name)
		}
		c.Say("%s", command)
	}
})

type user struct {
	*testproc.Process
	t  *testing.T
	id waitq.PeerID
}

func startUser(t *testing.T, path string, l lifetime, commands ...string) *user {
	t.Helper()
	u := &user{Process: userRole.Start(t, path, string(l)), t: t}
	require.NoError(t, errorOf(fmt.Sscan(u.Hear(), &u.id)))
	u.do(commands...)
	return u
}

func (u *user) do(commands ...string) {
	u.t.Helper()
	for _, command := range commands {
		u.Say("%s", command)
		u.Expect(command)
	}
}

// eachDeparture runs a test once for each way in which a user can go without releasing.
func eachDeparture(t *testing.T, test func(t *testing.T, depart func(*user))) {
	t.Run("killed", func(t *testing.T) { test(t, (*user).Kill) })
	t.Run("closed", func(t *testing.T) { test(t, func(u *user) { u.do("close") }) })
}

// checked opens a peer of a new segment, which must pass Check when the test ends.
func checked(t *testing.T, opts ...waitq.Option) *waitq.Segment {
	t.Helper()
	seg := open(t, testproc.SegmentPath(t), opts...)
	t.Cleanup(func() { require.NoError(t, seg.Check()) })
	return seg
}

func namesIn(seg *waitq.Segment) (names []string) {
	for _, o := range seg.Objects() {
		names = append(names, o.Name)
	}
	return names
}

// blob opens an object that is all b, or was when it was created.
func blob(t require.TestingT, seg *waitq.Segment, name string, size int, b byte) []byte {
	mem, err := seg.Object("blob", name, size, fill(b))
	require.NoError(t, err)
	return mem
}

// discard undoes this peer's one opening, and deletes the object.
func discard(t require.TestingT, seg *waitq.Segment, name string) {
	seg.Release(name)
	require.NoError(t, seg.Delete(name))
}
