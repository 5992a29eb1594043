package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/mailbox"
	"github.com/waitq/waitq/pipe"
)

const letterSize = 1024

// register follows every letter, by its serial.
type register struct {
	serials atomic.Uint32
	fates   [1 << 21]atomic.Uint32
}

// The bits of a fate.
const (
	sent = 1 << iota
	refused
	received
)

func letter(serial uint32) []byte {
	return bytes.Repeat(binary.LittleEndian.AppendUint32(nil, serial), letterSize/4)
}

func (r *register) post(send func(body []byte) error) error {
	serial := r.serials.Add(1)
	if int(serial) >= len(r.fates) {
		return errors.New("the register is full")
	}
	err := send(letter(serial))
	if err == nil {
		r.fates[serial].Or(sent)
	} else if r.fates[serial].Or(refused)&received != 0 {
		return fmt.Errorf("letter %d arrived, though sending it failed", serial)
	}
	return err
}

// sign records a letter's arrival, which may be its second only if it says so.
func (r *register) sign(body []byte, again bool) error {
	if len(body) != letterSize {
		return fmt.Errorf("a letter is cut: %x", body)
	}
	serial := binary.LittleEndian.Uint32(body)
	if !bytes.Equal(body, letter(serial)) || serial == 0 || serial > r.serials.Load() {
		return fmt.Errorf("a letter is torn: %x", body)
	}
	if fate := r.fates[serial].Or(received); fate&refused != 0 || fate&received != 0 && !again {
		return fmt.Errorf("letter %d arrived, though its fate was %#b", serial, fate)
	}
	return nil
}

func (r *register) lost() (n int) {
	for i := range r.fates[:r.serials.Load()+1] {
		if r.fates[i].Load() == sent {
			n++
		}
	}
	return n
}

// Every letter that was sent is handled, even if its first handler is killed.
func openMailbox(s *waitq.Segment) (workload, error) {
	const capacity = 8
	box, boxErr := mailbox.Open(s, "mailbox", mailbox.Config{Capacity: capacity, MaxSize: letterSize})
	r, err := waitq.Var[register](s, "register")
	process := func(ctx context.Context, midway func()) error {
		return box.Process(ctx, func(m mailbox.Message) error { midway(); return r.sign(m.Body, m.Attempt > 1) })
	}
	return workload{step: func(a *actor) error {
		if a.takeTurns(); !a.produces {
			return process(a.ctx, a.midway)
		}
		return r.post(func(body []byte) error { a.midway(); return box.Send(a.ctx, body) })
	}, audit: func(int) error {
		for box.Len() > 0 {
			if err := process(context.Background(), func() {}); err != nil {
				return err
			}
		}
		if lost := r.lost(); lost > 0 {
			return fmt.Errorf("%d letters were sent, and never handled", lost)
		}
		for i := range capacity {
			if err := r.post(box.TrySend); err != nil {
				return fmt.Errorf("only %d of %d slots came back: %w", i, capacity, err)
			}
		}
		return nil
	}}, cmp.Or(boxErr, err)
}

// No letter is torn or doubled, and only a reader's death loses one. Some process of each end is always alive.
func openPipe(s *waitq.Segment) (workload, error) {
	capacity := pipe.WithCapacity(8*letterSize + 100)
	r, err := waitq.Var[register](s, "register")
	// A goroutine opens only the end that it uses.
	writer := sync.OnceValues(func() (*pipe.Writer, error) { return pipe.OpenWriter(s, "pipe", capacity) })
	reader := sync.OnceValues(func() (*pipe.Reader, error) { return pipe.OpenReader(s, "pipe", capacity) })
	write := func(ctx context.Context) error {
		end, err := writer()
		if err != nil {
			return err
		}
		return r.post(func(body []byte) error { _, err := end.WriteContext(ctx, body); return err })
	}
	read := func(ctx context.Context) error {
		end, err := reader()
		if err != nil {
			return err
		}
		body := make([]byte, letterSize)
		n, err := end.ReadContext(ctx, body)
		if err != nil {
			return err
		}
		return r.sign(body[:n], false)
	}
	return workload{step: func(a *actor) error {
		a.takeTurns()
		a.midway()
		move := read
		if a.produces {
			move = write
		}
		err := move(a.ctx)
		if deserted(err) && a.paused.Load() {
			return errIdle
		}
		return err
	}, audit: func(killed int) (err error) {
		for err == nil {
			err = read(context.Background())
		}
		if !deserted(err) {
			return err
		}
		return lostAtMost(r.lost(), killed)
	}}, err
}

func deserted(err error) bool {
	return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, io.ErrClosedPipe)
}
