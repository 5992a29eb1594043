package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/cmd/waitq/internal/report"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/shmsync"
	"github.com/waitq/waitq/topic"
)

// Four of the largest messages fill a small topic.
var (
	small   = topic.Config{Bytes: 4096}
	largest = make([]byte, 1024)
)

// keepWaiting runs a call that lasts until the test ends. The latest ends first, since it may be waiting for an earlier one.
func keepWaiting(t *testing.T, call func(context.Context) error) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { assert.ErrorIs(t, call(ctx), context.Canceled) })
	t.Cleanup(func() { cancel(); running.Wait() })
}

// stayInside returns once a call has reached stay, which lasts until the test ends.
func stayInside(t *testing.T, call func(ctx context.Context, stay func() error) error) {
	inside := make(chan struct{})
	keepWaiting(t, func(ctx context.Context) error {
		return call(ctx, func() error { close(inside); <-ctx.Done(); return ctx.Err() })
	})
	select {
	case <-inside:
	case <-testproc.Context(t).Done():
		require.Fail(t, "the call never got that far")
	}
}

func keepFilling(t *testing.T, news *topic.Topic, size int) {
	stayInside(t, func(ctx context.Context, stay func() error) error {
		return news.Compose(ctx, size, func([]byte) error { return stay() })
	})
}

// furnishTopic makes a topic with a fill, a pin and a waiter on each queue, and returns how many those are.
func furnishTopic(t *testing.T, seg *waitq.Segment) int {
	news := must(topic.Open(seg, "topic", small))
	must(news.Subscribe())
	viewer := must(news.Subscribe(topic.Lossy()))
	keepFilling(t, news, 8)
	for range 3 {
		require.NoError(t, news.TryPublish(largest))
	}
	stayInside(t, func(ctx context.Context, stay func() error) error {
		return viewer.Process(ctx, func(topic.Message) error { return stay() })
	})
	for _, kind := range []topic.Option{{}, topic.Lossy()} {
		sub := must(news.Subscribe(kind))
		keepWaiting(t, func(ctx context.Context) error { _, err := sub.Receive(ctx, nil); return err })
	}
	keepWaiting(t, func(ctx context.Context) error { return news.Publish(ctx, largest) })
	keepWaiting(t, func(ctx context.Context) error { return news.WaitSubscribers(ctx, 5) })
	return 4
}

func onlyObjectOf(t *testing.T, path string) report.Object {
	r, err := report.Inspect(path)
	require.NoError(t, err)
	require.Len(t, r.Objects, 1)
	return r.Objects[0]
}

// lags returns how far behind each subscriber is, with a ! for those that are said to hold up the publishers.
func lags(t *testing.T, path string) string {
	var all []string
	for _, s := range onlyObjectOf(t, path).Subscribers {
		all = append(all, fmt.Sprint(s.Behind, map[bool]string{true: "!"}[s.Blocking]))
	}
	return strings.Join(all, " ")
}

func TestOnlyTheSlowestHoldUpAWaitingPublisher(t *testing.T) {
	t.Parallel()
	d := newDesk(t)
	news := must(topic.Open(join(t, d.seg), "t", small))
	a, b, c := must(news.Subscribe()), must(news.Subscribe()), must(news.Subscribe())
	must(news.Subscribe(topic.Lossy()))
	for range 8 {
		require.NoError(t, news.TryPublish(largest[:504]))
	}
	must(c.TryReceive(nil))
	assert.Equal(t, "8 8 7 8", lags(t, d.seg), "nobody waits")

	pub := d.start("waitq pub $SEG t " + strings.Repeat("x", len(largest))) // which needs each to read two
	testproc.Eventually(t, "a tie", func() bool { return lags(t, d.seg) == "8! 8! 7 8" })
	inspectUntil(t, d.seg, 1)
	must(a.TryReceive(nil))
	assert.Equal(t, "8! 7 7 8", lags(t, d.seg))

	require.NoError(t, pub.Process.Signal(unix.SIGSTOP))
	awaitStop(t, pub)
	for _, sub := range []*topic.Subscriber{a, b, b, c} {
		must(sub.TryReceive(nil))
	}
	assert.Equal(t, "6 6 6 8", lags(t, d.seg), "it has room, and has yet to see that")
	require.NoError(t, pub.Process.Signal(unix.SIGCONT))
	assert.True(t, pub.finish().Success())
}

func TestPublisherThatWaitsForFillsBlamesNoSubscriber(t *testing.T) {
	t.Parallel()
	path := testproc.SegmentPath(t)
	news := must(topic.Open(join(t, path), "t", topic.Config{Bytes: 1 << 20}))
	must(news.Subscribe())
	require.NoError(t, news.TryPublish(nil))
	for range shape.Slots {
		keepFilling(t, news, 0)
	}
	keepWaiting(t, func(ctx context.Context) error { return news.Publish(ctx, nil) })
	assert.Contains(t, inspectUntil(t, path, 1), fmt.Sprintf("filling: PID %d, 1024 messages (16 KiB)\n", os.Getpid()))
	assert.Equal(t, "1", lags(t, path))
}

func TestLossySubscribersLossesAndALongList(t *testing.T) {
	t.Parallel()
	path := testproc.SegmentPath(t)
	news := must(topic.Open(join(t, path), "t", small))
	sub := must(news.Subscribe(topic.Lossy()))
	for range 100 {
		require.NoError(t, news.TryPublish(largest))
	}
	for range 22 {
		must(news.Subscribe(topic.Lossy()))
	}
	page, shown := output(t, "inspect", path), onlyObjectOf(t, path).Subscribers
	missed := must(sub.TryReceive(nil)).Missed
	require.Len(t, shown, 23)
	assert.Equal(t, report.Subscriber{Who: shown[0].Who, Lossy: true, Behind: 100, Missed: missed, Bytes: int(100-missed) * 1040}, shown[0])
	assert.Contains(t, page, fmt.Sprintf(" KiB, and %d missed)\n", missed))
	assert.Equal(t, 20, strings.Count(page, "lossy subscriber: "))
	assert.Contains(t, page, "and 3 more, which --json lists\n")
}

// hoarder subscribes, publishes one message, pins it and begins another. Then it takes each mutex that it hears of.
var hoarder = testproc.NewRole("hoarder", func(c *testproc.Child) {
	seg, ctx := must(waitq.Open(c.Args[0])), context.Background()
	news := must(topic.Open(seg, "t", small))
	must(news.Subscribe())
	viewer := must(news.Subscribe(topic.Lossy()))
	require.NoError(c, news.TryPublish(nil))
	require.NoError(c, viewer.Process(ctx, func(topic.Message) error {
		return news.Compose(ctx, 8, func([]byte) error {
			c.Say("ready")
			return must(shmsync.OpenMutex(seg, c.Hear())).Lock(ctx)
		})
	}))
})

func TestDeadPeerHasNoPartInATopic(t *testing.T) {
	t.Parallel()
	path := testproc.SegmentPath(t)
	p := hoarder.Start(t, path)
	p.Expect("ready")
	p.Stop()
	page := output(t, "inspect", path, "t")
	for _, line := range []string{
		"Warning: PID %d, subscriber of topic t, is stopped\n", "  subscriber: PID %d (stopped), 1 message behind (16 B)\n",
		"filling: PID %d (stopped), 1 message (24 B)\n", "pinning: PID %d (stopped), 1 message (16 B)\n",
	} {
		assert.Contains(t, page, fmt.Sprintf(line, p.PID()))
	}
	p.Kill()
	assert.Contains(t, output(t, "inspect", path, "--json"), `"subscribers":[],"fills":[],"pins":[]`)
	assert.NotContains(t, output(t, "inspect", path), "Warning")
	output(t, "check", path)
}

func TestDeadlockThroughATopic(t *testing.T) {
	t.Parallel()
	d := newDesk(t)
	p := hoarder.Start(t, d.seg)
	p.Expect("ready")
	d.ok("seq 1000 > numbers")
	lock := d.start("waitq lock $SEG m -- waitq pub $SEG t < numbers")
	d.awaitPage("holds up the publishers")
	p.Say("m")
	page := d.awaitPage("Deadlock")
	assert.Contains(t, page, fmt.Sprintf("  PID %d waits for mutex m, held by PID %d\n", p.PID(), lock.Process.Pid))
	assert.Contains(t, page, fmt.Sprintf(" waits for room in topic t, unread by PID %d\n", p.PID()))
	assert.Contains(t, output(t, "inspect", d.seg, "t", "--json"), `"reason":"unread","object":"t","kind":"topic"`)
	p.Kill()
	assert.True(t, lock.finish().Success())
}

func TestUsersOwnKindOfTopicIsOpaque(t *testing.T) {
	t.Parallel()
	path := testproc.SegmentPath(t)
	must(join(t, path).Object("topic", "mine", 1<<20+1, nil))
	assert.Regexp(t, `mine +topic +1.0 MiB\n`, output(t, "inspect", path))
	output(t, "check", path)
}

// usedTopic returns the memory of a topic that has gone round its arena, and has a subscriber two messages behind.
func usedTopic(t *testing.T, path string) []byte {
	seg := join(t, path)
	news := must(topic.Open(seg, "t", small))
	for i := range 50 {
		if i == 48 {
			must(news.Subscribe())
		}
		require.NoError(t, news.TryPublish(largest[:500]))
	}
	return must(seg.Lookup("topic", "t"))
}

func TestDamagedTopic(t *testing.T) {
	t.Parallel()
	path := testproc.SegmentPath(t)
	mem := usedTopic(t, path)
	sound, box := slices.Clone(mem), must(shape.TopicIn(mem))
	defer copy(mem, sound)
	_, last := box.Latest(50)
	for _, c := range []struct {
		says   string
		damage func()
		deep   bool // only check looks there
	}{
		{"cannot be a topic of 9 bytes", func() { box.TopicHeader.Bytes = 9 }, false},
		{"the log has the entry 0x0", func() { box.Cell(51).Put(0) }, false},
		{"below 52 have given way, and the next is 51", func() { box.Floor.Put(52) }, false},
		{"a subscriber is at message 52", func() { box.Seats.Records[0].Fields.Cursor.Put(52) }, false},
		{"those below 51 are cleared", func() { box.Cleared.Put(51) }, false},
		{"below 18446744073709551615 have given way", func() { // a search for its end could go round and round
			box.Cleared.Put(math.MaxUint64)
			box.Floor.Put(math.MaxUint64)
			box.Cell(0).Put(box.Naming(box.Cells, 0))
			box.End.Put(box.Cells)
		}, false},
		{"message 50 cannot have 1025 bytes", func() { box.Envelope(last).Length = 1025 }, true},
		{"the log lacks message 50", func() { box.Cell(50).Put(box.Naming(50-box.Cells, 0)) }, true},
		{"has no record of message", func() { box.Pages[last/box.PageSize].Until.Put(50) }, true},
		{"claims end at offset", func() { box.Tail.Put(shape.Spot(box.ArenaSize + 1)) }, true},
		{"bytes for one message", func() {
			box.Claims.Records[0].Tenant.Put(box.Seats.Records[0].Tenant.Load())
			box.Claims.Records[0].Fields.Size.Put(box.Budget)
		}, true},
	} {
		copy(mem, sound)
		require.NoError(t, report.Check(path))
		c.damage()
		r := runWaitq(t, "check", path)
		assert.Equal(t, 1, r.status, c.says)
		assert.Regexp(t, `^waitq: segment ".*": topic "t": not a sound segment: .*`+c.says+`.*\n$`, r.stderr)
		_, err := report.Inspect(path)
		assert.Equal(t, !c.deep, errors.Is(err, waitq.ErrCorrupt), c.says)
	}
}

func TestRandomDamageToATopic(t *testing.T) {
	t.Parallel()
	path := testproc.SegmentPath(t)
	mem := usedTopic(t, path)
	sound, box := slices.Clone(mem), must(shape.TopicIn(mem))
	defer copy(mem, sound)
	words := unsafe.Slice((*uint64)(unsafe.Pointer(&mem[0])), len(mem)/8)
	_, last := box.Latest(50)
	var targets []int
	for _, part := range []unsafe.Pointer{
		unsafe.Pointer(box.TopicHeader), unsafe.Pointer(&box.Tail), unsafe.Pointer(&box.Floor), unsafe.Pointer(box.Cell(48)), unsafe.Pointer(box.Envelope(last)),
		unsafe.Pointer(&box.Seats), unsafe.Pointer(&box.Seats.Records), unsafe.Pointer(&box.Claims), unsafe.Pointer(&box.Claims.Records),
	} {
		first := int(uintptr(part)-uintptr(unsafe.Pointer(&mem[0]))) / 8
		targets = append(targets, first, first+1, first+2, first+3)
	}
	random, faults := rand.New(rand.NewPCG(1, 2)), 0
	for range 200 {
		copy(mem, sound)
		for range 1 + random.IntN(4) {
			word := &words[targets[random.IntN(len(targets))]]
			*word = []uint64{0, math.MaxUint64, random.Uint64(), *word ^ 1<<random.IntN(64)}[random.IntN(4)]
		}
		r, err := report.Inspect(path)
		if err == nil {
			require.NotEmpty(t, r.String())
			must(json.Marshal(r))
			err = report.Check(path)
		}
		if err != nil {
			faults++
			require.ErrorIs(t, err, waitq.ErrCorrupt)
		}
	}
	assert.Greater(t, faults, 50)
}

func TestBusyTopicIsNeverTakenForDamaged(t *testing.T) {
	t.Parallel()
	d := newDesk(t)
	seg := join(t, d.seg)
	news := must(topic.Open(seg, "t", small))
	mem := must(seg.Lookup("topic", "t"))
	for _, job := range []string{"pub $SEG t < <(yes)", "pub $SEG t < <(yes $(printf %0900d 0))", "sub $SEG t --lossy", "sub $SEG t"} {
		d.start("waitq " + job + " > /dev/null 2>&1")
	}
	require.NoError(t, news.WaitSubscribers(d.ctx, 2))
	for looks, next := 0, shape.Seq(0); looks < 2000 || next < 20000; looks++ {
		require.NoError(t, d.ctx.Err())
		require.NoError(t, shape.CheckTopic(mem))
		state, err := shape.DecodeTopic(mem)
		require.NoError(t, err)
		next = state.Next
	}
	d.ok("waitq inspect $SEG && waitq check $SEG")
}
