//go:build mixed

package mixed

import (
	"fmt"
	"io/fs"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/shmsync"
)

// spare is an object that nobody uses.
const spare = "spare"

// sealers are the calls that no released process could survive.
var sealers = map[string]func(*testing.T, *waitq.Segment) error{
	"Delete": func(_ *testing.T, s *waitq.Segment) error { return s.Delete(spare) },
	"Temporary": func(t *testing.T, s *waitq.Segment) error {
		passing, err := waitq.Open(s.Path(), waitq.Temporary())
		require.NoError(t, err, "the option alone seals nothing")
		defer passing.Close()
		_, err = passing.Queue("passing")
		return err
	},
	"OpenLockTable": func(_ *testing.T, s *waitq.Segment) error {
		_, err := shmsync.OpenLockTable(s, "keys")
		return err
	},
}

func TestSealing(t *testing.T) {
	for release := range releases {
		t.Run(release, func(t *testing.T) {
			released, _ := buildBoth(t, release)
			for name, seal := range sealers {
				t.Run(name+"/closed", func(t *testing.T) { sealAfter(t, released, seal, (*process).finish) })
				t.Run(name+"/killed", func(t *testing.T) { sealAfter(t, released, seal, (*process).kill) })
			}
			t.Run("Release", func(t *testing.T) { sealNothing(t, released) })
			t.Run("race", func(t *testing.T) { raceToSeal(t, released) })
		})
	}
}

// withSpare opens a peer of the current build, which leaves the spare object unused.
func withSpare(t *testing.T, path string) *waitq.Segment {
	s, err := waitq.Open(path)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, s.Close()) })
	_, err = s.Queue(spare)
	require.NoError(t, err)
	s.Release(spare)
	return s
}

func (p *process) pidPattern() string { return fmt.Sprintf(`\b%d\b`, p.cmd.Process.Pid) }

// sealAfter tries a call while a released process is at work, and again once that has left.
func sealAfter(t *testing.T, released build, seal func(*testing.T, *waitq.Segment) error, leave func(*process)) {
	path := testproc.SegmentPath(t)
	released.start(t, "create", path, "mutex", 0).finish()
	worker, visitor := released.start(t, "work", path, "mutex", 0), released.start(t, "visit", path, "mutex", 0)
	tell("run", worker)
	s := withSpare(t, path)
	objects := s.Objects()

	err := seal(t, s)
	require.ErrorIs(t, err, waitq.ErrInUse)
	assert.Regexp(t, worker.pidPattern(), err.Error())
	assert.Equal(t, objects, s.Objects())
	tell("progress", worker)
	tell("check", worker)
	tell("open", visitor)
	tell("close", visitor)

	leave(worker)
	require.NoError(t, seal(t, s))
	visitor.say("open")
	require.Equal(t, "refused", visitor.hear("open"))
	for _, o := range objects {
		if o.Name != spare {
			require.NoError(t, s.Delete(o.Name))
		}
	}
	require.NoError(t, s.Check())
}

// sealNothing does all that a new peer can without shutting a released one out.
func sealNothing(t *testing.T, released build) {
	path := testproc.SegmentPath(t)
	s, visitor := withSpare(t, path), released.start(t, "visit", path, "mutex", 0)
	_, err := s.Queue("used")
	require.NoError(t, err)
	require.ErrorIs(t, s.Delete("used"), waitq.ErrInUse)
	require.ErrorIs(t, s.Delete("absent"), fs.ErrNotExist)
	passing, err := waitq.Open(path, waitq.Temporary())
	require.NoError(t, err)
	_, err = passing.Queue(spare)
	require.NoError(t, err)
	require.NoError(t, passing.Close())

	tell("open", visitor)
	s.Release("used")
	// A released process counts no openings, so it may be using anything.
	for _, o := range s.Objects() {
		require.ErrorIs(t, s.Delete(o.Name), waitq.ErrInUse)
	}
	tell("close", visitor)
	tell("open", visitor)
	require.NoError(t, s.Check())
}

// raceToSeal moves the first Delete earlier when it loses and later when it wins, so the two stay neck and neck.
func raceToSeal(t *testing.T, released build) {
	const rounds = 200
	path, random := testproc.SegmentPath(t), rand.New(rand.NewPCG(1, 2))
	visitor := released.start(t, "visit", path, "mutex", 0)
	lead, wins := 200*time.Microsecond, 0
	for round := range rounds {
		s := withSpare(t, path)
		visitor.say("open")
		for start, d := time.Now(), lead/2+time.Duration(random.Int64N(int64(lead))); time.Since(start) < d; {
		}
		err := s.Delete(spare)
		answer := visitor.hear("open")
		require.Contains(t, []string{"open", "refused", "barred"}, answer)
		if err == nil {
			require.NotEqual(t, "open", answer, "both succeeded in round %d", round)
			lead, wins = min(lead+lead/8, 10*time.Millisecond), wins+1
		} else {
			require.ErrorIs(t, err, waitq.ErrInUse)
			if answer == "open" {
				tell("close", visitor)
			}
			require.NoError(t, s.Delete(spare))
			lead = max(lead-lead/8, time.Microsecond)
		}
		require.NoError(t, s.Check())
		require.NoError(t, s.Close())
		require.NoError(t, waitq.Remove(path))
	}
	t.Logf("Delete won %d rounds of %d", wins, rounds)
}
