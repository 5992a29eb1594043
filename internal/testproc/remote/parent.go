package remote

import (
	"context"
	"fmt"
	"os/exec"
	"regexp"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/testproc"
)

// Stage is a fresh segment, and the test's own peer and handles.
type Stage[H any] struct {
	*waitq.Segment
	Own H
	Ctx context.Context // ends if the test hangs

	t    *testing.T
	role Role[H]
	mem  *shm.Mapping // read-only
}

// Stage makes a segment, which must pass Check when the test ends.
func (r Role[H]) Stage(t *testing.T) *Stage[H] {
	t.Helper()
	path := testproc.SegmentPath(t)
	own, err := waitq.Open(path)
	require.NoError(t, err)
	file, err := shm.Observe(path)
	require.NoError(t, err)
	mem, err := file.Map()
	require.NoError(t, err)
	t.Cleanup(func() {
		defer file.Close()
		defer own.Close()
		require.NoError(t, own.Check())
	})
	return &Stage[H]{Segment: own, Own: r.open(t, own), Ctx: testproc.Context(t), t: t, role: r, mem: mem}
}

// Join opens another peer in the test's process.
func (s *Stage[H]) Join() (*waitq.Segment, H) {
	s.t.Helper()
	peer, err := waitq.Open(s.Path())
	require.NoError(s.t, err)
	s.t.Cleanup(func() { require.NoError(s.t, peer.Close()) })
	return peer, s.role.open(s.t, peer)
}

// AwaitSleepers waits until exactly n calls of a peer are asleep, with no reason to get up.
func (s *Stage[H]) AwaitSleepers(id waitq.PeerID, n int) {
	s.t.Helper()
	s.await(id, n, "sleepers", asleep)
}

// AwaitEntries also counts the calls that wait for a lock behind another goroutine of the peer.
func (s *Stage[H]) AwaitEntries(id waitq.PeerID, n int) {
	s.t.Helper()
	s.await(id, n, "entries", func(layout.State) bool { return true })
}

func (s *Stage[H]) await(id waitq.PeerID, n int, what string, counts func(layout.State) bool) {
	s.t.Helper()
	testproc.Eventually(s.t, fmt.Sprintf("peer %d has %d %s", id, n, what), func() bool {
		found := 0
		require.NoError(s.t, arena.Entries(s.mem, func(e arena.Entry) {
			if state := e.State.Load(); state.Owner() == layout.PeerID(id) && state&layout.Waiting != 0 && counts(state) {
				found++
			}
		}))
		return found == n
	})
}

// Spawn starts a child, and waits until it has opened its handles.
func (s *Stage[H]) Spawn() *Peer {
	s.t.Helper()
	return s.SpawnWith(func(*exec.Cmd) {})
}

// SpawnWith is Spawn with a chance to change the command.
func (s *Stage[H]) SpawnWith(change func(*exec.Cmd)) *Peer {
	s.t.Helper()
	process := s.role.role.StartWith(s.t, change, s.Path())
	id, err := strconv.ParseUint(process.Hear(), 10, 64)
	require.NoError(s.t, err)
	p := &Peer{Process: process, ID: waitq.PeerID(id), t: s.t, awaitSleepers: s.AwaitSleepers}
	p.awaitExit = func() {
		require.NoError(s.t, s.WaitExit(testproc.Context(s.t), p.ID))
		testproc.Eventually(s.t, "its slot is free", func() bool { return s.mem.Header.Seats[p.ID.Slot()].Load() == 0 })
	}
	return p
}

// Peer is a child. Its calls run side by side, and each answers with a line when it returns.
type Peer struct {
	*testproc.Process
	ID waitq.PeerID

	t             *testing.T
	awaitSleepers func(waitq.PeerID, int)
	awaitExit     func()
}

// Ask makes a call, and returns its answer.
func (p *Peer) Ask(format string, args ...any) string {
	p.t.Helper()
	p.Say(format, args...)
	return p.Hear()
}

// Do makes a call that must answer [OK].
func (p *Peer) Do(format string, args ...any) {
	p.t.Helper()
	require.Equal(p.t, OK, p.Ask(format, args...), fmt.Sprintf(format, args...))
}

// Block makes a call that must go to sleep, as the peer's only one.
func (p *Peer) Block(format string, args ...any) {
	p.t.Helper()
	p.Say(format, args...)
	p.StillBlocked()
}

// StillBlocked requires that the peer's one call has dealt with any wake-up, and is asleep.
func (p *Peer) StillBlocked() {
	p.t.Helper()
	p.awaitSleepers(p.ID, 1)
	select {
	case answer := <-p.Lines():
		p.t.Fatalf("peer %d should be blocked, but answered %q", p.ID, answer)
	default:
	}
}

// ExpectError requires that the next answer is an error that ends with want.
func (p *Peer) ExpectError(want error) {
	p.t.Helper()
	require.Regexp(p.t, "^error: .*"+regexp.QuoteMeta(want.Error())+"$", p.Hear())
}

// Cancel ends the context of the calls made so far.
func (p *Peer) Cancel() {
	p.t.Helper()
	p.Say(cancelRequest)
}

// Close closes the child's segment, and waits until the others have been told. The process goes on.
func (p *Peer) Close() {
	p.t.Helper()
	p.Say(closeRequest)
	p.awaitExit()
}

// Kill kills the child, and waits until the others have been told.
func (p *Peer) Kill() {
	p.t.Helper()
	p.Process.Kill()
	p.awaitExit()
}

// EachExit runs a test once for each way in which a peer can go.
func EachExit(t *testing.T, test func(t *testing.T, exit func(*Peer))) {
	t.Run("killed", func(t *testing.T) { test(t, (*Peer).Kill) })
	t.Run("closed", func(t *testing.T) { test(t, (*Peer).Close) })
}
