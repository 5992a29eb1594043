package main

import (
	"fmt"
	"regexp"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/stress/internal/fuse"
)

// targets is scenarios whose workers spend their time in known places.
var targets = []scenario{
	{name: "inside", procs: 2, goroutines: 1, open: func(w *worker) (step, error) {
		q, err := w.Queue(fmt.Sprint(w.index))
		return func(*actor) error {
			for range 100 {
				if q.TryLock() {
					q.Unlock()
				}
			}
			return nil
		}, err
	}},
	// It runs the library's code, as a scenario's own checks do, but in no call of the API.
	{name: "outside", procs: 2, goroutines: 1, open: func(*worker) (step, error) {
		return func(*actor) error {
			for range 100 {
				clock.Now()
			}
			return nil
		}, nil
	}},
	// A death leaves it unable to go on, which the next death or newcomer must not hide.
	{name: "wedges", procs: 2, goroutines: 1, open: func(w *worker) (step, error) {
		first := w.ledger.rollCall.Load() == 0
		return func(a *actor) error {
			for !first && a.patient.Err() == nil {
				time.Sleep(time.Millisecond)
			}
			return a.patient.Err()
		}, nil
	}},
}

type summary struct{ atWork, inCall, running int }

func killFast(t *testing.T, kills int, args ...string) (s summary, output string) {
	code, output := stress(t, append(args, fmt.Sprint("-kills=", kills), "-seed=5", "-climate=quiet")...)
	require.Equal(t, exitOK, code, output)
	total := regexp.MustCompile(`(?m)^ *total .* (\d+ +\d+ +\d+)$`).FindStringSubmatch(output)
	require.NotNil(t, total, output)
	_, err := fmt.Sscan(total[1], &s.atWork, &s.inCall, &s.running)
	require.NoError(t, err)
	require.GreaterOrEqual(t, s.atWork, kills)
	require.Contains(t, output, fmt.Sprintf("-seed 5: %d kills at work, ", s.atWork))
	return s, output
}

func TestScenariosShareTheKills(t *testing.T) {
	_, output := killFast(t, 20, "-run=^(mailbox-pair|semaphore)$", "-procs=3")
	for _, name := range []string{"mailbox-pair", "semaphore"} {
		assert.Regexp(t, `(?m)^ *`+name+` .* 1\d +\d+ +\d+$`, output)
	}
}

func TestKillsCountAsInsideOnlyIfTheyAre(t *testing.T) {
	if !fuse.Locates {
		t.Skip("a victim cannot tell where it dies")
	}
	useScenarios(t, targets)
	inside, output := killFast(t, 24, "-run=inside")
	assert.Positive(t, inside.running, output)
	assert.GreaterOrEqual(t, inside.inCall, inside.running, output)
	// The library's own goroutines may be hit while they deal with a death.
	outside, output := killFast(t, 24, "-run=outside")
	assert.Less(t, outside.inCall, outside.atWork/3, output)
}

func TestFastKillsHideNoStall(t *testing.T) {
	useScenarios(t, targets)
	code, output := stress(t, "-run=wedges", "-kills=1000", "-stall=300ms")
	require.Equal(t, exitViolation, code, output)
	require.Regexp(t, `stall|starvation`, output)
}

func TestAWorkerThatHasBegunNoStepIsNotAtWork(t *testing.T) {
	file, err := newLedgerFile()
	require.NoError(t, err)
	defer file.Close()
	book, err := mapLedger(file)
	require.NoError(t, err)
	var count tally
	book.workers[0].ready.Store(true)
	count.countKill(book, 0)
	assert.Zero(t, count)
	book.workers[0].working.Store(true)
	count.countKill(book, 0)
	assert.Equal(t, tally{atWork: 1}, count, "a kill from outside is in no known place")
}
