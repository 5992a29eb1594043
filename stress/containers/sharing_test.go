//go:build containers

package containers

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/testproc"
)

const (
	timedOut = "error: DeadlineExceeded"
	// tryLock is a Lock that sleeps and gives up, where the lock is known to be held.
	tryLock = "lock 20ms"
)

// converse has a wake b through each primitive. It leaves b listening, and subscribed.
func (p *pod) converse(a, b *container) {
	p.t.Helper()
	a.do("lock")
	b.gives(tryLock, timedOut)
	p.block(b, "lock")
	a.do("unlock")
	b.expect("")
	b.do("unlock")

	p.block(b, "receive")
	a.do("send letter")
	b.expect("letter, attempt 1")

	b.do("subscribe")
	p.block(b, "follow")
	a.do("publish news")
	b.expect("news")

	b.do("listen")
	p.block(b, "accept")
	a.do("dial")
	b.expect("")
	for _, ends := range [][2]*container{{a, b}, {b, a}} {
		p.block(ends[1], "read")
		ends[0].do("write hello")
		ends[1].expect("hello")
	}
	a.do("check")
	b.do("check")
}

// eachFilter runs a test with today's filter in both containers, and with an older one in either.
func eachFilter(t *testing.T, test func(t *testing.T, first, second role)) {
	t.Parallel()
	for name, denied := range map[string][2][]string{"new filters": {}, "alice's is old": {newCalls, nil}, "bob's is old": {nil, newCalls}} {
		first, second := alice, bob
		first.denied, second.denied = denied[0], denied[1]
		t.Run(name, func(t *testing.T) { test(t, first, second) })
	}
}

func TestPrimitivesCross(t *testing.T) {
	eachFilter(t, func(t *testing.T, first, second role) {
		p := newPod(t)
		p.converse(p.join(first), p.join(second))
	})
}

func TestTimerCrossesTimeNamespaces(t *testing.T) {
	p := newPod(t)
	testproc.Need(t, "time namespaces", lacksTimeNamespaces())
	a, b := p.join(alice), p.join(bob)
	for _, pair := range [][2]*container{{a, b}, {b, a}} {
		setter, reader := pair[0], pair[1]
		// Uncorrected, it would be long past for one reader, and years away for the other.
		setter.do("set 24h")
		assert.IsNonDecreasing(t, []int{setter.number("next"), int(day)})
		assert.IsDecreasing(t, []int{setter.number("next"), reader.number("next"), setter.number("next"), 0})
		reader.gives("tick 20ms", timedOut)

		p.block(reader, "tick")
		setter.do("set 20ms")
		reader.expect("1")
	}
}

func TestLockExcludesWhileHoldersAreThrottled(t *testing.T) {
	const periods = 20
	p := newPod(t, cpu)
	both := []*container{p.join(alice), p.join(bob)}
	var before [2]int
	for i, c := range both {
		before[i] = c.number("throttled")
		c.say("contend " + strconv.Itoa(periods))
	}
	sum := 0
	for i, c := range both {
		sum += c.hearNumber()
		assert.GreaterOrEqual(t, c.number("throttled"), before[i]+periods)
	}
	assert.Positive(t, sum)
	assert.Equal(t, sum, both[0].number("count"))
	both[0].do("check")
}

func TestSeparateTmpfsExcludesNobody(t *testing.T) {
	p := newPod(t)
	apart := bob
	apart.mounts = []mount{bind(p.tmpfs("other"), "/dev/shm")}
	p.join(alice).do("lock")
	p.join(apart).do("lock")
}

func TestBoundFileKeepsTheOldSegment(t *testing.T) {
	p := newPod(t)
	a := p.join(alice)
	fileOnly := bob
	fileOnly.mounts = []mount{bind(p.file(), segmentPath)}
	withFile, withDirectory := p.join(fileOnly), p.join(bob)
	a.do("lock")
	withFile.gives(tryLock, timedOut)

	for _, c := range []*container{a, withFile, withDirectory} {
		c.do("close")
	}
	a.do("waitq rm " + segment)
	for _, c := range []*container{a, withFile, withDirectory} {
		c.open(segment)
	}
	a.do("lock")
	withDirectory.gives(tryLock, timedOut)
	withFile.gives("lock", "owner died") // the old segment's, which was closed while it was held
}

func TestRemoveUnusedSeesOtherContainers(t *testing.T) {
	p := newPod(t)
	a, b := p.join(alice), p.join(bob)
	a.do("close", "waitq rm --unused")
	require.FileExists(t, p.file())
	b.do("send letter")
	b.remove()

	a.open(segment)
	a.gives("receive", "letter, attempt 1")
	a.do("close")
	a.gives("waitq rm --unused", segment)
	assert.NoFileExists(t, p.file())
}

func TestWhoSeesWhom(t *testing.T) {
	p := newPod(t)
	a, b := p.join(alice), p.join(bob)
	assert.Equal(t, []sighting{{a.peer, 1, 0, "running"}, {b.peer, 0, 1, "unknown"}},
		parseReport(t, a.ask("waitq inspect --json "+segment)).Peers)

	all := []sighting{{a.peer, a.pid(), 1, "running"}, {b.peer, b.pid(), 1, "running"}}
	for _, through := range all {
		assert.Equal(t, all, p.inspect(fmt.Sprintf("/proc/%d/root%s", through.PID, segmentPath)).Peers)
	}
}

func TestHostSharesADirectory(t *testing.T) {
	p := newPod(t)
	dir := filepath.Join(p.shm, "app")
	require.NoError(t, os.Mkdir(dir, 0o700))
	require.NoError(t, os.Chown(dir, alice.user.UID, appGroup))
	r := alice
	r.mounts = []mount{bind(dir, "/run/app")}
	a := p.start(r)
	a.open("/run/app/jobs")

	_, err := output(here.path("root/waitq"), "send", filepath.Join(dir, "jobs"), "mailbox", "--mode", "0660", "letter")
	require.NoError(t, err)
	a.gives("receive", "letter, attempt 1")
}
