package main

import (
	"github.com/waitq/waitq/cmd/waitq/internal/cli"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/shmsync"
)

func waitCommand() *cli.Command {
	cmd := &cli.Command{
		Use:     "wait SEG NAME [flags]",
		Short:   "Wait for a completion",
		Long:    `Wait for a Completion. Each "waitq complete", earlier or later, lets one wait through.`,
		Example: "  waitq wait app ready --timeout 30 && ./client",
		Args:    onlyObject,
		Suggest: suggestObject(shape.KindCompletion),
	}
	p := newWaitingPeer(cmd)
	cmd.Run = p.action(func([]string) error {
		c, err := shmsync.OpenCompletion(p.seg, p.name)
		if err != nil {
			return err
		}
		return p.wait("completion", c.TryWait, c.Wait)
	})
	return cmd
}

func completeCommand() *cli.Command {
	cmd := &cli.Command{
		Use:   "complete SEG NAME [--all] [flags]",
		Short: "Let one wait through, or all",
		Long:  `Complete a Completion, which lets one "waitq wait" through, now or later.`,
		Example: `  waitq complete app job-done
  ./start-server && waitq complete app ready --all`,
		Args:    onlyObject,
		Suggest: suggestObject(shape.KindCompletion),
	}
	p := newPeer(cmd)
	all := cmd.Bool("all", "let every wait through, now and later")
	cmd.Run = p.action(func([]string) error {
		c, err := shmsync.OpenCompletion(p.seg, p.name)
		switch {
		case err != nil:
		case *all:
			c.CompleteAll()
		default:
			c.Complete()
		}
		return err
	})
	return cmd
}
