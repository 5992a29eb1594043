package main

import (
	"context"
	"slices"
	"strings"

	"github.com/waitq/waitq/cmd/waitq/internal/cli"
	"github.com/waitq/waitq/cmd/waitq/internal/job"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/shmsync"
)

const ownerDiedVar = "WAITQ_OWNER_DIED"

// lock is a Mutex, or one side of an RWMutex.
type lock interface {
	shmsync.Locker
	TryLock() bool
	OwnerDied() bool
	MarkConsistent()
}

// readLock is the readers' side.
type readLock struct{ *shmsync.RWMutex }

func (r readLock) Lock(ctx context.Context) error { return r.RLock(ctx) }
func (r readLock) TryLock() bool                  { return r.TryRLock() }
func (r readLock) Unlock()                        { r.RUnlock() }
func (readLock) MarkConsistent()                  {} // a reader has repaired nothing

func lockCommand() *cli.Command {
	cmd := &cli.Command{
		Use:   "lock SEG NAME [--read|--write] [flags] -- CMD...",
		Short: "Run a command under a mutex or a read-write lock",
		Long: `Run CMD under a Mutex or, with --read or --write, under an RWMutex.

If an earlier holder was killed, CMD sees ` + ownerDiedVar + `=1, and its success marks
the lock consistent (except with --read). CMD runs without a shell, receives the
signals sent to waitq, and is killed if waitq is.`,
		Example: `  waitq lock app db -- ./migrate
  waitq lock app cache --read --timeout 5 -- tar cf backup.tar cache
  waitq lock app db -- sh -c '[ -z "$` + ownerDiedVar + `" ] || ./repair && exec ./update'`,
		Args:    objectAndCommand,
		Suggest: suggestObject(shape.KindMutex, shape.KindRWMutex),
	}
	p := newWaitingPeer(cmd)
	read := cmd.Bool("read", "share an RWMutex with other readers")
	write := cmd.Bool("write", "hold an RWMutex alone")
	cmd.Exclusive("read", "write")
	open := func() (lock, error) {
		if !*read && !*write {
			return shmsync.OpenMutex(p.seg, p.name)
		}
		rw, err := shmsync.OpenRWMutex(p.seg, p.name)
		if *read {
			return readLock{rw}, err
		}
		return rw, err
	}
	cmd.Run = func(args []string) error {
		command, err := job.Find(args[2:])
		if err != nil {
			return err
		}
		return p.join(args, func() error {
			l, err := open()
			if err != nil {
				return err
			}
			return p.runLocked(l, command)
		})
	}
	return cmd
}

func (p *peer) runLocked(l lock, command *job.Command) error {
	if err := p.wait("lock", l.TryLock, l.Lock); err != nil {
		return err
	}
	// An inherited value is about some outer lock.
	command.Env = slices.DeleteFunc(command.Env, func(v string) bool { return strings.HasPrefix(v, ownerDiedVar+"=") })
	died := l.OwnerDied()
	if died {
		command.Env = append(command.Env, ownerDiedVar+"=1")
	}
	outcome, err := p.job.Run(command)
	if outcome.Signal != 0 {
		// The real holder has died, perhaps in mid-update. Closing without an Unlock tells the next one.
		return exit(outcome.Status)
	}
	defer l.Unlock()
	if err != nil {
		return err
	}
	if died && outcome.Status == 0 {
		l.MarkConsistent()
	}
	return exitWith(outcome.Status)
}
