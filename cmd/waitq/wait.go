package main

import (
	"context"
	"fmt"

	"github.com/waitq/waitq/cmd/waitq/internal/cli"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/shmsync"
)

// completionPeer is what wait and complete have in common.
type completionPeer struct {
	*peer
	completion *shmsync.Completion
	shared     *shape.Completion
}

func newCompletionPeer(base *peer) *completionPeer {
	p := &completionPeer{peer: base}
	p.open = func() (err error) {
		if p.completion, err = shmsync.OpenCompletion(p.seg, p.name); err == nil {
			p.shared, err = lookUp[shape.Completion](base, shape.KindCompletion)
		}
		return err
	}
	return p
}

func waitCommand() *cli.Command {
	cmd := &cli.Command{
		Use:     "wait SEG NAME [flags]",
		Short:   "Wait for a completion",
		Long:    `Wait for a Completion. Each "waitq complete", earlier or later, lets one wait through.`,
		Example: "  (./prepare && waitq complete app prepared) & waitq wait app prepared --timeout 30 && ./client; wait",
		Args:    onlyObject,
		Suggest: suggestObject(shape.KindCompletion),
	}
	p := newCompletionPeer(newWaitingPeer(cmd))
	cmd.Run = p.action(func([]string) error {
		era := p.era()
		return p.wait(wanted{
			what:  fmt.Sprintf("completion %q", p.name),
			try:   func() bool { return p.completion.TryWait() },
			block: func(ctx context.Context) error { return p.awaitSince(ctx, era) },
		})
	})
	return cmd
}

func (p *completionPeer) era() shape.Done { return p.shared.Done.Load() & shape.DoneEra }

// awaitSince also passes by a --all that came, and was reset, while the peer waited outside the segment.
// It looks for one when Wait is about to sleep, since Wait itself sees any that is later.
func (p *completionPeer) awaitSince(ctx context.Context, era shape.Done) error {
	inner, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	missed := false
	err := p.completion.Wait(beforeSleep(ctx, func() context.Context {
		if missed = p.era() != era; missed {
			cancel()
			return inner
		}
		return ctx
	}))
	if missed {
		return nil
	}
	return err
}

func completeCommand() *cli.Command {
	cmd := &cli.Command{
		Use:   "complete SEG NAME [--all|--reset] [flags]",
		Short: "Let one wait through, or all",
		Long:  `Complete a Completion, which lets one "waitq wait" through, now or later.`,
		Example: `  ./work && waitq complete app job-done & waitq wait app job-done; wait
  waitq complete app ready --reset; ./start-server && waitq complete app ready --all`,
		Args:    onlyObject,
		Suggest: suggestObject(shape.KindCompletion),
	}
	p := newCompletionPeer(newPeer(cmd))
	all := cmd.Bool("all", "let every wait through, now and until --reset")
	reset := cmd.Bool("reset", "undo --all, and forget each complete that no wait has used")
	cmd.Exclusive("all", "reset")
	cmd.Run = p.action(func([]string) error {
		switch {
		case *all:
			p.completion.CompleteAll()
		case *reset:
			p.completion.Reset()
		default:
			p.completion.Complete()
		}
		return nil
	})
	return cmd
}
