package main

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/mailbox"
)

// Four processes send and four handle. Every message that was sent is
// handled, whole, and a second time only after a failure or a death.
var _ = register(scenario{name: "mailbox", procs: 8, goroutines: 2, audit: auditMailbox, open: func(w *worker) (step, error) {
	p, err := openPostOffice(w.Segment)
	if err != nil {
		return nil, err
	}
	if p.workers[w.index].Load() != 0 {
		p.replaced.Store(true)
	}
	p.workers[w.index].Store(uint64(w.Self()))
	if w.index%2 == 0 {
		return func(a *actor) error { return p.send(a, w.index+a.index) }, nil
	}
	return func(a *actor) error { return p.process(a.ctx, a.dawdle) }, nil
}})

// One sender and one receiver share one slot, so that any lost wake-up stops both.
var _ = register(scenario{name: "mailbox-pair", procs: 2, goroutines: 1, open: func(w *worker) (step, error) {
	box, err := mailbox.Open(w.Segment, "pair", mailbox.Config{Capacity: 1, MaxSize: letterSize})
	if err != nil {
		return nil, err
	}
	last, err := waitq.Var[[2]atomic.Uint64](w.Segment, "last") // the serial of each side's last letter
	buf := make([]byte, letterSize)
	return func(a *actor) error {
		if a.dawdle(); w.index == 0 {
			return box.Send(a.ctx, letter(buf[:16+a.IntN(letterSize-15)], 0, last[0].Add(1)))
		}
		msg, err := box.Receive(a.ctx, buf)
		if err != nil {
			return err
		}
		_, serial, err := readLetter(msg.Body)
		if before := last[1].Swap(serial); err == nil && (serial <= before || msg.Attempt != 1) {
			return fmt.Errorf("attempt %d of letter %d came after letter %d", msg.Attempt, serial, before)
		}
		return err
	}, err
}})

const (
	letterSize      = 600
	mailboxCapacity = 12
	attemptBits     = 16
)

// receipt follows one letter at a time. It is not used again until that has been handled.
type receipt struct {
	sent, refused atomic.Uint64         // the last serial for which Send returned nil, and an error
	handled       layout.Word64[uint64] // the last serial whose handler succeeded
	tried         layout.Word64[uint64] // the last serial given to a handler, above its Attempt
}

func (r *receipt) owed() bool { return r.sent.Load() > r.handled.Load() }

type postBook struct {
	workers  [8]atomic.Uint64 // their PeerIDs
	replaced atomic.Bool
	lanes    [8]struct { // one for each sending goroutine
		serial   atomic.Uint64
		receipts [4 * mailboxCapacity]receipt
	}
}

type postOffice struct {
	*postBook
	seg *waitq.Segment
	box *mailbox.Mailbox
}

func openPostOffice(s *waitq.Segment) (p postOffice, err error) {
	p.seg = s
	if p.postBook, err = waitq.Var[postBook](s, "book"); err == nil {
		p.box, err = mailbox.Open(s, "box", mailbox.Config{Capacity: mailboxCapacity, MaxSize: letterSize})
	}
	return p, err
}

func (p postOffice) receipt(lane int, serial uint64) *receipt {
	receipts := &p.lanes[lane].receipts
	return &receipts[serial%uint64(len(receipts))]
}

func (p postOffice) send(a *actor, lane int) error {
	for range p.lanes[lane].receipts {
		serial := p.lanes[lane].serial.Add(1)
		r := p.receipt(lane, serial)
		if r.owed() {
			continue
		}
		body, err := letter(make([]byte, 16+a.IntN(letterSize-15)), lane, serial), mailbox.ErrFull
		if a.chance(8) {
			err = p.box.TrySend(body)
		}
		if errors.Is(err, mailbox.ErrFull) {
			err = p.box.Send(a.ctx, body)
		}
		if err == nil {
			r.sent.Store(serial)
		} else if r.refused.Store(serial); r.tried.Load()>>attemptBits == serial {
			return fmt.Errorf("letter %d of lane %d arrived, though its Send failed", serial, lane)
		}
		return err
	}
	return fmt.Errorf("lane %d is owed more letters than the mailbox holds", lane)
}

var errUnlucky = errors.New("one letter in 16 fails its first attempt")

func (p postOffice) process(ctx context.Context, work func()) error {
	err := p.box.Process(ctx, func(msg mailbox.Message) error {
		work()
		lane, serial, err := readLetter(msg.Body)
		if err != nil {
			return err
		}
		r, try, attempts := p.receipt(lane, serial), serial<<attemptBits|uint64(msg.Attempt), 1
		if serial%16 == 0 {
			attempts = 2
		}
		before := r.tried.Load()
		switch r.tried.Raise(try); {
		case r.refused.Load() == serial:
			return fmt.Errorf("letter %d of lane %d arrived, though its Send failed", serial, lane)
		case before>>attemptBits == serial && before >= try, msg.Attempt > attempts && !p.anyGone():
			return fmt.Errorf("letter %d of lane %d came again, as attempt %d", serial, lane, msg.Attempt)
		case msg.Attempt < attempts:
			return errUnlucky
		}
		r.handled.Raise(serial)
		return nil
	})
	if errors.Is(err, errUnlucky) {
		return nil
	}
	return err
}

func (p postOffice) anyGone() bool {
	for i := range p.workers {
		if id := waitq.PeerID(p.workers[i].Load()); id != 0 && !p.seg.Alive(id) {
			return true
		}
	}
	return p.replaced.Load()
}

func auditMailbox(s *waitq.Segment) error {
	p, err := openPostOffice(s)
	for err == nil && p.box.Len() > 0 {
		err = p.process(context.Background(), func() {})
	}
	if err != nil {
		return err
	}
	for lane := range p.lanes {
		for i := range p.lanes[lane].receipts {
			if r := &p.lanes[lane].receipts[i]; r.owed() {
				return fmt.Errorf("letter %d of lane %d was sent, and never handled", r.sent.Load(), lane)
			}
		}
	}
	for i := range mailboxCapacity {
		if err := p.box.TrySend(nil); err != nil {
			return fmt.Errorf("only %d of %d slots came back: %w", i, mailboxCapacity, err)
		}
	}
	return nil
}
