package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/cmd/waitq/internal/cli"
	"github.com/waitq/waitq/cmd/waitq/internal/job"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shape"
)

const ownerDiedVar = "WAITQ_OWNER_DIED"

// statusFlag is an exit code.
type statusFlag job.Status

func (s *statusFlag) Type() string   { return "N" }
func (s *statusFlag) String() string { return strconv.Itoa(int(*s)) }

func (s *statusFlag) Set(text string) error {
	n, err := strconv.ParseUint(text, 10, 8)
	if err != nil {
		return errors.New("it must be an exit code, 0 to 255")
	}
	*s = statusFlag(n)
	return nil
}

// lockRun is one run of waitq lock.
type lockRun struct {
	*peer
	access access
	keyed  bool
	key    string
	held   lock
}

func lockCommand() *cli.Command {
	cmd := &cli.Command{
		Use:   "lock SEG NAME [-x|-s] [--key KEY] [flags] {-- CMD... | -c SCRIPT}",
		Short: "Run a command under a lock",
		Long: `Run CMD under a lock. A new NAME is a Mutex, an RWMutex with -x or -s, or a
LockTable with --key. An exclusive lock takes a Mutex or an RWMutex alike.

If an earlier holder was killed, CMD sees ` + ownerDiedVar + `=1, and its success marks
the lock consistent (except with -s).

` + runningHelp,
		Example: `  waitq lock app db -- ./migrate
  waitq lock app backup -n -c 'tar cf backup.tar data'    # skip it if one is running
  waitq lock app cache -s --timeout 5 -- cat cache/index
  waitq lock app files --key report.txt -- ./update report.txt
  waitq lock app db -- sh -c '[ -z "$` + ownerDiedVar + `" ] || ./repair && ./update'`,
		Suggest: suggestObject(shape.KindMutex, shape.KindRWMutex, shape.KindLockTable),
	}
	l := &lockRun{peer: newWaitingPeer(cmd)}
	l.open = l.openLock
	choose := func(names, usage string, a access) {
		cmd.BoolFunc(names, usage, func(on bool) {
			if on {
				l.access = a
			} else if l.access == a {
				l.access = plain
			}
		})
	}
	choose("exclusive x e", "hold the lock alone, and make a new one an RWMutex", exclusive)
	choose("shared s", "share an RWMutex with other readers", shared)
	choose("write", "the same as -x", exclusive)
	choose("read", "the same as -s", shared)
	cmd.Exclusive("read", "write")
	cmd.StringVar(&l.key, "key", "KEY", "lock only this key of a LockTable")
	nonblock := cmd.Bool("nonblock nb nonblocking n", "exit 1, silently, if the lock is not free")
	cmd.Var(&l.timeout, "wait w", "exit 1, silently, after waiting this long")
	conflict := statusFlag(statusFailure)
	cmd.Var(&conflict, "conflict-exit-code E", "the exit code of -n and -w; if given, of --timeout too")
	var script string
	cmd.StringVar(&script, "command c", "SCRIPT", "run this with $SHELL -c, in place of CMD")
	untethered := closeFlag(cmd)

	cmd.Args = func(cmd *cli.Command, args []string) error {
		switch {
		case len(l.key) > layout.MaxKey:
			return fmt.Errorf("KEY has %d bytes, and may have %d", len(l.key), layout.MaxKey)
		case !cmd.Given("command"):
			return objectAndCommand(cmd, args)
		case len(args) > 2:
			return fmt.Errorf("unexpected argument %q: -c takes one, in place of CMD", args[2])
		}
		return objectArgs(cmd, args)
	}
	cmd.Run = func(args []string) error {
		words := args[2:]
		if cmd.Given("command") {
			words = []string{cmp.Or(os.Getenv("SHELL"), job.Shell), "-c", script}
		}
		command, err := job.Find(words)
		if err != nil {
			return err
		}
		if command.Untethered, l.keyed = *untethered, cmd.Given("key"); *nonblock {
			l.timeout = timeoutFlag{set: true}
		}
		err = l.join(args, func() error { return l.runLocked(command) })
		if !expired(err) || !*nonblock && !cmd.Given("wait") && !cmd.Given("conflict-exit-code") {
			return err
		}
		// cron would mail a word about a busy lock, which is routine. A job that was skipped for a shortage is not.
		if errors.As(err, new(lack)) {
			complain(err)
		}
		return exit(conflict)
	}
	return cmd
}

func (l *lockRun) runLocked(command *job.Command) error {
	what := fmt.Sprintf("lock %q", l.name)
	if l.keyed {
		what = fmt.Sprintf("key %q of %s", l.key, what)
	}
	err := l.wait(wanted{
		what: what, line: l.key,
		try:   func() bool { return l.held.TryLock() },
		block: func(ctx context.Context) error { return l.held.Lock(ctx) },
	})
	if err != nil {
		return err
	}
	// An inherited value is about some outer lock.
	command.Env = slices.DeleteFunc(command.Env, func(v string) bool { return strings.HasPrefix(v, ownerDiedVar+"=") })
	died := l.held.OwnerDied()
	if died {
		command.Env = append(command.Env, ownerDiedVar+"=1")
	}
	outcome, err := l.runPatiently(command)
	// SIGPIPE is how a filter ends once its reader has had enough.
	if outcome.Signal != 0 && outcome.Signal != unix.SIGPIPE {
		// The real holder has died, perhaps in mid-update. Closing without an Unlock tells the next one.
		return exit(outcome.Status)
	}
	defer l.held.Unlock()
	if err != nil {
		return err
	}
	if died && outcome.Status == 0 && l.access != shared { // a reader has repaired nothing
		l.held.MarkConsistent()
	}
	return exitWith(outcome.Status)
}
