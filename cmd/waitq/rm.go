package main

import (
	"errors"
	"fmt"
	"io/fs"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/cmd/waitq/internal/cli"
	"github.com/waitq/waitq/cmd/waitq/internal/report"
	"github.com/waitq/waitq/cmd/waitq/internal/text"
	"github.com/waitq/waitq/internal/shm"
)

type remover struct {
	unused, force bool
	grace         report.Grace
}

func rmCommand() *cli.Command {
	var r remover
	cmd := &cli.Command{
		Use:   "rm [-f] {SEG... | --unused [SEG...]}",
		Short: "Remove segments",
		Long: `Remove the names of segments. Processes that have one open keep it, and no longer
share anything with those that open the name afterwards, so rm warns of them.

--unused removes only what no process has open or is opening. Without SEG it takes
every such segment in /dev/shm that you may remove, and prints their names.

"waitq rm SEG NAME" removes nothing: "waitq delete" is for an object.`,
		Example: `  waitq rm -f app        # whether or not it is there
  waitq rm --unused`,
		Args: func(cmd *cli.Command, args []string) error {
			if len(args) == 0 && !r.unused && !r.force {
				return errors.New("missing SEG or --unused")
			}
			// An object's name can be too long for a segment, and Run has better words for that.
			if err := segmentArgs(cmd, args); err != nil && refuseObjects(args) == nil {
				return err
			}
			return nil
		},
		Suggest: suggestSegments,
		Run:     r.run,
	}
	cmd.BoolVar(&r.unused, "unused", "only segments that no process has open")
	cmd.BoolVar(&r.force, "force f", "ignore a segment that is missing, and do not warn of one in use")
	return cmd
}

func (r *remover) run(names []string) error {
	if len(names) == 0 && r.unused {
		return r.removeAllUnused()
	}
	if err := refuseObjects(names); err != nil {
		return err
	}
	remove := r.remove
	if r.unused {
		remove = r.removeUnused
	}
	return forEach(names, func(name string) error {
		err := remove(name)
		if r.force && (errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENOTDIR)) {
			return nil
		}
		return err
	})
}

// refuseObjects catches "rm SEG NAME", which would take the whole segment from one who meant an object.
func refuseObjects(names []string) error {
	segmentOf, read := map[string]string{}, 0 // the objects of names[:read]
	for i, name := range names {
		if _, err := inUse(name); err == nil { // it is a segment
			continue
		}
		for ; read < i; read++ {
			for _, object := range report.ObjectNames(names[read], nil) {
				segmentOf[object] = names[read]
			}
		}
		if segment, ok := segmentOf[name]; ok {
			args := "SEG NAME"
			if isPlain(segment) && isPlain(name) { // so it is safe to paste
				args = segment + " " + name
			}
			return fmt.Errorf("nothing was removed: %q is no segment, but an object in %q (use 'waitq delete %s')", name, segment, args)
		}
	}
	return nil
}

// inUse fails for a name that is not that of a segment.
func inUse(name string) (bool, error) {
	path, err := shm.Resolve(name)
	if err != nil {
		return false, err
	}
	return shm.InUse(path)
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

func (r *remover) remove(name string) error {
	if r.force {
		return waitq.Remove(name)
	}
	user := report.SegmentUser(name, &r.grace)
	used, _ := inUse(name) // Remove meets the same fault
	if err := waitq.Remove(name); err != nil || !used {
		return err
	}
	if user == "" {
		user = "a process"
	}
	complain(fmt.Errorf("warning: removed segment %q while %s has it open: its users no longer share it with those that open it later", name, user))
	return nil
}

func (r *remover) removeUnused(name string) error {
	path, err := shm.Resolve(name)
	if err == nil {
		err = shm.RemoveUnused(path)
	}
	if errors.Is(err, shm.ErrInUse) && report.SegmentUser(name, &r.grace) == "" { // the last may just have ended
		err = shm.RemoveUnused(path)
	}
	if err != nil {
		return segmentError(name, err)
	}
	return nil
}

func (r *remover) removeAllUnused() error {
	names, err := report.Names()
	if err != nil {
		return err
	}
	return forEach(names, func(name string) error {
		err := r.removeUnused(name)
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
