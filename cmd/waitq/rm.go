package main

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/cmd/waitq/internal/cli"
	"github.com/waitq/waitq/cmd/waitq/internal/report"
	"github.com/waitq/waitq/cmd/waitq/internal/text"
	"github.com/waitq/waitq/internal/shm"
)

func rmCommand() *cli.Command {
	var unused bool
	cmd := &cli.Command{
		Use:   "rm {SEG... | --unused [SEG...]}",
		Short: "Remove segments",
		Long: `Remove the names of segments. Processes that have one open keep it, and
no longer share anything with those that open the name afterwards.

--unused removes only what no process has open or is opening. Without SEG it takes
every such segment in /dev/shm that you may remove, and prints their names.`,
		Example: `  waitq rm app
  waitq rm --unused`,
		Args: func(cmd *cli.Command, args []string) error {
			if len(args) == 0 && !unused {
				return errors.New("missing SEG or --unused")
			}
			return segmentArgs(cmd, args)
		},
		Suggest: suggestSegments,
		Run: func(args []string) error {
			switch {
			case len(args) == 0:
				return removeAllUnused()
			case unused:
				return forEach(args, removeUnused)
			}
			return forEach(args, waitq.Remove)
		},
	}
	cmd.BoolVar(&unused, "unused", "only segments that no process has open")
	return cmd
}

// forEach goes on after a failure, and reports each.
func forEach(names []string, do func(name string) error) (result error) {
	for _, name := range names {
		if err := do(name); err != nil {
			complain(err)
			result = exit(statusFailure)
		}
	}
	return result
}

func removeUnused(name string) error {
	path, err := shm.Resolve(name)
	if err == nil {
		err = shm.RemoveUnused(path)
	}
	if err != nil {
		return segmentError(name, err)
	}
	return nil
}

func removeAllUnused() error {
	names, err := report.Names()
	if err != nil {
		return err
	}
	return forEach(names, func(name string) error {
		err := removeUnused(name)
		for _, notOurs := range []error{shm.ErrInUse, fs.ErrNotExist, fs.ErrPermission, waitq.ErrCorrupt} {
			if errors.Is(err, notOurs) {
				return nil
			}
		}
		if err == nil {
			_, err = fmt.Println(text.Name(name))
		}
		return err
	})
}
