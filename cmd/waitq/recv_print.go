package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/cmd/waitq/internal/job"
	"github.com/waitq/waitq/cmd/waitq/internal/text"
)

// printer returns a handler that prints each message in one write, so that receivers can share a file.
func (r *receiver) printer() handler {
	_, err := unix.IoctlGetTermios(unix.Stdout, unix.TCGETS)
	terminal, closed := err == nil, stdoutWasClosed()
	end := byte('\n')
	if r.nul {
		end = 0
	}
	return func(m *loan) (bool, error) {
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
			return false, fmt.Errorf("cannot print a message, which stays in mailbox %q: %w", r.name, err)
		}
		return true, nil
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
