package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/cmd/waitq/internal/cli"
	"github.com/waitq/waitq/cmd/waitq/internal/job"
	"github.com/waitq/waitq/cmd/waitq/internal/text"
	"github.com/waitq/waitq/mailbox"
)

// errRetry sends a message to the back of the mailbox, and is no failure of the receiver.
var errRetry = errors.New("the command failed, and has attempts left")

type receiver struct {
	*mailboxPeer
	count, attempts countFlag
	status          job.Status // that of the last message to be given up
}

func recvCommand() *cli.Command {
	r := &receiver{attempts: 3}
	cmd := &cli.Command{
		Use:   "recv SEG NAME [--count N] [flags] [-- CMD...]",
		Short: "Print a mailbox's messages, or run a command on each",
		Long: `Print a Mailbox's messages a line each, or run CMD with each on its standard input,
until the mailbox is stopped and empty. --timeout is for each wait for a message.

A message stays in the mailbox until it is printed or CMD succeeds. After --attempts
failures it is given up and quoted on standard error, and recv goes on; in the end
it then exits with CMD's code.`,
		Example: `  waitq recv app jobs --count 1
  waitq recv app jobs --timeout 0          # only what is there already
  waitq recv app images -- xargs -0 optipng`,
		Args: func(cmd *cli.Command, args []string) error {
			switch {
			case len(args) <= 2 && cmd.Dash() < 2 && cmd.Given("attempts"):
				return errors.New("--attempts needs -- CMD")
			case len(args) <= 2 && cmd.Dash() < 2:
				return objectArgs(cmd, args)
			case r.nul:
				return errors.New("--null is for printing, and cannot go with CMD")
			}
			return objectAndCommand(cmd, args)
		},
	}
	r.mailboxPeer = newMailboxPeer(cmd)
	cmd.Var(&r.count, "count", "end after this many messages")
	cmd.Var(&r.attempts, "attempts", "how often CMD may be tried on one message")
	cmd.Run = func(args []string) error {
		handle := r.printer()
		if len(args) > 2 {
			command, err := job.Find(args[2:])
			if err != nil {
				return err
			}
			handle = func(m mailbox.Message) error { return r.attempt(command, m) }
		}
		return r.join(args, func() error { return r.receive(handle) })
	}
	return cmd
}

func (r *receiver) receive(handle func(mailbox.Message) error) error {
	if err := r.open(); err != nil {
		return err
	}
	for done := countFlag(0); r.count == 0 || done < r.count; {
		switch err := r.wait("a message in mailbox", nil, func(ctx context.Context) error { return r.box.Process(ctx, handle) }); {
		case err == nil:
			done++
		case errors.Is(err, mailbox.ErrStopped):
			return exitWith(r.status)
		case !errors.Is(err, errRetry):
			return err
		}
	}
	return exitWith(r.status)
}

// printer returns a handler that prints each message in one write, so that receivers can share a file.
func (r *receiver) printer() func(mailbox.Message) error {
	_, err := unix.IoctlGetTermios(unix.Stdout, unix.TCGETS)
	terminal, closed := err == nil, stdoutWasClosed()
	end := byte('\n')
	if r.nul {
		end = 0
	}
	return func(m mailbox.Message) error {
		line := bytes.Clone(m.Body) // an interrupted write may outlive the handler
		if terminal {
			line = []byte(text.Escape(string(line)))
		}
		err := errStdoutClosed
		if !closed {
			err = job.Await(r.job.Context(), func() error {
				_, err := os.Stdout.Write(append(line, end))
				return err
			})
		}
		if err != nil {
			return fmt.Errorf("cannot print a message, which stays in mailbox %q: %w", r.name, err)
		}
		return nil
	}
}

var errStdoutClosed = errors.New("standard output is closed (to discard messages, add -- true)")

// stdoutWasClosed sees through Go's runtime, which opens /dev/null for
// reading and writing in place of a closed descriptor. A shell's >/dev/null only writes.
func stdoutWasClosed() bool {
	out, outErr := os.Stdout.Stat()
	null, nullErr := os.Stat(os.DevNull)
	flags, _ := unix.FcntlInt(uintptr(unix.Stdout), unix.F_GETFL, 0)
	return outErr == nil && nullErr == nil && os.SameFile(out, null) && flags&unix.O_ACCMODE == unix.O_RDWR
}

// attempt runs the command on a message. It returns nil if the message is finished with, for better or worse.
func (r *receiver) attempt(command *job.Command, m mailbox.Message) error {
	if m.Attempt > int(r.attempts) { // this bounds a message that takes its receiver down with it
		r.giveUp(m, m.Attempt-1, statusFailure, "the last was cut short")
		return nil
	}
	input, err := fileOf(m.Body)
	if err != nil {
		return err
	}
	defer input.Close()
	command.Stdin = input
	outcome, err := r.job.Run(command)
	switch {
	case err != nil || outcome.Status == 0:
		return err
	case r.job.Context().Err() != nil:
		return context.Cause(r.job.Context())
	case m.Attempt < int(r.attempts):
		return errRetry
	}
	r.giveUp(m, m.Attempt, outcome.Status, "exit code "+strconv.Itoa(int(outcome.Status)))
	return nil
}

func (r *receiver) giveUp(m mailbox.Message, attempts int, status job.Status, why string) {
	r.status = status
	complain(fmt.Errorf("gave up after attempt %d (%s) on this message in mailbox %q: %q", attempts, why, r.name, m.Body))
}

// fileOf returns a file that holds body. Unlike a pipe it needs no feeding, whether or not the command reads it.
func fileOf(body []byte) (*os.File, error) {
	fd, err := unix.MemfdCreate("waitq-message", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("memfd_create", err)
	}
	f := os.NewFile(uintptr(fd), "the message")
	if _, err := f.WriteAt(body, 0); err != nil {
		_ = f.Close()
		return nil, err
	}
	return f, nil
}
