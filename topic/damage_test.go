package topic

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"runtime"
	"testing"
	"time"
	"unsafe"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/testproc"
)

func TestTopicWithImpossibleSizesIsNotOpened(t *testing.T) {
	s := newScene(t, usual)
	require.NoError(t, errOf(s.seg.Object("topic", "short", 64, nil)))
	s.seg.Release("short")
	require.ErrorIs(t, errOf(Open(s.seg, "short", Config{})), waitq.ErrCorrupt)
	require.NoError(t, s.seg.Delete("short"))

	sub, header := s.subscribe("ordinary"), s.stored.TopicHeader
	for _, sizes := range [][2]uint64{{0, 0}, {room * 2, 0}, {room / 2, 0}, {1 << 63, 0}, {math.MaxUint64, 0}, {room, 1 << 63}} {
		header.Bytes, header.History = sizes[0], sizes[1]
		require.ErrorIs(t, errOf(Open(s.seg, name, Config{})), waitq.ErrCorrupt, "%d", sizes)
		s.laps(sub) // a handle has its own copy of them
	}
	require.NoError(t, errors.Join(s.Close(), s.seg.Delete(name)))
}

// bytesOf returns the memory of a part of a topic.
func bytesOf[T any](part *T) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(part)), unsafe.Sizeof(*part))
}

func (p peer) envelope(seq shape.Seq) *shape.Envelope {
	_, at := p.stored.Latest(seq)
	return p.stored.Envelope(at)
}

// spoil sets every bit of some memory, and returns what puts it back.
func spoil(mem []byte) (mend func()) {
	saved := bytes.Clone(mem)
	copy(mem, bytes.Repeat([]byte{0xff}, len(mem)))
	return func() { copy(mem, saved) }
}

func TestDamagedMessageIsAnErrorThatTakesNothing(t *testing.T) {
	eachKind(t, func(t *testing.T, kind string) {
		s := newScene(t, usual)
		sub := s.subscribe(kind)
		s.post("one", "two")
		for _, part := range [][]byte{bytesOf(s.stored.Cell(1)), bytesOf(&s.envelope(1).Length)} {
			mend := spoil(part)
			for _, call := range subscriberCalls(s.ctx, sub) {
				err := call()
				assert.ErrorIs(t, err, waitq.ErrCorrupt)
				assert.ErrorContains(t, err, `topic "news"`)
			}
			mend()
		}
		s.expect(sub, "1 one", "2 two")
	})
}

func TestDamagedLogIsAnErrorThatPublishesNothing(t *testing.T) {
	s := newScene(t, usual)
	sub := s.subscribe("ordinary")
	s.post("one")
	end := s.filling(largest)
	mend := spoil(bytesOf(s.stored.Cell(2)))
	for _, err := range []error{end(nil), s.Publish(s.ctx, nil), s.TryPublish(nil), s.Compose(s.ctx, 0, leaveAsItIs), errOf(s.Subscribe()), errOf(s.Subscribe(Lossy()))} {
		assert.ErrorIs(t, err, waitq.ErrCorrupt)
	}
	mend()
	s.post("two")
	s.expect(sub, "1 one", "2 two")
	require.NoError(t, sub.Close())
	assert.Empty(t, s.state().Subscribers)
	s.requireWhole()
}

// wreck is one round of damage to a topic that is in use.
type wreck struct {
	peer
	c       *testproc.Child
	random  *rand.Rand
	subs    []*Subscriber
	ends    []func(error) error
	damaged bool
	errors  int
}

// parts returns what damage may hit. The queues are left to the root package's tests.
func (w *wreck) parts() [][]byte {
	h, next := w.stored, w.stored.End.Load()
	near := next - shape.Seq(w.random.IntN(int(min(next, 6))))
	record := w.random.IntN(3)
	return [][]byte{
		bytesOf(&h.Tail), bytesOf(&h.Limit), bytesOf(&h.End), bytesOf(&h.Cleared), bytesOf(&h.Floor), bytesOf(&h.Total), bytesOf(&h.Credit),
		w.mem[:shape.TopicPublishersAt], bytesOf(&h.Pages), bytesOf(h.Cell(near)), bytesOf(h.Cell(near + 1)), bytesOf(w.envelope(near)),
		bytesOf(&h.Claims.Used), bytesOf(&h.Pins.Used), bytesOf(&h.Seats.Used),
		bytesOf(&h.Claims.Records[record])[:32], bytesOf(&h.Pins.Records[record])[:32], bytesOf(&h.Seats.Records[record])[:24],
		w.mem[unsafe.Sizeof(*h.TopicHeader):],
	}
}

// damage changes a few words, and says how.
func (w *wreck) damage() (what string) {
	parts := w.parts()
	for range 1 + w.random.IntN(3) {
		part, word := parts[w.random.IntN(len(parts))], make([]byte, 8)
		part = part[w.random.IntN((len(part)+7)/8)*8:]
		copy(word, part)
		was := binary.LittleEndian.Uint64(word)
		values := []uint64{
			0, math.MaxUint64, math.MaxUint64 - uint64(w.random.IntN(4096)), w.random.Uint64(), w.random.Uint64() >> w.random.IntN(64),
			was ^ 1<<w.random.IntN(64), was ^ 1<<w.random.IntN(24), was + uint64(w.random.IntN(9)) - 4, was + uint64(w.stored.Cells),
		}
		now := values[w.random.IntN(len(values))]
		copy(part, binary.LittleEndian.AppendUint64(nil, now))
		what += fmt.Sprintf(" %#x became %#x at %d;", was, now, addressOf(part)-addressOf(w.mem))
	}
	w.damaged = true
	return what
}

func (w *wreck) judge(err error) {
	switch {
	case err == nil || errors.Is(err, ErrFull) || errors.Is(err, ErrEmpty) || errors.Is(err, context.Canceled):
	case w.damaged && errors.Is(err, waitq.ErrCorrupt):
		w.errors++
	default:
		require.NoError(w.c, err)
	}
}

// hold runs a fill or a handler, and may leave it running.
func (w *wreck) hold(call func(pause func() error) error) {
	if len(w.ends) >= 3 || w.random.IntN(4) > 0 {
		w.judge(call(func() error { return nil }))
		return
	}
	end, err := suspend(call)
	if w.judge(err); end != nil {
		w.ends = append(w.ends, end)
	}
}

func (w *wreck) step() {
	most, arena := w.stored.MaxSize, w.mem[len(w.mem)-w.stored.ArenaSize.Bytes():]
	switch n, size := w.random.IntN(20), w.random.IntN(most+1); {
	case n < 5:
		w.judge(w.TryPublish(make([]byte, size)))
	case n < 9:
		w.hold(func(pause func() error) error {
			return w.Compose(noSleep(), size, func(body []byte) error {
				require.True(w.c, size == 0 || within(arena, body), "a fill lies outside the arena")
				return pause()
			})
		})
	case n == 9 && len(w.ends) > 0:
		w.judge(w.ends[0](nil))
		w.ends = w.ends[1:]
	case n == 10 || len(w.subs) == 0:
		sub, err := w.Subscribe(map[bool]Option{true: Lossy()}[size%2 == 0])
		if w.judge(err); err == nil {
			w.subs = append(w.subs, sub)
		}
	case n == 11 && len(w.subs) > 1:
		w.judge(w.subs[0].Close())
		w.subs = w.subs[1:]
	case n < 16:
		m, err := w.subs[size%len(w.subs)].TryReceive(nil)
		require.LessOrEqual(w.c, len(m.Body), most)
		w.judge(err)
	default:
		w.hold(func(pause func() error) error {
			return w.subs[size%len(w.subs)].Process(noSleep(), func(m Message) error {
				require.True(w.c, len(m.Body) == 0 || within(arena, m.Body) || !within(w.mem, m.Body[:1:1]), "a body leaves the arena")
				return pause()
			})
		})
	}
}

// wrecker runs rounds from one seed up to another, with a canary on each side of the topic. It says how many met ErrCorrupt.
var wrecker = testproc.NewRole("wrecker", func(c *testproc.Child) {
	seg, err := waitq.Anonymous(waitq.WithSpin(0))
	require.NoError(c, err)
	cfg, noticed := Config{Bytes: 1024, History: 3}, 0
	canary := func(name string) []byte {
		mem, err := seg.Object("canary", name, 64<<10, nil)
		require.NoError(c, err)
		return mem
	}
	below, first, above := canary("below"), openIn(c, seg, cfg), canary("above")
	fresh, queuesEnd := bytes.Clone(first.mem), shape.TopicGreetersAt+int(unsafe.Sizeof(waitq.Head{}))
	for seed := c.Int(0); seed < c.Int(1); seed++ {
		copy(first.mem[:shape.TopicPublishersAt], fresh)
		copy(first.mem[queuesEnd:], fresh[queuesEnd:])
		w := &wreck{peer: openIn(c, seg, cfg), c: c, random: rand.New(rand.NewPCG(uint64(seed), 0))}
		for range w.random.IntN(100) {
			w.step()
		}
		w.judge(shape.CheckTopic(w.mem))
		what := w.damage()
		watchdog := time.AfterFunc(testproc.Patience/3, func() {
			stacks := make([]byte, 1<<16)
			c.Errorf("seed %d never ends:%s\n%s", seed, what, stacks[:runtime.Stack(stacks, true)])
		})
		for range 80 {
			w.step()
		}
		w.judge(shape.CheckTopic(w.mem))
		w.judge(errors.Join(w.WaitSubscribers(noSleep(), 2), w.Close()))
		for _, end := range w.ends {
			w.judge(end(nil))
		}
		watchdog.Stop()
		noticed += min(w.errors, 1)
	}
	require.Equal(c, len(below)+len(above), bytes.Count(below, []byte{0})+bytes.Count(above, []byte{0}), "a neighbour was written")
	require.NoError(c, seg.Check())
	c.Say("%d", noticed)
})

func TestRandomDamageGivesAnErrorOrRubbish(t *testing.T) {
	p := wrecker.Start(t, "0", "1000")
	assert.NotEqual(t, "0", p.Hear())
	p.Wait()
}
