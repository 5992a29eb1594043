package main

import (
	"cmp"
	"context"
	"fmt"
	"sync/atomic"

	"github.com/waitq/waitq"
)

// The queue's lock guards a transfer between two plain words, and a permit that WaitLocked waits for.
var _ = register(scenario{name: "lock", drains: true, barges: true, open: func(w *worker) (step, error) {
	b, err := openBank(w.Segment)
	return func(a *actor) error {
		if a.chance(8) {
			return b.borrowPermit(a)
		}
		if a.chance(2) || !b.queue.TryLock() {
			if err := b.queue.Lock(a.ctx); err != nil {
				return err
			}
		}
		defer b.queue.Unlock()
		return b.transfer(a.dawdle)
	}, err
}, audit: func(s *waitq.Segment) error {
	b, err := openBank(s)
	if err != nil {
		return err
	}
	if !b.queue.TryLock() {
		return fmt.Errorf("every worker has gone, but peer %d has the lock", b.queue.Holder())
	}
	defer b.queue.Unlock()
	return b.transfer(func() {})
}})

type bankState struct {
	head          waitq.Head
	teller        atomic.Uint64
	debit, credit uint64
	permit        waitq.PeerID
}

type bank struct {
	*bankState
	seg   *waitq.Segment
	queue *waitq.Queue
}

func openBank(s *waitq.Segment) (b bank, err error) {
	b.seg = s
	if b.bankState, err = waitq.Var[bankState](s, "bank"); err == nil {
		b.queue, err = s.Bind(&b.head)
	}
	return b, err
}

// transfer needs the lock. Only a death, which OwnerDied must report, may unbalance the books.
func (b bank) transfer(midway func()) error {
	var err error
	intrusion := exclusively(b.seg, &b.teller, func() {
		if b.queue.OwnerDied() {
			b.credit = b.debit
			b.queue.MarkConsistent()
		}
		if b.debit != b.credit {
			err = fmt.Errorf("%d debits and %d credits, and OwnerDied is false", b.debit, b.credit)
		}
		b.debit++
		midway()
		b.credit++
	})
	return cmp.Or(intrusion, err)
}

func (b bank) borrowPermit(a *actor) error {
	if err := b.queue.Lock(a.ctx); err != nil {
		return err
	}
	err := b.queue.WaitLocked(a.ctx, func() bool { return !b.seg.Alive(b.permit) }, waitq.Exclusive())
	if err == nil {
		b.permit = b.seg.Self()
	}
	// The lock is held again, even after an error.
	violated := b.transfer(func() {})
	if b.queue.Unlock(); violated != nil || err != nil {
		return cmp.Or(violated, err)
	}
	a.dawdle()
	if err := b.queue.Lock(context.Background()); err != nil {
		return err
	}
	defer b.queue.Unlock()
	if b.permit != b.seg.Self() {
		return fmt.Errorf("live peer %d was robbed of its permit by peer %d", b.seg.Self(), b.permit)
	}
	b.permit = 0
	b.queue.WakeLocked(1)
	return nil
}
