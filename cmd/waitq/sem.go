package main

import (
	"context"
	"fmt"

	"github.com/waitq/waitq/cmd/waitq/internal/cli"
	"github.com/waitq/waitq/cmd/waitq/internal/job"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/shmsync"
)

func semCommand() *cli.Command {
	var permits countFlag
	take := countFlag(1)
	cmd := &cli.Command{
		Use:   "sem SEG NAME --permits N [--take K] [flags] -- CMD...",
		Short: "Run a command holding permits of a semaphore",
		Long: `Run CMD holding permits of a Semaphore. They come back when it ends, however it ends.

CMD runs without a shell, receives the signals sent to waitq, and is killed if waitq is.`,
		Example: `  for f in *.wav; do waitq sem app cpus --permits 4 -- flac "$f" & done; wait
  waitq sem app cpus --permits 4 --take 4 -- ./benchmark`,
		Args: cli.All(objectAndCommand, func(*cli.Command, []string) error {
			if permits != 0 && take > permits {
				return fmt.Errorf("--take %d is more than --permits %d", take, permits)
			}
			return nil
		}),
		Suggest: suggestObject(shape.KindSemaphore),
	}
	p := newWaitingPeer(cmd)
	cmd.Var(&permits, "permits", "how many the semaphore has; all its users must agree").Required = true
	cmd.Var(&take, "take", "how many to hold")
	cmd.Run = func(args []string) error {
		command, err := job.Find(args[2:])
		if err != nil {
			return err
		}
		return p.join(args, func() error { return p.runWithPermits(int64(permits), int64(take), command) })
	}
	return cmd
}

func (p *peer) runWithPermits(permits, take int64, command *job.Command) error {
	sem, err := shmsync.OpenSemaphore(p.seg, p.name, permits)
	if err != nil {
		return err
	}
	err = p.wait("semaphore",
		func() bool { return sem.TryAcquire(take) },
		func(ctx context.Context) error { return sem.Acquire(ctx, take) })
	if err != nil {
		return err
	}
	defer sem.Release(take)
	outcome, err := p.job.Run(command)
	if err != nil {
		return err
	}
	return exitWith(outcome.Status)
}
