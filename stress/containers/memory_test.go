//go:build containers

package containers

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/testproc"
)

const (
	noSpace = "error: ErrNoSpace"
	// tight is a memory limit that comes before the end of /dev/shm.
	tight = 32 * mib
)

var fill = fmt.Sprint("fill ", mib)

func cramped(r role) role {
	r.memory = tight
	return r
}

// awaitCharge waits, because the kernel adds to a cgroup's statistics in batches. A segment's first objects fit in the margin.
func (p *pod) awaitCharge(g cgroup, bytes int) {
	p.t.Helper()
	testproc.Eventually(p.t, fmt.Sprintf("%s is charged %d bytes", g, bytes), func() bool {
		excess := g.shared(p.t) - bytes
		return -mib < excess && excess < mib
	})
}

// exceed has a container die of its memory limit in a command, and be survived and restarted.
func (p *pod) exceed(command string) (restarted, survivor *container) {
	p.t.Helper()
	survivor, victim := p.join(bob), p.join(cramped(alice))
	p.entangle(victim, survivor)
	victim.say(command)
	victim.exits(by(unix.SIGKILL))
	require.Positive(p.t, victim.cgroup.oomKills(p.t))
	require.Zero(p.t, survivor.cgroup.oomKills(p.t))
	return p.recover(victim, survivor), survivor
}

func TestHeapExceedsTheLimit(t *testing.T) {
	newPod(t, memory).exceed(fmt.Sprint("hoard ", 2*tight))
}

func TestObjectsExceedTheLimit(t *testing.T) {
	p := newPod(t, memory)
	restarted, survivor := p.exceed(fill)
	require.Greater(t, p.du(), tight/2)
	p.awaitCharge(p.cgroup, p.du())
	p.awaitCharge(restarted.cgroup, 0)

	survivor.do("touch", "empty", "check")
	assert.Less(t, p.du(), 3*mib, "no more than the object that was being made")
	p.awaitCharge(p.cgroup, p.du())
}

func TestOneObjectExceedsTheLimit(t *testing.T) {
	p := newPod(t, memory)
	restarted, _ := p.exceed(fmt.Sprint("create large ", tight+8*mib))
	left := p.du()
	require.Greater(t, left, tight/2, "the pages stay")
	assert.Less(t, p.inspect(p.file()).Used, mib, "though no object has them")

	// They serve the next object, and that container is not charged for them.
	restarted.do(fmt.Sprint("create large ", tight+8*mib), "touch", "check")
	assert.Less(t, p.du(), tight+9*mib)
	p.awaitCharge(restarted.cgroup, p.du()-left)
}

func TestPagesAreChargedToWhoeverGrewTheSegment(t *testing.T) {
	const size = 16 * mib
	p := newPod(t, memory)
	creator, grower := p.join(alice), p.join(bob)
	grower.do(fmt.Sprint("create large ", size))
	creator.do("touch")
	p.awaitCharge(grower.cgroup, size)
	p.awaitCharge(creator.cgroup, 0)

	grower.remove()
	restarted := p.join(bob)
	restarted.do("touch")
	p.awaitCharge(p.cgroup, size)
	p.awaitCharge(restarted.cgroup, 0)
	p.awaitCharge(creator.cgroup, 0)

	length := p.stat(p.file()).Size
	creator.do("delete large")
	p.awaitCharge(p.cgroup, 0)
	assert.Less(t, p.du(), mib)
	assert.GreaterOrEqual(t, p.stat(p.file()).Size, length)

	restarted.do(fmt.Sprint("create again ", size))
	p.awaitCharge(restarted.cgroup, size)
	creator.do("close", "waitq rm -f "+segment)
	p.awaitCharge(p.cgroup, size)
	restarted.do("close")
	p.awaitCharge(p.cgroup, 0)
}

func TestPagesOfAContainerThatHasGoneCountAgainstThePod(t *testing.T) {
	p := newPod(t, memory)
	grower := p.join(alice)
	p.cgroup.limitMemory(t, 2*tight)
	grower.do(fmt.Sprint("create large ", 3*tight/2))
	grower.remove()

	hoard := fmt.Sprint("hoard ", tight) // far below its own limit
	restarted := p.join(alice)
	restarted.say(hoard)
	restarted.exits(by(unix.SIGKILL))
	require.Positive(t, restarted.cgroup.oomKills(t))
	restarted.remove()

	restarted = p.join(alice)
	restarted.do("delete large")
	assert.Equal(t, tight, restarted.number(hoard))
}

func TestMaxSizeComesBeforeTheLimit(t *testing.T) {
	p := newPod(t, memory)
	a := p.start(cramped(alice))
	a.number(fmt.Sprint("open ", segment, " 0660 ", tight/2))
	a.gives(fill, noSpace)
	a.do("touch", "check")
	assert.InDelta(t, tight/2, p.du(), 2*mib)
}

func TestFullTmpfsGivesErrNoSpace(t *testing.T) {
	p := newPod(t)
	a, b := p.join(alice), p.join(bob)
	p.converse(a, b)
	a.gives(fill, noSpace)
	b.gives("fill 16384", noSpace)
	require.InDelta(t, shmSize, p.du(), 128<<10)

	b.do("touch", "lock", "send letter", "write hello", "unlock")
	a.gives("receive", "letter, attempt 1")
	a.gives("read", "hello")
	a.do("lock", "publish news", "unlock", "check")
	b.gives("follow", "news")

	create := fmt.Sprint("create large ", shmSize/2)
	a.gives(create, noSpace)
	require.NoError(t, unix.Mount("", p.shm, "", unix.MS_REMOUNT|tmpfsFlags, fmt.Sprint("size=", 2*shmSize)))
	a.do(create)

	b.do("empty", "check")
	assert.Less(t, p.du(), mib)
}
