package apitest

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/mailbox"
	"github.com/waitq/waitq/pipe"
	"github.com/waitq/waitq/shmnet"
	"github.com/waitq/waitq/shmsync"
	"github.com/waitq/waitq/timer"
	"github.com/waitq/waitq/topic"
)

// This file is the calls that the fuzzer makes on each kind of object in a sealed segment.

// payload is only read.
var payload = pattern(0, 80_000)

func holdObjects(t *testing.T, a, b *waitq.Segment) func() {
	for _, seg := range []*waitq.Segment{a, b} {
		must(seg.Object("blob", "shared", 3000, nil))
	}
	must(b.Object("blob", "temporary blob", 500, nil))
	require.NoError(t, queue(t, b, "another queue").NewEntry().Add(t.Context()))
	return func() {
		b.Release("temporary blob")
		a.Release("shared")
		tolerate(t, a.Delete("shared"), waitq.ErrInUse)
		useHeap(t, b)
	}
}

func holdUnsealed(t *testing.T, a, b *waitq.Segment) func() {
	queue(t, a, "jobs")
	return func() { tolerate(t, errorOf(b.Queue("temporary queue")), waitq.ErrInUse) }
}

func useHeap(t *testing.T, seg *waitq.Segment) {
	for i, size := range []int{1, 150_000, 4000, 210_000} {
		name := fmt.Sprint("new ", i)
		if mem, err := seg.Object("blob", name, size, nil); tolerate(t, err, waitq.ErrInUse) {
			mem[0], mem[size-1] = 1, 1
			seg.Release(name)
		}
	}
	tolerate(t, errorOf(waitq.Var[[152]byte](seg, "before the sealing")), waitq.ErrInUse) // which reads its note
	for _, o := range seg.Objects() {
		if tolerate(t, errorOf(seg.Lookup(o.Kind, o.Name))) {
			seg.Release(o.Name)
		}
		tolerate(t, seg.Delete(o.Name), waitq.ErrInUse)
	}
}

func holdKeys(t *testing.T, a, b *waitq.Segment) func() {
	first, second := must(shmsync.OpenLockTable(a, "keys")), must(shmsync.OpenLockTable(b, "keys"))
	require.True(t, first.TryLock("mine") && first.TryRLock("ours") && second.TryRLock("ours"))
	return func() {
		tolerate(t, second.RLock(impatiently(), "mine"))
		tolerate(t, second.Lock(impatiently(), "ours"))
		giveBack(func() { first.Unlock("mine") })
		giveBack(func() { first.RUnlock("ours") })
		giveBack(func() { second.RUnlock("ours") })
	}
}

func useKeys(t *testing.T, seg *waitq.Segment) {
	tolerate(t, errorOf(shmsync.OpenLockTable(seg, "left keys")))
	table, err := shmsync.OpenLockTable(seg, "keys")
	if !tolerate(t, err) {
		return
	}
	for _, key := range append([]string{"died", "read", "awaited", "new"}, writtenKeys...) {
		if table.OwnerDied(key) {
			table.MarkConsistent(key)
		}
		if table.TryLock(key) {
			giveBack(func() { table.Unlock(key) })
		}
	}
	if tolerate(t, table.RLock(impatiently(), "read")) && table.TryRLock("read") {
		giveBack(func() { table.RUnlock("read") })
	}
	tolerate(t, table.Lock(impatiently(), "written"))
}

func tolerateNet(t *testing.T, err error) bool {
	t.Helper()
	return tolerate(t, err, io.EOF, net.ErrClosed, os.ErrDeadlineExceeded, syscall.EADDRINUSE, syscall.ECONNREFUSED, syscall.ECONNRESET, syscall.EPIPE)
}

// soon calls what may wait for ever, and ends it after an instant.
func soon(call, end func()) {
	stop := time.AfterFunc(10*instant, end).Stop
	call()
	stop()
}

func transfer(t *testing.T, c net.Conn, call func([]byte) (int, error), buffer []byte) {
	tolerateNet(t, c.SetDeadline(time.Now().Add(10*instant)))
	n, err := call(buffer)
	tolerateNet(t, err)
	require.True(t, 0 <= n && n <= len(buffer), "%d bytes of %d", n, len(buffer))
}

func holdConnections(t *testing.T, a, b *waitq.Segment) func() {
	listener := must(shmnet.Listen(a, "live"))
	dial := func() net.Conn { return must(shmnet.Dial(t.Context(), b, "live")) }
	ends := []net.Conn{dial(), must(listener.Accept()), dial(), must(listener.Accept()), dial(), dial(), dial()}
	for i, pieces := range [][]int{{1000}, {1000, 5000}, {1000, 5000, 10_000}, {3000}, {10}} {
		for _, size := range pieces {
			must(ends[i].Write(payload[:size]))
		}
	}
	must(ends[3].Read(make([]byte, 500)))
	return func() {
		if c, err := shmnet.Dial(impatiently(), b, "live"); tolerateNet(t, err) {
			ends = append(ends, c)
		}
		for range 2 {
			soon(func() {
				if c, err := listener.Accept(); tolerateNet(t, err) {
					ends = append(ends, c)
				}
			}, func() { _ = listener.Close() })
		}
		for _, c := range ends[:5] {
			transfer(t, c, c.Write, payload[:4000])
		}
		buffer := make([]byte, 30_000)
		for _, c := range ends[:4] {
			transfer(t, c, c.Read, buffer)
		}
		transfer(t, ends[2], ends[2].Write, payload)
		tolerateNet(t, ends[0].(*shmnet.Conn).CloseWrite())
		transfer(t, ends[1], ends[1].Read, buffer)
		tolerateNet(t, listener.Close())
		for _, c := range ends {
			tolerateNet(t, c.Close())
		}
	}
}

func useNet(t *testing.T, seg *waitq.Segment) {
	for _, name := range []string{"api", "idle"} {
		listener, err := shmnet.Listen(seg, name)
		tolerateNet(t, err)
		if c, err := shmnet.Dial(impatiently(), seg, name); tolerateNet(t, err) {
			transfer(t, c, c.Write, payload[:3000])
			tolerateNet(t, c.Close())
		}
		if listener != nil {
			tolerateNet(t, listener.Close())
		}
	}
}

func tolerateTopic(t *testing.T, err error) bool {
	t.Helper()
	return tolerate(t, err, topic.ErrFull, topic.ErrEmpty, topic.ErrTooLarge, errHandler)
}

// touch reads a body, which must therefore lie in the file.
func touch(body []byte) error {
	copy(make([]byte, len(body)), body)
	return nil
}

func touchMessage(m topic.Message) error { return touch(m.Body) }

// circulate sends more than a lap of messages past some subscribers.
func circulate(t *testing.T, box *topic.Topic, subscribers ...*topic.Subscriber) {
	buffer := make([]byte, 1024)
	for round, size := range []int{0, 1024, 100, 700, 1024, 8, 900, 1024, 1000, 1024} {
		tolerateTopic(t, box.TryPublish(payload[:size]))
		for _, sub := range subscribers {
			for range 1 + 25*(round%2) {
				if !tolerateTopic(t, errorOf(sub.TryReceive(buffer))) {
					break
				}
			}
		}
	}
	tolerateTopic(t, box.Compose(impatiently(), 500, func(body []byte) error { clear(body); return errHandler }))
	tolerateTopic(t, box.Publish(impatiently(), payload[:1024]))
	for _, sub := range subscribers {
		tolerateTopic(t, sub.Process(impatiently(), touchMessage))
	}
}

// holdTopic has a fill, a pin and a loan under way when the damage comes.
func holdTopic(name string) func(*testing.T, *waitq.Segment, *waitq.Segment) func() {
	return func(t *testing.T, a, b *waitq.Segment) func() {
		box, other := must(topic.Open(a, name, topic.Config{})), must(topic.Open(b, name, topic.Config{}))
		subscribers := []*topic.Subscriber{must(other.Subscribe()), must(other.Subscribe(topic.Lossy())), must(other.Subscribe())}
		held, resume := make(chan struct{}), make(chan struct{})
		pause := func(body []byte) error { held <- struct{}{}; <-resume; return touch(body) }
		var calls []<-chan error
		for _, sub := range subscribers[1:] {
			calls = append(calls, spawn(func() error {
				return sub.Process(t.Context(), func(m topic.Message) error { return pause(m.Body) })
			}))
			<-held
		}
		if name == "frames" { // the others are full
			calls = append(calls, spawn(func() error { return box.Compose(t.Context(), 64, pause) }))
			<-held
		}
		return func() {
			require.NoError(t, subscribers[2].Close())
			circulate(t, box, subscribers[:2]...)
			close(resume)
			for _, call := range calls {
				tolerateTopic(t, <-call)
			}
			require.NoError(t, other.Close())
		}
	}
}

func useTopic(name string) func(*testing.T, *waitq.Segment) {
	return func(t *testing.T, seg *waitq.Segment) {
		box, err := topic.Open(seg, name, topic.Config{})
		if !tolerate(t, err) {
			return
		}
		var subscribers []*topic.Subscriber
		for _, option := range []topic.Option{{}, topic.Lossy()} {
			if sub, err := box.Subscribe(option); tolerate(t, err) {
				subscribers = append(subscribers, sub)
			}
		}
		tolerate(t, box.WaitSubscribers(impatiently(), 2))
		circulate(t, box, subscribers...)
		require.NoError(t, box.Close())
	}
}

func holdOlder(t *testing.T, a, b *waitq.Segment) func() {
	f, writer := openFixture(t, a, mailbox.Config{}), must(pipe.OpenWriter(b, "pipe"))
	require.NoError(t, errors.Join(f.read.RLock(t.Context()), f.semaphore.Acquire(t.Context(), 1)))
	return func() {
		giveBack(f.read.RUnlock)
		giveBack(func() { f.semaphore.Release(1) })
		tolerate(t, errorOf(writer.WriteContext(impatiently(), payload[:100])), io.ErrClosedPipe)
		tolerate(t, errorOf(f.reader.ReadContext(impatiently(), make([]byte, 50))), io.EOF, io.ErrUnexpectedEOF)
		tolerate(t, f.mailbox.TrySend(nil), mailbox.ErrFull, mailbox.ErrStopped)
		tolerate(t, writer.Close())
	}
}

func useOlder(t *testing.T, seg *waitq.Segment) {
	useLocks(t, seg)
	if c, err := shmsync.OpenCompletion(seg, "twice"); tolerate(t, err) {
		c.Complete()
		tolerate(t, c.Wait(impatiently()))
	}
	if b, err := shmsync.OpenBarrier(seg, "barrier", 2); tolerate(t, err) {
		tolerate(t, errorOf(b.Wait(impatiently())), shmsync.ErrBroken)
		b.Reset()
	}
	if clock, err := timer.Open(seg, "timer"); tolerate(t, err) {
		clock.TryRead()
		tolerate(t, clock.Set(0, time.Hour))
		tolerate(t, errorOf(clock.Read(impatiently())))
	}
	if r, err := pipe.OpenReader(seg, "pipe"); tolerate(t, err) {
		tolerate(t, errorOf(r.ReadContext(impatiently(), make([]byte, 5000))), io.EOF, io.ErrUnexpectedEOF)
	}
	if w, err := pipe.OpenWriter(seg, "pipe"); tolerate(t, err) {
		tolerate(t, errorOf(w.WriteContext(impatiently(), payload[:4000])), io.ErrClosedPipe)
	}
	for _, name := range []string{"mailbox", "stopped"} {
		if box, err := mailbox.Open(seg, name, mailbox.Config{}); tolerate(t, err) {
			refusals := []error{mailbox.ErrFull, mailbox.ErrEmpty, mailbox.ErrStopped, mailbox.ErrTooLarge, errHandler}
			tolerate(t, box.Process(impatiently(), func(m mailbox.Message) error { return errors.Join(touch(m.Body), errHandler) }), refusals...)
			for range 3 {
				tolerate(t, errorOf(box.TryReceive(nil)), refusals...)
				tolerate(t, box.TrySend(payload[:16]), refusals...)
			}
			box.Len()
			box.Stop()
		}
	}
}

func useLocks(t *testing.T, seg *waitq.Segment) {
	if m, err := shmsync.OpenMutex(seg, "left locked"); tolerate(t, err) && tolerate(t, m.Lock(impatiently())) {
		if c, err := shmsync.OpenCond(seg, "cond", m); tolerate(t, err) {
			c.Broadcast()
		}
		if table, err := shmsync.OpenSleepTable(seg, "table"); tolerate(t, err) {
			table.Wakeup(1)
		}
		giveBack(m.Unlock)
	}
	if m, err := shmsync.OpenRWMutex(seg, "read"); tolerate(t, err) {
		if tolerate(t, m.RLock(impatiently())) {
			giveBack(m.RUnlock)
		}
		if tolerate(t, m.Lock(impatiently())) {
			giveBack(m.Unlock)
		}
	}
	if sem, err := shmsync.OpenSemaphore(seg, "semaphore", 7); tolerate(t, err) && tolerate(t, sem.Acquire(impatiently(), 2)) {
		sem.Available()
		giveBack(func() { sem.Release(2) })
	}
}
