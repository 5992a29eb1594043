package liveness

import (
	"runtime"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/testproc"
)

func TestMain(m *testing.M) { testproc.Main(m) }

func rosterAt(t require.TestingT, path string) Roster {
	f, err := shm.Open(path, shm.Settings{Mode: 0o600, MaxSize: 1 << 20})
	require.NoError(t, err)
	m, err := f.Map()
	require.NoError(t, err)
	return Roster{File: f, Mem: m}
}

var memberRole = testproc.NewRole("member", func(c *testproc.Child) {
	runtime.LockOSThread()
	r := rosterAt(c, c.Args[0])
	id, err := r.Claim()
	require.NoError(c, err)
	_, err = Introduce(r.Mem, r.Mem, id)
	require.NoError(c, err)
	defer Arm(&r.Mem.Header.Lives[id.Slot()], &r.Mem.Header.Alarm).Disarm()
	r.Admit(id)
	c.Say("alive")
	c.Hear()
	runtime.KeepAlive(r)
})

func TestHintAndVerdictFollowOnlyADeath(t *testing.T) {
	if testproc.Emulated() {
		t.Skip("an emulator has no robust lists")
	}
	path, id := testproc.SegmentPath(t), layout.NewPeerID(1, 0)
	r := rosterAt(t, path)
	defer r.Mem.Unmap()
	defer r.File.Close()
	requirePulse := func(want Pulse) {
		for lane := range layout.Lanes {
			require.Equal(t, want, Read(&r.Mem.Header.Lives[0], lane))
		}
	}
	requirePulse(Silent)
	assert.True(t, r.Deserted())

	p := memberRole.Start(t, path)
	p.Expect("alive")
	p.Stop()
	requirePulse(Beating)
	assert.False(t, r.Dead(id) || r.Deserted())
	assert.Empty(t, r.Casualties(0))

	// The locks are part of the format.
	for at, want := range []int16{unix.F_RDLCK, unix.F_WRLCK, unix.F_UNLCK} {
		kind, err := r.File.Fcntl(unix.F_OFD_GETLK, unix.F_WRLCK, int64(at), 1)
		require.NoError(t, err)
		assert.Equal(t, want, kind, "byte %d", at)
	}

	p.Kill()
	require.NoError(t, r.AwaitDeath(id))
	requirePulse(Failing)
	assert.True(t, r.Dead(id) && r.Deserted())
	assert.Equal(t, []layout.PeerID{id}, r.Casualties(0))
	assert.Zero(t, r.Mem.Header.Alarm.Load())
}
