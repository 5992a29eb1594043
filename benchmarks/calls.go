package main

import (
	"context"
	"fmt"
	"io"
	"sync/atomic"
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/mailbox"
	"github.com/waitq/waitq/pipe"
	"github.com/waitq/waitq/shmsync"
	"github.com/waitq/waitq/timer"
)

// blockingCalls is every call of the library that waits with a context.
var blockingCalls = []struct {
	name    string
	service service
	open    func(j *job, s *waitq.Segment, callers int) call
}{
	{"Queue.Wait", allAtOnce, onFlag(func(ctx context.Context, qs []*waitq.Queue, cond func() bool) error { return qs[0].Wait(ctx, cond) })},
	{"Queue.Wait-exclusive", oneByOne, onToken(waitExclusive)},
	{"Queue.WaitTimeout", oneByOne, onToken(waitTimeout)},
	{"Queue.WaitLocked", oneByOne, onToken(waitLocked)},
	{"WaitAny", allAtOnce, onFlag(func(ctx context.Context, qs []*waitq.Queue, cond func() bool) error {
		return waitq.WaitAny(ctx, qs, cond)
	})},
	{"Entry.Schedule", oneByOne, onToken(schedule)},
	{"Queue.Notify", allAtOnce, onFlag(notified)},
	{"Queue.Lock", oneByOne, inLock(openQueueLock, openQueueLock)},
	{"Segment.WaitExit", allAtOnce, inWaitExit},
	{"Mutex.Lock", oneByOne, inLock(openMutex, openMutex)},
	{"Mutex.Lock-one-each", oneByOne, inOwnMutex},
	{"RWMutex.Lock", oneByOne, inLock(openWriteLock, openWriteLock)},
	{"RWMutex.RLock", allAtOnce, inLock(openWriteLock, openReadLock)},
	{"Cond.Wait", oneByOne, inCond},
	{"Semaphore.Acquire", oneByOne, inLock(openPermit, openPermit)},
	{"Completion.Wait", oneByOne, inCompletion},
	{"Barrier.Wait", allOrNone, inBarrier},
	{"SleepTable.Sleep", oneByOne, inSleepTable},
	{"Timer.Read", oneByOne, inTimer},
	{"Pipe.Read", oneByOne, inPipeRead},
	{"Pipe.Write", oneByOne, inPipeWrite},
	{"Mailbox.Send", oneByOne, inSend},
	{"Mailbox.Receive", oneByOne, inMailbox(func(ctx context.Context, box *mailbox.Mailbox) error { return errOf(box.Receive(ctx, nil)) })},
	{"Mailbox.Process", oneByOne, inMailbox(func(ctx context.Context, box *mailbox.Mailbox) error {
		return box.Process(ctx, func(mailbox.Message) error { return nil })
	})},
}

func errOf[T any](_ T, err error) error { return err }

// onFlag has ordinary waiters wait for one flag, on the first of two queues or on both.
func onFlag(wait func(context.Context, []*waitq.Queue, func() bool) error) func(*job, *waitq.Segment, int) call {
	return func(_ *job, s *waitq.Segment, _ int) call {
		queues, flag := []*waitq.Queue{must(s.Queue("q")), must(s.Queue("other"))}, new(atomic.Bool)
		return call{
			func(ctx context.Context, _ int) error { return wait(ctx, queues, flag.Load) },
			func(int) { flag.Store(true); queues[0].Wake() },
		}
	}
}

func notified(ctx context.Context, queues []*waitq.Queue, cond func() bool) error {
	woken := make(chan struct{}, 1)
	stop := must(queues[0].Notify(woken))
	defer stop()
	for !cond() {
		select {
		case <-woken:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// onToken has exclusive waiters take one token each.
func onToken(wait func(context.Context, *waitq.Queue, func() bool) error) func(*job, *waitq.Segment, int) call {
	return func(_ *job, s *waitq.Segment, _ int) call {
		q, token := must(s.Queue("q")), new(atomic.Bool)
		take := func() bool { return token.Swap(false) }
		return call{
			func(ctx context.Context, _ int) error { return wait(ctx, q, take) },
			func(int) { token.Store(true); q.Wake() },
		}
	}
}

func waitExclusive(ctx context.Context, q *waitq.Queue, cond func() bool) error {
	return q.Wait(ctx, cond, waitq.Exclusive())
}

func waitTimeout(ctx context.Context, q *waitq.Queue, cond func() bool) error {
	return errOf(q.WaitTimeout(ctx, time.Hour, cond, waitq.Exclusive()))
}

func waitLocked(ctx context.Context, q *waitq.Queue, cond func() bool) error {
	return holding(ctx, q, func() error { return q.WaitLocked(ctx, cond, waitq.Exclusive()) })
}

func schedule(ctx context.Context, q *waitq.Queue, cond func() bool) error {
	e := q.NewEntry(waitq.Exclusive())
	defer e.Finish()
	for {
		if err := e.Prepare(ctx); err != nil || cond() {
			return err
		}
		if err := e.Schedule(ctx); err != nil {
			return err
		}
	}
}

func holding(ctx context.Context, lock locker, f func() error) error {
	if err := lock.Lock(ctx); err != nil {
		return err
	}
	defer lock.Unlock()
	return f()
}

// inLock blocks the callers behind a holder. One that is served keeps the lock, for the next serve to release.
func inLock(openHeld, openWanted func(*waitq.Segment) locker) func(*job, *waitq.Segment, int) call {
	return func(j *job, s *waitq.Segment, _ int) call {
		held, wanted := openHeld(s), openWanted(s)
		check(held.Lock(j.ctx))
		return call{func(ctx context.Context, _ int) error { return wanted.Lock(ctx) }, func(int) { held.Unlock() }}
	}
}

func inOwnMutex(j *job, s *waitq.Segment, callers int) call {
	locks := make([]*shmsync.Mutex, callers)
	for i := range locks {
		locks[i] = must(shmsync.OpenMutex(s, fmt.Sprint(i)))
		check(locks[i].Lock(j.ctx))
	}
	return call{func(ctx context.Context, i int) error { return locks[i].Lock(ctx) }, func(i int) { locks[i].Unlock() }}
}

func inWaitExit(j *job, s *waitq.Segment, _ int) call {
	other := j.open()
	return call{func(ctx context.Context, _ int) error { return s.WaitExit(ctx, other.Self()) }, func(int) { check(other.Close()) }}
}

// monitor has each caller sleep, under lock, until it can take a token.
func monitor(j *job, lock locker, sleep func(context.Context, int) error, wake func(int)) call {
	token := false
	return call{
		func(ctx context.Context, i int) error {
			return holding(ctx, lock, func() error {
				for !token {
					if err := sleep(ctx, i); err != nil {
						return err
					}
				}
				token = false
				return nil
			})
		},
		func(i int) {
			check(holding(j.ctx, lock, func() error { token = true; return nil }))
			wake(i)
		},
	}
}

func inCond(j *job, s *waitq.Segment, _ int) call {
	lock := openMutex(s)
	cond := must(shmsync.OpenCond(s, "cond", lock))
	return monitor(j, lock, func(ctx context.Context, _ int) error { return cond.Wait(ctx) }, func(int) { cond.Signal() })
}

func inSleepTable(j *job, s *waitq.Segment, _ int) call {
	lock, table := openMutex(s), must(shmsync.OpenSleepTable(s, "table"))
	return monitor(j, lock, func(ctx context.Context, i int) error { return table.Sleep(ctx, uint64(i), lock) }, func(i int) { table.Wakeup(uint64(i)) })
}

func inCompletion(_ *job, s *waitq.Segment, _ int) call {
	c := must(shmsync.OpenCompletion(s, "completion"))
	return call{func(ctx context.Context, _ int) error { return c.Wait(ctx) }, func(int) { c.Complete() }}
}

func inBarrier(j *job, s *waitq.Segment, callers int) call {
	b := must(shmsync.OpenBarrier(s, "barrier", callers+1))
	return call{func(ctx context.Context, _ int) error { return errOf(b.Wait(ctx)) }, func(int) { must(b.Wait(j.ctx)) }}
}

func inTimer(_ *job, s *waitq.Segment, _ int) call {
	t := must(timer.Open(s, "timer"))
	return call{func(ctx context.Context, _ int) error { return errOf(t.Read(ctx)) }, func(int) { check(t.Set(0, 0)) }}
}

func inPipeRead(_ *job, s *waitq.Segment, _ int) call {
	r, w := must(pipe.OpenReader(s, "pipe")), must(pipe.OpenWriter(s, "pipe"))
	return call{
		func(ctx context.Context, _ int) error { return errOf(r.ReadContext(ctx, make([]byte, messageSize))) },
		func(int) { must(w.Write(make([]byte, messageSize))) },
	}
}

func inPipeWrite(_ *job, s *waitq.Segment, _ int) call {
	const capacity = 4096
	r, w := must(pipe.OpenReader(s, "pipe", pipe.WithCapacity(capacity))), must(pipe.OpenWriter(s, "pipe"))
	must(w.Write(make([]byte, capacity)))
	return call{
		func(ctx context.Context, _ int) error { return errOf(w.WriteContext(ctx, make([]byte, messageSize))) },
		func(int) { must(io.ReadFull(r, make([]byte, messageSize))) },
	}
}

func inSend(j *job, s *waitq.Segment, _ int) call {
	box := must(mailbox.Open(s, "box", mailbox.Config{Capacity: 1}))
	check(box.Send(j.ctx, nil))
	return call{func(ctx context.Context, _ int) error { return box.Send(ctx, nil) }, func(int) { must(box.Receive(j.ctx, nil)) }}
}

func inMailbox(receive func(context.Context, *mailbox.Mailbox) error) func(*job, *waitq.Segment, int) call {
	return func(j *job, s *waitq.Segment, _ int) call {
		box := must(mailbox.Open(s, "box", mailbox.Config{}))
		return call{func(ctx context.Context, _ int) error { return receive(ctx, box) }, func(int) { check(box.Send(j.ctx, nil)) }}
	}
}
