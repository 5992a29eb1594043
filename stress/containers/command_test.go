//go:build containers

package containers

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"golang.org/x/sys/unix"
)

// locking makes `waitq lock` a container's first process, which gets no signal that it has no handler for. Its job is a worker.
func locking(r role) role {
	r.args = []string{"/waitq", "lock", segment, "mutex", "--mode", "0660", "--", "/worker"}
	return r
}

const ownerDied = "getenv WAITQ_OWNER_DIED"

func TestLockAsFirstProcessPassesOnWhenItsJobEnds(t *testing.T) {
	p := newPod(t)
	first := p.start(locking(alice))
	first.gives("readlink /proc/1/exe", "/waitq")
	second := p.start(locking(bob))
	second.say(ownerDied)
	p.awaitWaiter()
	assert.Empty(t, second.answers, "its job has run")

	assert.NoError(t, first.stdin.Close())
	first.exits(0)
	second.expect("")
}

func TestLockAsFirstProcessIsSignalled(t *testing.T) {
	t.Parallel()
	for _, s := range []unix.Signal{unix.SIGTERM, unix.SIGINT, unix.SIGKILL} {
		t.Run(unix.SignalName(s), func(t *testing.T) {
			p := newPod(t)
			holder := p.start(locking(alice))
			holder.gives(ownerDied, "")

			waiter := p.start(locking(bob))
			p.awaitWaiter()
			waiter.signal(s)
			waiter.exits(by(s))

			holder.signal(s)
			holder.exits(by(s))
			next := p.start(locking(bob))
			next.gives(ownerDied, "1")
			next.gives("waitq check "+segment, segment+": ok")
		})
	}
}
