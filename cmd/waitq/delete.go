package main

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/cmd/waitq/internal/cli"
	"github.com/waitq/waitq/internal/store"
)

func deleteCommand() *cli.Command {
	cmd := &cli.Command{
		Use:   "delete SEG NAME... [-f] [flags]",
		Short: "Delete objects from a segment",
		Long: `Delete objects from a segment, with any messages in them. One that a process has
open stays, and the error names that process.

After the first deletion, programs built with a release that cannot delete are
shut out of the segment.`,
		Example: `  waitq delete -f app jobs    # a script starts afresh, though its last run stopped the mailbox`,
		Args: func(cmd *cli.Command, args []string) error {
			err := objectArgs(cmd, args)
			for i := 2; err == nil && i < len(args); i++ {
				err = objectArgs(cmd, []string{args[0], args[i]})
			}
			return err
		},
		Suggest: suggestObjects,
	}
	p := newPeer(cmd)
	p.options = []waitq.Option{waitq.NoCreate()}
	force := cmd.Bool("force f", "a missing segment or object is no error")
	forgive := func(err error) error {
		if *force && errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return err
	}
	cmd.Run = func(args []string) error {
		return forgive(p.join(args, func() (result error) {
			for _, name := range args[1:] {
				err := forgive(p.outlast(func() error {
					return p.despiteEnding(waitq.ErrInUse, func() error { return p.delete(name) })
				}))
				if expired(err) || p.job.Context().Err() != nil && err != nil {
					return err
				} else if err != nil {
					complain(err)
					result = exit(statusFailure)
				}
			}
			return result
		}))
	}
	return cmd
}

func (p *peer) delete(name string) error {
	if err := p.refuseAttended(name); err != nil {
		return store.Of(p.seg).Explain(fmt.Errorf("object %q: %w", name, err))
	}
	return p.seg.Delete(name)
}

// suggestObjects completes SEG NAME...
func suggestObjects(args []string, prefix string) ([]string, cli.Directive) {
	names, directive := suggestObject()(args[:min(len(args), 1)], prefix)
	return slices.DeleteFunc(names, func(name string) bool { return slices.Contains(args[min(len(args), 1):], name) }), directive
}
