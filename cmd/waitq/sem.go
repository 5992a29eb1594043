package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"runtime"
	"strings"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/cmd/waitq/internal/cli"
	"github.com/waitq/waitq/cmd/waitq/internal/job"
	"github.com/waitq/waitq/internal/directory"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/store"
	"github.com/waitq/waitq/shmsync"
)

// jobsFlag is a countFlag that also takes GNU sem's +N and N%, which count from the number of CPUs.
type jobsFlag struct{ *countFlag }

func (j jobsFlag) Set(s string) error {
	const most = 1 << 30 // far from any overflow
	number, more := strings.CutPrefix(s, "+")
	number, share := strings.CutSuffix(number, "%")
	var n countFlag
	if err := n.Set(number); err != nil && s != "+0" || more && share || (more || share) && n > most {
		return errors.New("it must be a whole number, 1 or more; or +N or N%, counted from the number of CPUs")
	}
	if cpus := countFlag(runtime.NumCPU()); more {
		n += cpus
	} else if share {
		n = max(n*cpus/100, 1)
	}
	*j.countFlag = n
	return nil
}

func semCommand() *cli.Command {
	var permits countFlag
	take := countFlag(1)
	cmd := &cli.Command{
		Use:   "sem SEG NAME {--permits N | -j N} [--take K] [flags] -- CMD...",
		Short: "Run a command holding permits of a semaphore",
		Long: `Run CMD holding permits of a Semaphore. They come back when it ends, however it ends.

The number of permits can change while nobody has the semaphore open. That deletes
the old one: see 'waitq delete --help'.

` + runningHelp,
		Example: `  for f in *.wav; do waitq sem app cpus -j 4 -- flac -f "$f" & done; wait
  waitq sem app cpus --permits 4 --take 4 -- ./benchmark`,
		Args: cli.All(objectAndCommand, func(*cli.Command, []string) error {
			if permits == 0 {
				return errors.New("missing --permits N or -j N")
			} else if take > permits {
				return fmt.Errorf("--take %d is more than --permits %d", take, permits)
			}
			return nil
		}),
		Suggest: suggestObject(shape.KindSemaphore),
	}
	p := newWaitingPeer(cmd)
	cmd.Var(&permits, "permits", "how many the semaphore has; all that have it open must agree")
	cmd.Var(jobsFlag{&permits}, "jobs j", "the same as --permits; also +N or N%, counted from the number of CPUs")
	cmd.Var(&take, "take", "how many to hold")
	untethered := closeFlag(cmd)
	var sem *shmsync.Semaphore
	p.open = func() (err error) {
		if err := p.despiteEnding(waitq.ErrInUse, func() error { return p.makeWayFor(int64(permits)) }); err != nil {
			return err
		}
		sem, err = shmsync.OpenSemaphore(p.seg, p.name, int64(permits))
		return err
	}
	cmd.Run = func(args []string) error {
		command, err := job.Find(args[2:])
		if err != nil {
			return err
		}
		command.Untethered = *untethered
		return p.join(args, func() error {
			err := p.wait(wanted{
				what:  fmt.Sprintf("semaphore %q", p.name),
				try:   func() bool { return sem.TryAcquire(int64(take)) },
				block: func(ctx context.Context) error { return sem.Acquire(ctx, int64(take)) },
			})
			if err != nil {
				return err
			}
			defer sem.Release(int64(take))
			outcome, err := p.runPatiently(command)
			if err != nil {
				return err
			}
			return exitWith(outcome.Status)
		})
	}
	return cmd
}

var errSuits = errors.New("it is no semaphore with other permits")

// makeWayFor deletes a semaphore that has other permits, unless it is in use. It
// must not open it to find out, or jobs that start together would take each other for users.
func (p *peer) makeWayFor(permits int64) error {
	st := store.Of(p.seg)
	has := permits
	err := st.DeleteIf(p.name, func(o *directory.Info) error {
		mem, err := o.Memory(st.Mem())
		if err != nil || o.Kind != string(shape.KindSemaphore) {
			return errSuits // opening it will say what is wrong
		}
		if shared, err := shape.View[shape.Semaphore](mem); err == nil && shared.Permits != permits {
			has = shared.Permits
			return p.refuseAttended(p.name)
		}
		return errSuits
	})
	switch {
	case err == nil || errors.Is(err, errSuits) || errors.Is(err, fs.ErrNotExist):
		return nil
	case has != permits:
		err = fmt.Errorf("it has %d permits, not %d, and cannot be changed now: %w", has, permits, err)
	}
	return st.Explain(fmt.Errorf("semaphore %q: %w", p.name, err))
}
