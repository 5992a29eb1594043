package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/cmd/waitq/internal/cli"
	"github.com/waitq/waitq/cmd/waitq/internal/job"
	"github.com/waitq/waitq/cmd/waitq/internal/report"
	"github.com/waitq/waitq/cmd/waitq/internal/text"
)

const watchInterval = time.Second

type inspector struct {
	segment, object string // object is empty for all
	json, watch     bool
	timeout         timeoutFlag
}

func inspectCommand() *cli.Command {
	var in inspector
	cmd := &cli.Command{
		Use:   "inspect SEG [NAME] [--json] [--watch]",
		Short: "Show a segment's peers, holders and waiters, and any deadlock",
		Long: `Show each peer of a segment, and each object with its users, holders and waiters,
or a lock table's keys. Holders that are stopped, ending or dead come first, with
cycles of peers that wait for each other's locks. With NAME it shows only that
object, the deadlocks through it and the peers that have a part in either.

A topic shows how far behind each subscriber is, and which holds up the publishers.

Connections of package shmnet follow, under the name that was dialled. NAME finds
them even when their listener has gone.

It only reads, so it never disturbs a segment. It waits only for a killed peer
whose job is still ending, and for 0.5 s at most.`,
		Example: `  waitq inspect app
  waitq inspect app db --watch
  waitq inspect app --json | jq .cycles`,
		Args: func(cmd *cli.Command, args []string) error {
			if len(args) < 2 {
				return oneSegment(cmd, args)
			}
			return onlyObject(cmd, args)
		},
		Suggest: suggestAnyObject,
		Run: func(args []string) error {
			if in.segment = args[0]; len(args) > 1 {
				in.object = args[1]
			}
			if in.watch {
				return in.keepShowing()
			}
			return in.show()
		},
	}
	cmd.BoolVar(&in.json, "json", "print JSON, a line for each report")
	cmd.BoolVar(&in.watch, "watch", "report again every second")
	cmd.Var(&in.timeout, "timeout", "end --watch, with exit code 124, after this long")
	return cmd
}

func (in *inspector) read() (*report.Report, error) {
	if in.object == "" {
		return report.Inspect(in.segment)
	}
	return report.InspectObject(in.segment, in.object)
}

func (in *inspector) show() error {
	r, err := in.read()
	if err != nil {
		return segmentError(in.segment, err)
	}
	if in.json {
		return text.JSON(os.Stdout, r)
	}
	page := r.String()
	if size, ok := screenSize(); in.watch && ok {
		page = redraw(page, int(size.Col), int(size.Row))
	} else if in.watch {
		page += "\n"
	}
	_, err = fmt.Print(page)
	return err
}

func (in *inspector) keepShowing() error {
	j, err := job.Start()
	if err != nil {
		return err
	}
	ctx := j.Context()
	var expired <-chan time.Time
	if in.timeout.set {
		expired = time.After(in.timeout.limit)
	}
	resized := make(chan os.Signal, 1)
	signal.Notify(resized, unix.SIGWINCH)
	if size, ok := screenSize(); ok && !in.json {
		fmt.Print(strings.Repeat("\n", int(size.Row)-1)) // what was on the screen scrolls away, and is not lost
	}
	for tick := time.Tick(watchInterval); ; {
		if err := job.Await(ctx, in.show); errors.Is(err, unix.EPIPE) {
			return exit(job.StatusOf(unix.SIGPIPE))
		} else if err != nil {
			return err
		}
		select {
		case <-tick:
		case <-resized:
		case <-expired:
			return exit(statusTimeout)
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// screenSize returns false unless standard output is a terminal that can be drawn on.
func screenSize() (*unix.Winsize, bool) {
	size, err := unix.IoctlGetWinsize(unix.Stdout, unix.TIOCGWINSZ)
	return size, err == nil && size.Row > 1 && size.Col > 0 && os.Getenv("TERM") != "dumb"
}

// redraw returns what replaces the screen with as much of page as fits. It changes
// none of the terminal's modes, so there is nothing to restore however waitq ends.
func redraw(page string, width, height int) string {
	const home, eraseLine, eraseBelow = "\x1b[H", "\x1b[2K", "\x1b[J"
	var lines []string
	for line := range strings.Lines(page) {
		lines = append(lines, text.Wrap(strings.TrimSuffix(line, "\n"), width)...)
	}
	if room := height - 1; len(lines) > room { // the cursor rests on the last row
		more := fmt.Sprintf("(%d more lines)", len(lines)-room+1)
		lines = append(lines[:room-1], text.Wrap(more, width)[0])
	}
	return home + eraseLine + strings.Join(lines, "\n"+eraseLine) + "\n" + eraseBelow
}
