//go:build containers

package containers

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

// entangle has a victim hold the lock, a message, a listener, a connection and a full topic, and a survivor sleep in Lock.
func (p *pod) entangle(victim, survivor *container) {
	p.t.Helper()
	victim.do("lock", "listen", "subscribe")
	survivor.do("send letter", "dial")
	victim.do("accept")
	victim.gives("borrow", "letter")
	require.Positive(p.t, survivor.number("flood news"))
	p.block(survivor, "lock")
}

// recover requires that the survivor gets all that [pod.entangle] gave the victim, and that a new container takes the victim's place.
func (p *pod) recover(victim, survivor *container) (restarted *container) {
	p.t.Helper()
	survivor.expect("owner died")
	survivor.gives(fmt.Sprint("alive ", victim.peer), "false")
	survivor.gives("receive", "letter, attempt 2")
	survivor.gives("read", "error: ECONNRESET")
	survivor.gives("dial", "error: ECONNREFUSED")
	survivor.do("publish news", "unlock", "check")

	victim.remove()
	restarted = p.join(victim.role) // with the same user and the same PID
	survivor.gives(fmt.Sprint("alive ", victim.peer), "false")
	survivor.gives(fmt.Sprint("alive ", restarted.peer), "true")
	p.converse(survivor, restarted)
	return restarted
}

func TestKilledContainerIsSurvivedAndRejoins(t *testing.T) {
	eachFilter(t, func(t *testing.T, first, second role) {
		p := newPod(t)
		victim, survivor := p.join(first), p.start(second)
		survivor.do("unpatrolled") // the patrol would hide a hint that did not cross the namespaces
		survivor.open(segment)
		p.entangle(victim, survivor)
		victim.signal(unix.SIGKILL)
		victim.exits(by(unix.SIGKILL))
		p.recover(victim, survivor)
	})
}

func TestPausedContainerKeepsWhatItHolds(t *testing.T) {
	p := newPod(t, freezer)
	paused, other := p.join(alice), p.join(bob)
	paused.do("lock")
	p.block(paused, "receive")
	paused.runc("pause")

	other.do("send letter")
	other.gives("lock 2s", timedOut) // long enough for a patrol
	other.gives("tick 20ms", timedOut)
	other.gives(fmt.Sprint("alive ", paused.peer), "true")
	other.do("check")
	assert.Equal(t, sighting{paused.peer, paused.pid(), 1, "running"}, p.inspect(p.file()).Peers[0])
	require.Empty(t, paused.answers, "it has run")

	p.block(other, "lock")
	paused.runc("resume")
	paused.expect("letter, attempt 1")
	paused.do("unlock")
	other.expect("")
	other.do("unlock")
	p.converse(paused, other)
}

func TestPausedWaiterHoldsUpNobody(t *testing.T) {
	p := newPod(t, freezer)
	paused, other := p.join(alice), p.join(bob)
	other.do("lock")
	p.block(paused, "lock")
	paused.runc("pause")
	for range 20 { // more often than a waiter that is only late can be overtaken
		other.do("unlock", "lock")
	}
	paused.runc("resume")
	other.do("unlock")
	paused.expect("")
	paused.do("check")
}
