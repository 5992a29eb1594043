// Command waitq shows who waits for whom in a segment, and lets shell scripts use
// its locks, semaphores, completions, barriers, mailboxes and topics. See docs/command.md.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"strings"

	"github.com/waitq/waitq/cmd/waitq/internal/cli"
	"github.com/waitq/waitq/cmd/waitq/internal/job"
	"github.com/waitq/waitq/cmd/waitq/internal/text"
)

// The exit codes that are waitq's own.
const (
	statusFailure job.Status = 1
	statusUsage   job.Status = 2
	statusTimeout job.Status = 124
)

// exit is an error that needs no more words: it only sets the exit code.
type exit job.Status

func (e exit) Error() string { return fmt.Sprintf("exit status %d", int(e)) }

// exitWith returns nil for success.
func exitWith(status job.Status) error {
	if status == 0 {
		return nil
	}
	return exit(status)
}

func main() { job.Exit(run()) }

func run() job.Status { return conclude(newRoot().Execute(os.Args[1:], os.Stdout)) }

// conclude returns the exit code for err, and names the cause of a failure.
func conclude(err error) job.Status {
	if err == nil {
		return 0
	}
	if status, ok := errors.AsType[exit](err); ok {
		return job.Status(status)
	}
	if interrupt, ok := errors.AsType[job.Interrupt](err); ok {
		return job.StatusOf(interrupt.Signal)
	}
	complain(err)
	if errors.As(err, new(*cli.UsageError)) {
		return statusUsage
	}
	if errors.Is(err, context.DeadlineExceeded) {
		return statusTimeout
	}
	return statusFailure
}

// complain prints one line, whatever err holds.
func complain(err error) { _ = tell(err) } // there is nowhere else to say it

// tell is complain for a line that must not be lost.
func tell(err error) error {
	_, err = fmt.Fprintln(os.Stderr, "waitq:", text.Escape(brief(err)))
	return err
}

func brief(err error) string { return strings.TrimPrefix(err.Error(), "waitq: ") }

func newRoot() *cli.Command {
	root := &cli.Command{
		Use:   "waitq",
		Short: "See who waits for whom in shared memory, and take part from a shell",
		Long: `See who waits for whom in shared memory, and take part from a shell.

SEG is a segment: "jobs" is the file /dev/shm/waitq.jobs, and a name with a slash
is a path. NAME is an object in it, which Go programs open by the same name.

The exit code is CMD's own, 124 when --timeout expires, 128 plus a signal,
2 for wrong usage or 1 for a failure. With -n, -w or -E, lock exits as flock does.`,
		Example: `  waitq lock app db -- ./migrate                  # one at a time, and safe against kill -9
  ls *.png | waitq send app images                # queue some work
  waitq recv app images --timeout 0 -- ./resize   # and do it, in any number of shells
  waitq inspect app                               # who holds what, and who waits`,
		Version: version(),
	}
	root.Groups = []cli.Group{
		{Title: "Segments:", Commands: []cli.Sub{
			{Name: "ls", Build: lsCommand},
			{Name: "inspect", Build: inspectCommand},
			{Name: "check", Build: checkCommand},
			{Name: "rm", Build: rmCommand},
			{Name: "delete", Build: deleteCommand},
		}},
		{Title: "Primitives, which create their segment and object at first use:", Commands: []cli.Sub{
			{Name: "lock", Build: lockCommand},
			{Name: "sem", Build: semCommand},
			{Name: "wait", Build: waitCommand},
			{Name: "complete", Build: completeCommand},
			{Name: "barrier", Build: barrierCommand},
			{Name: "send", Build: sendCommand},
			{Name: "recv", Build: recvCommand},
			{Name: "stop", Build: stopCommand},
			{Name: "pub", Build: pubCommand},
			{Name: "sub", Build: subCommand},
		}},
		{Title: "Additional Commands:", Commands: []cli.Sub{
			{Name: "completion", Build: completionCommand},
			cli.Help(root, os.Stdout),
		}},
	}
	return root
}

func version() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}
