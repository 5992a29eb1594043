package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/waitq/waitq/cmd/waitq/internal/cli"
	"github.com/waitq/waitq/cmd/waitq/internal/job"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/mailbox"
)

// receiver is one run of waitq recv.
type receiver struct {
	*mailboxPeer
	count, attempts countFlag
	retryDelay      timeoutFlag
	deadLetter      string
	asLine, asArg   bool

	command *job.Command
	proven  bool             // it has been seen to start
	dead    *mailbox.Mailbox // nil without --dead-letter
	retries retries
	status  job.Status // that of the last message to be given up
}

func recvCommand() *cli.Command {
	r := &receiver{attempts: 3, retryDelay: timeoutFlag{limit: time.Second, set: true}}
	cmd := &cli.Command{
		Use:   "recv SEG NAME [--count N] [flags] [-- CMD...]",
		Short: "Print a mailbox's messages, or run a command on each",
		Long: `Print a Mailbox's messages a line each, or run CMD with each on its standard input,
until the mailbox is stopped and empty. --timeout is for each wait for a message.

A message stays in the mailbox until it is printed or CMD succeeds. One that fails
is tried again after --retry-delay, while others go on. After --attempts it is given
up: quoted on standard error, and moved to any --dead-letter. recv goes on, and in
the end exits with CMD's code. A fault that is not the message's, such as a broken
pipe or a CMD that cannot start, uses no attempt: recv stops, with exit code 1.

` + runningHelp,
		Example: `  waitq send app jobs hello; waitq recv app jobs --count 1
  waitq recv app jobs --timeout 0          # only what is there already
  waitq recv app images --timeout 0 --arg --dead-letter failed -- optipng --
  waitq recv app urls --timeout 0 --line --dead-letter failed -- sh -c 'read -r url; curl -fO -- "$url"'`,
		Args: r.check,
	}
	r.mailboxPeer = newMailboxPeer(cmd)
	r.open = r.openBoth
	cmd.Var(&r.count, "count", "end after this many messages")
	cmd.Var(&r.attempts, "attempts", "how often CMD may be tried on one message")
	cmd.Var(&r.retryDelay, "retry-delay", "how long a message waits for its second attempt; it doubles for each later one")
	cmd.StringVar(&r.deadLetter, "dead-letter", "NAME", "move a message that is given up to this mailbox")
	cmd.BoolVar(&r.asLine, "line", "end the message on CMD's standard input with a line feed")
	cmd.BoolVar(&r.asArg, "arg", "give CMD the message as its last argument, and no input")
	cmd.Exclusive("line", "arg")
	untethered := closeFlag(cmd)
	cmd.Run = func(args []string) (err error) {
		handle := r.attempt
		if len(args) == 2 {
			handle = r.printer()
		} else if r.command, err = job.Find(args[2:]); err != nil {
			return err
		} else {
			r.command.Untethered = *untethered
		}
		return r.join(args, func() error { return r.receive(handle) })
	}
	return cmd
}

func (r *receiver) check(cmd *cli.Command, args []string) error {
	if len(args) <= 2 && cmd.Dash() < 2 {
		for _, flag := range []string{"attempts", "retry-delay", "dead-letter", "line", "arg", "close"} {
			if cmd.Given(flag) {
				return fmt.Errorf("--%s needs -- CMD", flag)
			}
		}
		return objectArgs(cmd, args)
	}
	if r.nul {
		return errors.New("--null is for printing, and cannot go with CMD")
	}
	if err := objectAndCommand(cmd, args); err != nil || !cmd.Given("dead-letter") {
		return err
	}
	if n := len(r.deadLetter); n == 0 || n > layout.MaxName {
		return fmt.Errorf("--dead-letter has %d bytes, and must have 1 to %d", n, layout.MaxName)
	}
	if r.deadLetter == args[1] {
		return errors.New("--dead-letter must name another mailbox")
	}
	return nil
}

// A handler says whether it has finished with a message, for better or worse. If not, and
// there is no error, it has kept the message for a retry. After an error the message goes back.
type handler func(*loan) (finished bool, err error)

// printer returns a handler that prints each message before it takes the next.
func (r *receiver) printer() handler {
	out := newPrinter(r.nul, "add -- true")
	return func(m *loan) (bool, error) {
		if err := out.print(r.job.Context(), m.Body); err != nil {
			return false, fmt.Errorf("cannot print a message, which stays in mailbox %q: %w", r.name, err)
		}
		return true, nil
	}
}

func (r *receiver) receive(handle handler) error {
	defer r.retries.handBack()
	for done := countFlag(0); r.count == 0 || done < r.count; {
		m, err := r.next()
		if errors.Is(err, mailbox.ErrStopped) {
			break
		} else if err != nil {
			return err
		}
		finished, err := handle(m)
		if r.restartTimeout(); err != nil {
			m.giveBack()
			return err
		}
		if finished {
			if err := m.finish(); err != nil {
				return err
			}
			done++
		}
	}
	return exitWith(r.status)
}

// next waits for a message. --timeout counts only from when this receiver has no retry to come.
func (r *receiver) next() (m *loan, err error) {
	take := func(ctx context.Context) (err error) {
		m, err = borrow(ctx, r.box)
		return err
	}
	if due := r.retries.last; time.Now().Before(due) {
		ctx, cancel := context.WithDeadline(r.job.Context(), due)
		defer cancel()
		if err := take(ctx); !expired(err) {
			return m, r.explain("", err)
		}
	}
	r.retries.held.Wait()
	err = r.waitAgain(wanted{what: fmt.Sprintf("a message in mailbox %q", r.name), block: take})
	return m, err
}
