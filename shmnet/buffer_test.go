package shmnet_test

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/heap"
	"github.com/waitq/waitq/internal/race"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/store"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/shmnet"
)

// taken returns the bytes of a segment that are not free.
func taken(t require.TestingT, s *waitq.Segment) int {
	mem := store.Of(s).Mem()
	bytes := int(mem.Header.Top.Load())
	require.NoError(t, heap.Each(mem, func(r heap.Run) { bytes -= int(r.Size) }))
	return bytes
}

func awaitTaken(t require.TestingT, s *waitq.Segment, most int) {
	testproc.Eventually(t, fmt.Sprint("at most ", most, " bytes are taken"), func() bool { return taken(t, s) <= most })
}

func put(t require.TestingT, c io.Writer, p []byte) {
	n, err := c.Write(p)
	require.NoError(t, err)
	require.Equal(t, len(p), n)
}

func expectBytes(t require.TestingT, c io.Reader, want []byte) {
	got := make([]byte, len(want))
	_, err := io.ReadFull(c, got)
	require.NoError(t, err)
	require.True(t, bytes.Equal(want, got), "the bytes differ")
}

func topLevel(c *shmnet.Conn) shape.Level { return c.Outflow().Tip.Load().Levels().Top() }

// asASocket is what may be written without a reader.
const asASocket = 256 << 10

func TestAFlowIsAQueueOfBytesThroughItsRings(t *testing.T) {
	t.Parallel()
	var seen shape.Levels
	mostInUse := 0
	for seed := range uint64(24) {
		from, to := newPair(t)
		random, stream := rand.New(rand.NewPCG(seed, 0)), noise(2<<20)
		if seed%2 == 0 {
			shmnet.SkipTo(shape.Place(0).Add(-random.IntN(1<<(seed%21))), from, to) // just short of wrapping
		}
		size := func(most int) int { return min(1+random.IntN(1<<random.IntN(6+int(seed)%14)), most) }
		for written, read, steps := 0, 0, 0; steps < 2000 && read < len(stream); steps++ {
			switch room := min(asASocket-(written-read), len(stream)-written); {
			case random.IntN(5) < 3 && room > 0:
				n := size(room)
				put(t, from, stream[written:written+n])
				written += n
			case written > read:
				n := size(written - read)
				expectBytes(t, to, stream[read:read+n])
				read += n
			}
			if shrunk := random.IntN(4) == 0 && to.Shrink(); shrunk {
				require.Equal(t, written, read, "seed %d", seed)
			}
			levels := from.Outflow().Tip.Load().Levels()
			seen, mostInUse = seen|levels, max(mostInUse, bytes.Count(fmt.Appendf(nil, "%b", levels), []byte("1")))
		}
	}
	assert.Equal(t, shape.Levels(0b1111), seen)
	assert.GreaterOrEqual(t, mostInUse, 3)
}

func TestRingsGoBackUnderAWriterWithoutLosingAByte(t *testing.T) {
	t.Parallel()
	from, to := newPair(t)
	var shrinks atomic.Int64
	var all sync.WaitGroup
	message, turn := noise(5000), make(chan struct{}, 1)
	all.Go(func() {
		for range turn {
			_, err := from.Write(message)
			assert.NoError(t, err)
		}
	})
	for shrinks.Load() < 500 {
		turn <- struct{}{}
		if to.Shrink() { // as the next write begins
			shrinks.Add(1)
		}
		expectBytes(t, to, message)
	}
	close(turn)
	all.Wait()
}

func TestAQuietConnectionGivesItsRingsBack(t *testing.T) {
	t.Parallel()
	for name, after := range map[string]func(t *testing.T, from, to *shmnet.Conn){
		"both stay":               func(*testing.T, *shmnet.Conn, *shmnet.Conn) {},
		"the writer closes":       func(t *testing.T, from, _ *shmnet.Conn) { require.NoError(t, from.Close()) },
		"the reader closes":       func(t *testing.T, _, to *shmnet.Conn) { require.NoError(t, to.Close()) },
		"the reader closes early": func(t *testing.T, _, to *shmnet.Conn) { require.NoError(t, to.Close()) },
		"it trickles on": func(t *testing.T, from, to *shmnet.Conn) {
			testproc.Eventually(t, "the ring goes", func() bool {
				put(t, from, []byte("beat"))
				expectBytes(t, to, []byte("beat"))
				return topLevel(from) == 0
			})
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSegment(t)
			from, to := connect(t, s, openSegment(t, s.Path()))
			before, burst := taken(t, s), noise(200<<10)
			put(t, from, burst)
			require.Greater(t, taken(t, s), before+len(burst))
			if name != "the reader closes early" {
				expectBytes(t, to, burst)
			}
			after(t, from, to)
			awaitTaken(t, s, before)
		})
	}
}

func TestOnlyAReaderThatReadsEarnsTheLargestRing(t *testing.T) {
	t.Parallel()
	from, to := newPair(t)
	stream := noise(8 << 20)
	require.NoError(t, from.SetWriteDeadline(time.Now().Add(testproc.Patience)))
	written := started(func() error { _, err := from.Write(stream); return err })
	_, writes := from.Queues()
	testproc.Eventually(t, "it has filled what a socket would", func() bool {
		return from.Outflow().Tip.Load() == shape.NewTip(320<<10, 0b1100) && writes.Active()
	})
	time.Sleep(5 * time.Millisecond) // which is what the largest costs, several times over
	require.Equal(t, shape.NewTip(320<<10, 0b1100), from.Outflow().Tip.Load())
	expectBytes(t, to, stream[:200<<10])
	testproc.Eventually(t, "it grows", func() bool { return topLevel(from) == shape.TopLevel })
	expectBytes(t, to, stream[200<<10:4<<20])
	testproc.Eventually(t, "it frees those that the reader has left", func() bool {
		return from.Outflow().Tip.Load().Levels() == shape.TopLevel.Only()
	})
	expectBytes(t, to, stream[4<<20:])
	require.NoError(t, <-written)
}

var transfersRole = newRole("transfers", func(c *testproc.Child, s *waitq.Segment) {
	from, to := connect(c, s, s)
	for _, size := range []int{64, 64 << 10} {
		p := make([]byte, size)
		require.Zero(c, testing.AllocsPerRun(1000, func() {
			_, _ = from.Write(p)
			if n, _ := to.Read(p); n != size {
				c.FailNow()
			}
		}), "%d bytes", size)
	}
})

func TestATransferThatDoesNotWaitAllocatesNothing(t *testing.T) {
	if race.Enabled {
		t.Skip("the race detector changes what escapes")
	}
	t.Parallel()
	transfersRole.Start(t, testproc.SegmentPath(t)).Wait()
}

// Under -race, this fails unless a read is ordered after the write that it saw.
func TestAHandOverOrdersTheHeap(t *testing.T) {
	t.Parallel()
	for name, hand := range map[string]func(*shmnet.Conn) error{
		"Write":      func(c *shmnet.Conn) error { _, err := c.Write([]byte{1}); return err },
		"CloseWrite": (*shmnet.Conn).CloseWrite,
		"Close":      (*shmnet.Conn).Close,
	} {
		from, to := newPair(t)
		var giver sync.WaitGroup
		var note string
		giver.Go(func() {
			note = name
			assert.NoError(t, hand(from))
		})
		for from.Outflow().Tip.Load() == shape.Tip(0).Inline() { // so that no wake orders it
		}
		_, _ = to.Read(make([]byte, 1))
		assert.Equal(t, name, note)
		giver.Wait()
	}
}
