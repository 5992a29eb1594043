//go:build containers

package containers

import (
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
)

const denied = "error: ErrPermission"

// supplementary gives a user a primary group of its own, as useradd does.
func supplementary(r role) role {
	r.user.GID, r.user.Groups = r.user.UID, []int{appGroup}
	return r
}

func TestEveryUserMustPassTheMode(t *testing.T) {
	p := newPod(t)
	a, b := p.start(alice), p.start(bob)
	a.number("open private 0600")
	b.gives("open private 0660", denied)
	_, err := waitq.Open(filepath.Join(p.shm, "waitq.private"))
	assert.ErrorIs(t, err, fs.ErrPermission, "for root too")

	a.open(segment)
	assert.EqualValues(t, 0o660, p.stat(p.file()).Mode&0o777, "whatever the umask")
	b.gives("open "+segment+" 0600", denied)
	b.open(segment)
	assert.Contains(t, b.ask("waitq rm "+segment), "not permitted", "/dev/shm is sticky")

	require.NoError(t, os.Symlink(segmentPath, filepath.Join(p.shm, "waitq.link")))
	require.NoError(t, os.Lchown(filepath.Join(p.shm, "waitq.link"), alice.user.UID, appGroup)) // or the kernel might refuse it
	a.gives("open link 0660", denied)
}

func TestSupplementaryGroupNeedsASetgidDirectory(t *testing.T) {
	p := newPod(t)
	dir := filepath.Join(p.shm, "app")
	_, err := output("install", "-d", "-m", "2770", "-g", strconv.Itoa(appGroup), dir)
	require.NoError(t, err)
	start := func(r role) *container {
		r.mounts = []mount{bind(p.shm, "/dev/shm"), bind(dir, "/run/app")}
		return p.start(r)
	}
	a, b := start(supplementary(alice)), start(supplementary(bob))
	stranger := start(role{name: "carol", user: user{UID: 4203, GID: 4203}})

	a.open(segment)
	b.gives("open "+segment+" 0660", denied)

	const shared = "/run/app/jobs"
	stranger.gives("open "+shared+" 0666", denied)
	a.do("waitq lock " + shared + " db --mode 0660 -- /worker")
	assert.EqualValues(t, appGroup, p.stat(filepath.Join(dir, "jobs")).Gid)
	a.open(shared)
	b.open(shared)
	a.do("lock")
	b.gives(tryLock, timedOut)
	b.do("waitq rm -f " + shared)
}

func TestReadingIsEnoughToLook(t *testing.T) {
	p := newPod(t)
	a := p.start(alice)
	a.number("open " + segment + " 0640")
	readOnly := alice
	readOnly.mounts = []mount{bind(p.shm, "/dev/shm", "ro")}
	for refusal, c := range map[string]*container{denied: p.start(bob), "read-only file system": p.start(readOnly)} {
		assert.Contains(t, c.ask("open "+segment+" 0660"), refusal)
		c.gives("waitq check "+segment, segment+": ok")
		assert.Regexp(t, `(?m)^jobs +4201 +0640 +[\d.]+ KiB +1 `, c.ask("waitq ls"))
		assert.Len(t, parseReport(t, c.ask("waitq inspect --json "+segment)).Peers, 1)
	}
}
