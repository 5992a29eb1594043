package main

import (
	"context"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/cmd/waitq/internal/job"
	"github.com/waitq/waitq/cmd/waitq/internal/text"
)

// pipeBuf is the longest write that a pipe never mixes with another's.
const pipeBuf = 4096

// printer puts messages on standard output. It never splits one between writes, so that several processes can share a file.
type printer struct {
	end      byte
	terminal bool
	closed   error
	pending  []byte
}

// newPrinter takes the words that tell how to discard messages on purpose.
func newPrinter(nul bool, toDiscard string) *printer {
	_, err := unix.IoctlGetTermios(unix.Stdout, unix.TCGETS)
	p := &printer{end: '\n', terminal: err == nil}
	if nul {
		p.end = 0
	}
	if stdoutWasClosed() {
		p.closed = fmt.Errorf("standard output is closed (to discard messages, %s)", toDiscard)
	}
	return p
}

// print writes a message now.
func (p *printer) print(ctx context.Context, message []byte) error {
	if err := p.add(ctx, message); err != nil {
		return err
	}
	return p.flush(ctx)
}

// add copies a message for a later flush. It first writes the earlier ones, if they would not all fit in pipeBuf.
func (p *printer) add(ctx context.Context, message []byte) error {
	if p.terminal {
		message = []byte(text.Escape(string(message)))
	}
	if len(p.pending)+len(message) >= pipeBuf {
		if err := p.flush(ctx); err != nil {
			return err
		}
	}
	p.pending = append(append(p.pending, message...), p.end)
	return p.closed
}

func (p *printer) flush(ctx context.Context) error {
	lines := p.pending
	if p.pending = nil; len(lines) == 0 {
		return nil
	}
	err := job.Await(ctx, func() error {
		_, err := os.Stdout.Write(lines)
		return err
	})
	if err == nil { // or else an interrupted write may still be reading it
		p.pending = lines[:0]
	}
	return err
}

// stdoutWasClosed sees through Go's runtime, which opens /dev/null for
// reading and writing in place of a closed descriptor. A shell's >/dev/null only writes.
func stdoutWasClosed() bool {
	out, outErr := os.Stdout.Stat()
	null, nullErr := os.Stat(os.DevNull)
	flags, _ := unix.FcntlInt(uintptr(unix.Stdout), unix.F_GETFL, 0)
	return outErr == nil && nullErr == nil && os.SameFile(out, null) && flags&unix.O_ACCMODE == unix.O_RDWR
}
