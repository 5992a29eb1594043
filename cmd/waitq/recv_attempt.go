package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/cmd/waitq/internal/job"
)

// cannotStart says whether a status is that of a shell, env or the dynamic loader that could not start a program.
func cannotStart(status job.Status) bool { return status == 126 || status == 127 }

// attempt runs the command on a message, which is blamed only while that runs, and if it then fails for no other reason.
func (r *receiver) attempt(m *loan) (finished bool, err error) {
	if m.Attempt > int(r.attempts) { // this bounds a message that takes its receiver down with it
		return r.giveUp(m, m.Attempt-1, statusFailure, "the last was cut short")
	}
	command, body := r.command, m.Body
	if r.asArg {
		if bytes.IndexByte(body, 0) >= 0 {
			return r.giveUp(m, m.Attempt, statusFailure, "an argument cannot hold a NUL")
		}
		command, body = command.With(string(body)), nil
	} else if r.asLine {
		body = append(bytes.Clone(body), '\n')
	}
	var outcome job.Outcome
	var unseen bool // nothing says that a program has seen the message
	err = r.outlast(func() (err error) {
		if command.Stdin, err = fileOf(body); err != nil {
			return err
		}
		defer command.Stdin.Close()
		m.Blame(true)
		if outcome, err = r.run(command); err != nil {
			m.Blame(false)
		}
		unseen = cannotStart(outcome.Status) && (r.asArg && !r.proven || !r.asArg && !wasRead(command.Stdin))
		return err
	})
	r.proven = r.proven || err == nil && !cannotStart(outcome.Status)
	switch {
	case r.asArg && errors.Is(err, unix.E2BIG):
		return r.giveUp(m, m.Attempt, statusFailure, "it is too long for an argument")
	case err != nil || outcome.Status == 0:
		return true, err
	}
	why := "exit code " + strconv.Itoa(int(outcome.Status))
	if excuse := r.excuse(unseen); excuse != nil {
		m.Blame(false)
		return false, fmt.Errorf("stopped after %s, and the message stays in mailbox %q: %w", why, r.name, excuse)
	}
	if m.Attempt < int(r.attempts) {
		r.retries.add(m, delayAfter(m.Attempt, r.retryDelay.limit))
		return false, nil
	}
	return r.giveUp(m, m.Attempt, outcome.Status, why)
}

// excuse returns what would have made the command fail on any message, or nil.
func (r *receiver) excuse(unseen bool) error {
	err := cmp.Or(context.Cause(r.job.Context()), blocked(unix.Stdout, "standard output"), blocked(unix.Stderr, "standard error"))
	if err == nil && unseen {
		return fmt.Errorf("%q could not start a program", r.command.Args[0])
	}
	return err
}

// blocked returns why nothing can be written to a descriptor, or nil.
func blocked(fd int, name string) error {
	polled := []unix.PollFd{{Fd: int32(fd)}}
	_, _ = unix.Poll(polled, 0) // it looks before it heeds a signal
	if polled[0].Revents&(unix.POLLERR|unix.POLLHUP) != 0 {
		return fmt.Errorf("%s: %w", name, unix.EPIPE)
	}
	var st unix.Stat_t
	var space unix.Statfs_t
	var size unix.Rlimit
	var cause error
	flags, _ := unix.FcntlInt(uintptr(fd), unix.F_GETFL, 0)
	switch _ = unix.Fstat(fd, &st); {
	case st.Mode&unix.S_IFMT == unix.S_IFCHR && uint64(st.Rdev) == unix.Mkdev(1, 7): //nolint:unconvert // /dev/full; MIPS has 32 bits
		cause = unix.ENOSPC
	case st.Mode&unix.S_IFMT != unix.S_IFREG:
		return nil
	case flags&unix.O_ACCMODE == unix.O_RDONLY:
		cause = unix.EBADF
	case unix.Fstatfs(fd, &space) == nil && space.Blocks > 0 && space.Bavail == 0:
		cause = unix.ENOSPC
	case unix.Getrlimit(unix.RLIMIT_FSIZE, &size) == nil && uint64(st.Size) >= size.Cur:
		cause = unix.EFBIG
	default:
		return nil
	}
	return fmt.Errorf("%s: %w", name, cause)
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
	_ = unix.Futimes(fd, make([]unix.Timeval, 2)) // or else it counts as read
	return f, nil
}

// wasRead looks at the time of access as well as the offset, which a read through /dev/stdin does not move.
func wasRead(f *os.File) bool {
	var st unix.Stat_t
	offset, err := unix.Seek(int(f.Fd()), 0, unix.SEEK_CUR)
	return err != nil || offset != 0 || unix.Fstat(int(f.Fd()), &st) != nil || st.Atim.Sec != 0
}
