package main

import (
	"context"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/backstop"
	"github.com/waitq/waitq/internal/testproc/host"
)

// A climate is what the host does to a heat's workers, and the backstops that they have against it.
// A timed look would hide a wake-up or a hint that the library loses, so each has only those that it needs.
type climate struct {
	name        string
	backstops   backstop.Set
	busy        bool // one worker's goroutines keep every P busy
	endsThreads bool // threads end in every worker, after which membarrier may miss their CPUs
	freezes     bool // -stop freezes, so that a worker can swallow the hint of a death
}

var (
	quiet      = climate{name: "quiet"}
	busy       = climate{name: "busy", busy: true}
	threads    = climate{name: "threads", backstops: backstop.SecondLook | backstop.Light, endsThreads: true}
	frozen     = climate{name: "frozen", backstops: backstop.Patrol, freezes: true}
	production = climate{name: "production", backstops: backstop.All, busy: true, endsThreads: true, freezes: true}
)

// seasons is the order in which a scenario meets the climates. Its length is odd, so each comes with spinning on and off.
var seasons = []climate{quiet, quiet, busy, threads, quiet, frozen, production}

func climateNames() string {
	var names []string
	for _, c := range seasons {
		names = append(names, c.name)
	}
	slices.Sort(names)
	return strings.Join(slices.Compact(names), ", ")
}

const hogs = 3

// restHogs stops or starts the goroutines that keep a worker busy. It works only at the fast pace.
func (l *ledger) restHogs(rest bool) {
	if l.hogsRest.Store(0); rest {
		l.hogsRest.Store(1)
	}
	_, _ = waitq.FutexWake(&l.hogsRest, waitq.All) // the word is mapped and aligned
}

func (l *ledger) keepHogs(ctx context.Context) {
	for ctx.Err() == nil {
		spell, end := context.WithCancel(ctx)
		rest := l.hogsRest.Load()
		if rest == 0 {
			host.Compute(spell, hogs)
		}
		_ = waitq.FutexWait(&l.hogsRest, rest, waitq.Forever) // the loop looks again
		end()
	}
}

// makeWeather is a worker's part of the climate. It lasts until ctx ends.
func (o order) makeWeather(ctx context.Context, l *ledger) {
	if o.Busy {
		runtime.GOMAXPROCS(1) // more would only take CPUs from the other workers
		if o.Fast {
			go l.keepHogs(ctx)
		} else {
			host.Compute(ctx, hogs)
		}
	}
	if o.EndsThreads {
		go func() {
			for ctx.Err() == nil {
				host.EndThread()
				time.Sleep(5 * time.Millisecond)
			}
		}()
	}
}
