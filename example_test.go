package waitq_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"sync/atomic"
	"time"

	"github.com/waitq/waitq"
)

// must keeps the examples short.
func must[T any](v T, err error) T {
	check(err)
	return v
}

func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}

// Each Open is a peer. The two here could as well be in two processes.
func ExampleOpen() {
	name := fmt.Sprint("example-", os.Getpid())
	first := must(waitq.Open(name))
	defer waitq.Remove(name)
	defer first.Close()
	second := must(waitq.Open(name, waitq.NoCreate()))
	defer second.Close()

	must(waitq.Var[atomic.Int64](first, "answer")).Store(42)
	fmt.Println(must(waitq.Var[atomic.Int64](second, "answer")).Load())
	fmt.Println(len(first.Peers()), "peers")
	// Output:
	// 42
	// 2 peers
}

func ExampleVar() {
	seg := must(waitq.Anonymous())
	defer seg.Close()

	// A queue can lie beside the data that it is about.
	type stock struct {
		Restocked waitq.Head
		Items     atomic.Int64
	}
	shelf := must(waitq.Var[stock](seg, "shelf"))
	restocked := must(seg.Bind(&shelf.Restocked))
	shelf.Items.Add(3)
	fmt.Println(shelf.Items.Load(), "items,", restocked.WakeN(3), "woken")

	_, err := waitq.Var[struct{ Label string }](seg, "label")
	fmt.Println(err != nil)
	// Output:
	// 3 items, 0 woken
	// true
}

// Deleting makes way for a struct that has changed.
func ExampleSegment_Delete() {
	seg := must(waitq.Anonymous())
	defer seg.Close()
	type before struct{ Hits int64 }
	type after struct{ Hits, Misses int64 }

	must(waitq.Var[before](seg, "counts")).Hits = 7
	_, err := waitq.Var[after](seg, "counts")
	fmt.Println("mismatch:", errors.Is(err, waitq.ErrMismatch))
	fmt.Println("in use:", errors.Is(seg.Delete("counts"), waitq.ErrInUse))

	seg.Release("counts") // from here on, the old pointer must not be used
	check(seg.Delete("counts"))
	fmt.Println(*must(waitq.Var[after](seg, "counts")))
	// Output:
	// mismatch: true
	// in use: true
	// {0 0}
}

func ExampleTemporary() {
	server := must(waitq.Anonymous())
	defer server.Close()
	file := must(server.File())
	defer file.Close()

	client := must(waitq.FromFile(file, waitq.Temporary()))
	must(client.Queue("replies"))
	must(server.Queue("replies"))
	check(client.Close()) // a kill would have the same effect
	fmt.Println("while the server uses it:", len(server.Objects()))
	server.Release("replies")
	fmt.Println("afterwards:", len(server.Objects()))
	// Output:
	// while the server uses it: 1
	// afterwards: 0
}

func ExampleQueue_Wait() {
	seg := must(waitq.Anonymous())
	defer seg.Close()
	q := must(seg.Queue("jobs"))
	job := must(waitq.Var[atomic.Int64](seg, "job"))

	go func() {
		job.Store(7) // first make the condition true,
		q.Wake()     // then wake
	}()

	// Wait returns as soon as the condition is true, so the condition may claim the job.
	var mine int64
	check(q.Wait(context.Background(), func() bool {
		mine = job.Swap(0)
		return mine != 0
	}, waitq.Exclusive()))
	fmt.Println("took job", mine)
	// Output: took job 7
}

func ExampleQueue_WaitTimeout() {
	seg := must(waitq.Anonymous())
	defer seg.Close()
	q := must(seg.Queue("changed"))
	ready := must(waitq.Var[atomic.Bool](seg, "ready"))

	fmt.Println(q.WaitTimeout(context.Background(), time.Millisecond, ready.Load))
	// Output: 0s context deadline exceeded
}

func ExampleQueue_WaitLocked() {
	ctx := context.Background()
	seg := must(waitq.Anonymous())
	defer seg.Close()
	q := must(seg.Queue("account"))
	balance := must(waitq.Var[int64](seg, "balance")) // guarded by the queue's lock

	go func() {
		check(q.Lock(ctx))
		defer q.Unlock()
		*balance += 100
		q.WakeLocked(waitq.All)
	}()

	check(q.Lock(ctx))
	defer q.Unlock()
	check(q.WaitLocked(ctx, func() bool { return *balance >= 30 }))
	*balance -= 30
	fmt.Println(*balance)
	// Output: 70
}

func ExampleQueue_Notify() {
	seg := must(waitq.Anonymous())
	defer seg.Close()
	q := must(seg.Queue("changed"))
	version := must(waitq.Var[atomic.Int64](seg, "version"))

	changed := make(chan struct{}, 1)
	stop := must(q.Notify(changed))
	defer stop()

	go func() {
		version.Add(1)
		q.WakeAll()
	}()

	for version.Load() == 0 && seg.Err() == nil {
		select {
		case <-changed:
		case <-time.After(time.Minute):
			fmt.Println("still waiting")
		}
	}
	fmt.Println("version", version.Load())
	// Output: version 1
}

func ExampleWaitAny() {
	work, control := must(waitq.Anonymous()), must(waitq.Anonymous())
	defer work.Close()
	defer control.Close()
	jobs, pending := must(work.Queue("jobs")), must(waitq.Var[atomic.Int64](work, "pending"))
	orders, quit := must(control.Queue("orders")), must(waitq.Var[atomic.Bool](control, "quit"))

	go func() {
		quit.Store(true)
		orders.WakeAll()
	}()

	check(waitq.WaitAny(context.Background(), []*waitq.Queue{jobs, orders}, func() bool {
		return pending.Load() > 0 || quit.Load()
	}))
	fmt.Println("quit:", quit.Load())
	// Output: quit: true
}

// This is Linux's loop of prepare_to_wait, schedule and finish_wait.
func ExampleEntry() {
	ctx := context.Background()
	seg := must(waitq.Anonymous())
	defer seg.Close()
	q := must(seg.Queue("changed"))
	ready := must(waitq.Var[atomic.Bool](seg, "ready"))

	go func() {
		ready.Store(true)
		q.Wake()
	}()

	e := q.NewEntry()
	defer e.Finish()
	for {
		check(e.Prepare(ctx))
		if ready.Load() {
			break
		}
		check(e.Schedule(ctx))
	}
	fmt.Println("ready")
	// Output: ready
}

func ExampleQueue_Lock() {
	ctx := context.Background()
	seg := must(waitq.Anonymous())
	defer seg.Close()
	type ledger struct{ Debits, Credits int64 } // equal whenever the lock is free

	// Another peer goes in the middle of an update. A kill would have the same effect.
	file := must(seg.File())
	defer file.Close()
	other := must(waitq.FromFile(file))
	check(must(other.Queue("lock")).Lock(ctx))
	must(waitq.Var[ledger](other, "ledger")).Debits += 10
	check(other.Close())

	q, books := must(seg.Queue("lock")), must(waitq.Var[ledger](seg, "ledger"))
	check(q.Lock(ctx))
	defer q.Unlock()
	if q.OwnerDied() {
		fmt.Println("repairing", *books)
		books.Credits = books.Debits
		q.MarkConsistent()
	}
	fmt.Println(*books, q.OwnerDied())
	// Output:
	// repairing {10 0}
	// {10 10} false
}
