package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/waitq/waitq/cmd/waitq/internal/cli"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/shmsync"
)

func barrierCommand() *cli.Command {
	var parties countFlag
	cmd := &cli.Command{
		Use:   "barrier SEG NAME --parties N [flags]",
		Short: "Wait until enough others have arrived",
		Long: `Wait for one round of a Barrier, which ends when N parties have arrived.

A party that is killed, interrupted or timed out while it waits breaks the barrier:
the others fail, and so do later ones, until --reset.`,
		Example: `  waitq barrier app loaded --parties 3 --reset
  for i in 1 2 3; do (./load $i; waitq barrier app loaded --parties 3 && ./run $i) & done; wait`,
		Args: cli.All(onlyObject, func(*cli.Command, []string) error {
			if parties > countFlag(shape.PhaseArrived) {
				return fmt.Errorf("--parties %d is more than %d", parties, shape.PhaseArrived)
			}
			return nil
		}),
		Suggest: suggestObject(shape.KindBarrier),
	}
	p := newWaitingPeer(cmd)
	cmd.Var(&parties, "parties", "how many make a round; all must agree").Required = true
	reset := cmd.Bool("reset", "do not wait, but mend the barrier; any who are waiting fail")
	cmd.Run = p.action(func([]string) error {
		b, err := shmsync.OpenBarrier(p.seg, p.name, int(parties))
		if err != nil {
			return err
		}
		if *reset {
			b.Reset()
			return nil
		}
		err = p.awaitRound(b)
		if errors.Is(err, shmsync.ErrBroken) {
			return fmt.Errorf("%w (--reset mends it)", err)
		}
		return err
	})
	return cmd
}

func (p *peer) awaitRound(b *shmsync.Barrier) error {
	what := fmt.Sprintf("barrier %q", p.name)
	if p.timeout.triesOnce() { // arriving in vain would break it for the others
		shared, err := lookUp[shape.Barrier](p, shape.KindBarrier)
		if err != nil {
			return err
		}
		if s := shared.State(); !s.Broken && s.Arrived+1 < s.Parties {
			return p.timedOut(what)
		}
	}
	defer b.Leave()
	// A party keeps its seat however long the line, since all must be there together.
	return p.sleep(what, func(ctx context.Context) error {
		_, err := b.Wait(ctx)
		return err
	})
}
