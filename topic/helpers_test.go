package topic

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/internal/testproc/remote"
)

func TestMain(m *testing.M) { testproc.Main(m) }

const (
	name = "news"

	// The usual topic has room for 64 of kilo, each of which counts for 1,024 bytes, or for 4 of largest.
	room    = 64 << 10
	kilo    = "k*1008"
	largest = "L*16384"
)

var (
	usual     = Config{Bytes: room}
	kinds     = map[string]Option{"ordinary": {}, "lossy": Lossy()}
	errCaller = errors.New("the caller's function failed")
)

func eachKind(t *testing.T, test func(t *testing.T, kind string)) {
	for kind := range kinds {
		t.Run(kind, func(t *testing.T) { test(t, kind) })
	}
}

// spell returns a body: "a*3" is "aaa", and any other text is itself.
func spell(text string) []byte {
	letter, count, _ := strings.Cut(text, "*")
	if n, err := strconv.Atoi(count); err == nil {
		return bytes.Repeat([]byte(letter), n)
	}
	return []byte(text)
}

// describe gives a message as "Seq body", with " after Missed" if that is not zero, or else the error.
func describe(m Message, err error) string {
	if err != nil {
		return outcome(err)
	}
	text := fmt.Sprintf("%d %.40s", m.Seq, m.Body)
	if len(m.Body) > 1 && bytes.Count(m.Body, m.Body[:1]) == len(m.Body) {
		text = fmt.Sprintf("%d %s*%d", m.Seq, m.Body[:1], len(m.Body))
	}
	if m.Missed != 0 {
		text += fmt.Sprint(" after ", m.Missed)
	}
	return text
}

func outcome(err error) string {
	if err != nil {
		return err.Error()
	}
	return "ok"
}

func errOf[T any](_ T, err error) error { return err }

func accept(Message) error { return nil }

func leaveAsItIs([]byte) error { return nil }

// cost is what a message counts for.
func cost(size int) int { return (size + 16 + 7) &^ 7 }

func addressOf(b []byte) uintptr { return uintptr(unsafe.Pointer(unsafe.SliceData(b))) }

// within says whether all of a body's capacity lies in mem.
func within(mem, body []byte) bool {
	return addressOf(body) >= addressOf(mem) && addressOf(body)+uintptr(cap(body)) <= addressOf(mem)+uintptr(len(mem))
}

// impatient ends as soon as a call would sleep on it.
type impatient struct {
	context.Context
	cancel context.CancelFunc
}

func noSleep() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	return impatient{ctx, cancel}
}

func (c impatient) Done() <-chan struct{} {
	c.cancel()
	return c.Context.Done()
}

// peer is a handle, and an observer's view of its topic.
type peer struct {
	*Topic
	seg    *waitq.Segment
	mem    []byte
	stored *shape.Topic
	queues map[string]*waitq.Queue // by who waits there: a kind of subscriber, "publishers" or "greeters"
}

// join opens the topic as a new peer.
func join(t require.TestingT, path string, cfg Config, opts ...waitq.Option) peer {
	seg, err := waitq.Open(path, opts...)
	require.NoError(t, err)
	if t, ok := t.(testing.TB); ok {
		t.Cleanup(func() { require.NoError(t, seg.Close()) })
	}
	return openIn(t, seg, cfg)
}

func openIn(t require.TestingT, seg *waitq.Segment, cfg Config) peer {
	handle, err := Open(seg, name, cfg)
	require.NoError(t, err)
	p := peer{Topic: handle, seg: seg, queues: map[string]*waitq.Queue{}}
	p.mem, err = seg.Lookup("topic", name)
	require.NoError(t, err)
	seg.Release(name)
	p.stored, err = shape.TopicIn(p.mem)
	require.NoError(t, err)
	for who, head := range map[string]*waitq.Head{
		"publishers": &p.stored.Publishers, "ordinary": &p.stored.Readers, "lossy": &p.stored.Skimmers, "greeters": &p.stored.Greeters,
	} {
		p.queues[who], err = seg.Bind(head)
		require.NoError(t, err)
	}
	return p
}

// scene is a test's own peer of a new topic.
type scene struct {
	peer
	t    *testing.T
	ctx  context.Context
	path string
}

func newScene(t *testing.T, cfg Config) scene {
	path := testproc.SegmentPath(t)
	return scene{join(t, path, cfg), t, testproc.Context(t), path}
}

// another returns a second handle of the scene's peer.
func (s scene) another() scene {
	s.peer = openIn(s.t, s.seg, Config{})
	return s
}

// stranger returns a handle of a new peer in this process.
func (s scene) stranger() scene {
	s.peer = join(s.t, s.path, Config{})
	return s
}

func (s scene) subscribe(kind string) *Subscriber {
	s.t.Helper()
	sub, err := s.Subscribe(kinds[kind])
	require.NoError(s.t, err)
	return sub
}

// post publishes bodies, none of which may have to wait.
func (s scene) post(bodies ...string) {
	s.t.Helper()
	for _, body := range bodies {
		require.NoError(s.t, s.TryPublish(spell(body)))
	}
}

// laps goes round the usual topic several times with messages of many sizes, none of which
// may have to wait, and returns how many there were. The given subscribers read each at once.
func (s scene) laps(readers ...*Subscriber) (n int) {
	s.t.Helper()
	for range 8 {
		for _, body := range []string{largest, "x", kilo, "", "m*5001", kilo, "n*9000", "o*77"} {
			s.post(body)
			n++
			for _, sub := range readers {
				m, err := sub.TryReceive(nil)
				require.NoError(s.t, err)
				require.Equal(s.t, string(spell(body)), string(m.Body))
			}
		}
	}
	return n
}

// fillUp publishes a body until the topic is full, and returns how many went in.
func (s scene) fillUp(text string) (n int) {
	s.t.Helper()
	for body := spell(text); ; n++ {
		if err := s.TryPublish(body); err != nil {
			require.ErrorIs(s.t, err, ErrFull)
			return n
		}
		if n > s.stored.Bytes+4096 {
			require.FailNow(s.t, "the topic is never full")
		}
	}
}

// expect requires the messages that a subscriber has left, as describe gives them.
func (s scene) expect(sub *Subscriber, want ...string) {
	s.t.Helper()
	for _, w := range want {
		require.Equal(s.t, w, describe(sub.TryReceive(nil)))
	}
	require.Equal(s.t, ErrEmpty.Error(), describe(sub.TryReceive(nil)))
}

func (s scene) skip(sub *Subscriber, n int) {
	s.t.Helper()
	for range n {
		require.NoError(s.t, errOf(sub.TryReceive(nil)))
	}
}

// requireWhole requires a usual topic that nobody holds up, and that has lost none of its room.
func (s scene) requireWhole() {
	s.t.Helper()
	s.laps()
	sub := s.subscribe("ordinary")
	require.Equal(s.t, 4, s.fillUp(largest))
	require.NoError(s.t, errors.Join(sub.Close(), shape.CheckTopic(s.mem), s.seg.Check()))
}

func (s scene) state() shape.TopicState {
	state, err := shape.DecodeTopic(s.mem)
	require.NoError(s.t, err)
	return state
}

// asleep waits until exactly n calls sleep in a queue, with no reason to get up.
func (s scene) asleep(queue string, n int) {
	s.t.Helper()
	remote.AwaitQueued(s.t, s.path, s.queues[queue], n)
}

// meanwhile makes a call on another goroutine. The function that it returns waits for the result.
func (s scene) meanwhile(call func() error) (result func() error) {
	done := make(chan error, 1)
	go func() { done <- call() }()
	return func() error {
		s.t.Helper()
		select {
		case err := <-done:
			return err
		case <-s.ctx.Done():
			require.FailNow(s.t, "the call never returned")
			return nil
		}
	}
}

// sleeper is meanwhile for a call that must go to sleep in a queue.
func (s scene) sleeper(queue string, call func() error) (result func() error) {
	s.t.Helper()
	before := s.queues[queue].Len()
	result = s.meanwhile(call)
	s.asleep(queue, before+1)
	return result
}

// suspend runs a call until its fill or handler calls pause. end makes that return an error, and gives the call's result.
// If the call returns without a pause, end is nil.
func suspend(call func(pause func() error) error) (end func(error) error, err error) {
	paused, resumed, done := make(chan struct{}), make(chan error), make(chan error)
	go func() {
		done <- call(func() error {
			close(paused)
			return <-resumed
		})
	}()
	select {
	case <-paused:
		return func(err error) error { resumed <- err; return <-done }, nil
	case err := <-done:
		return nil, err
	}
}

// handling leaves a subscriber's next message with a handler.
func (s scene) handling(sub *Subscriber) (m Message, end func(error) error) {
	s.t.Helper()
	end, err := suspend(func(pause func() error) error {
		return sub.Process(s.ctx, func(got Message) error { m = got; return pause() })
	})
	require.NoError(s.t, err)
	return m, end
}

// filling leaves a fill running, after it has written its body.
func (s scene) filling(text string) (end func(error) error) {
	s.t.Helper()
	end, err := suspend(func(pause func() error) error {
		return s.Compose(s.ctx, len(spell(text)), func(body []byte) error { copy(body, spell(text)); return pause() })
	})
	require.NoError(s.t, err)
	return end
}
