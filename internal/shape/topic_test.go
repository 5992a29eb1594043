package shape

import (
	"math"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/shm"
)

func newTopic(t *testing.T, bytes int) *Topic {
	mem := shm.Scratch(TopicSize(bytes))
	InitTopic(mem, bytes, 0)
	topic, err := TopicIn(mem)
	require.NoError(t, err)
	return topic
}

// untouchedTopic is a view of a topic of any size. Only its header and first cells can be used.
func untouchedTopic(t *testing.T, bytes int) *Topic {
	mem, err := unix.Mmap(-1, 0, TopicSize(bytes), unix.PROT_NONE, unix.MAP_PRIVATE|unix.MAP_ANON|unix.MAP_NORESERVE)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, unix.Munmap(mem)) })
	require.NoError(t, unix.Mprotect(mem[:shm.SizeOf[TopicHeader]()+64], unix.PROT_READ|unix.PROT_WRITE))
	shm.As[TopicHeader](mem).Bytes = uint64(bytes)
	topic, err := TopicIn(mem)
	require.NoError(t, err)
	return topic
}

func TestTopicOfAnySizeHasRoomForWhatItPromises(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	sizes := []int{1, 3, 4, 79, 80, 8 << 20, 1 << 32, TopicMaxBytes - 1, TopicMaxBytes}
	for range 100 {
		sizes = append(sizes, 1+random.IntN(TopicMaxBytes>>random.IntN(32)))
	}
	for _, bytes := range sizes {
		topic, largest := untouchedTopic(t, bytes), Cost(bytes/4)
		require.GreaterOrEqual(t, topic.Budget.Bytes(), bytes)
		require.GreaterOrEqual(t, topic.SpareAt, topic.Budget+largest+2*topic.PageSize, bytes)
		require.GreaterOrEqual(t, topic.ArenaSize-topic.SpareAt, largest, bytes)
		require.Less(t, topic.ArenaSize, Words(math.MaxInt32), "sums of room are compared by their sign")
		require.GreaterOrEqual(t, int(topic.Cells), bytes/80+2*Slots)

		end := topic.NextLap(Spot(random.Uint64())) + Spot(topic.ArenaSize)
		require.Equal(t, topic.ArenaSize, topic.Offset(end), "the end of a lap is still in it")
		for _, seq := range []Seq{1, topic.Cells + 1, 1<<56 + 1} { // 2⁵⁶ is 22 years of 100 million a second
			topic.Cell(seq).Put(topic.Naming(seq, topic.ArenaSize-1))
			latest, at := topic.Latest(seq)
			require.Equal(t, seq, latest, bytes)
			require.Equal(t, topic.ArenaSize-1, at, bytes)
		}
	}
}

func TestLogsEndIsFoundHoweverFarTheHintLags(t *testing.T) {
	topic := newTopic(t, 100)
	for want := Seq(1); want < 3*topic.Cells; want++ {
		topic.Cleared.Put(want)
		if want%61 == 0 || want%topic.Cells <= 1 {
			for _, hint := range []Seq{1, (want + 1) / 2, want} {
				topic.End.Put(hint)
				next, entry, err := topic.Next()
				require.NoError(t, err)
				require.Equal(t, want, next)
				require.Equal(t, topic.Cell(want).Load(), entry)
			}
		}
		_, finding := topic.Find(want)
		require.Equal(t, Unpublished, finding, want)
		topic.Cell(want).Put(topic.Naming(want, 0))
	}
}

func TestLogWhoseNumbersWrapIsDamaged(t *testing.T) {
	topic := newTopic(t, 100)
	topic.Cleared.Put(math.MaxUint64)
	topic.Cell(0).Put(topic.Naming(topic.Cells, 0))
	topic.End.Put(topic.Cells)
	_, _, err := topic.Next()
	require.ErrorIs(t, err, waitq.ErrCorrupt)
}

func TestLetterNeverLeavesTheArena(t *testing.T) {
	topic := newTopic(t, 1000)
	read := func(at Words, length uint32) error {
		if topic.Cell(1).Put(topic.Naming(1, at)); at+Cost(0) <= topic.ArenaSize {
			topic.Envelope(at).Length = length
		}
		letter, finding := topic.Find(1)
		if require.NotEqual(t, Unpublished, finding); finding == Unsound {
			return topic.Damage(1, letter)
		}
		return nil
	}
	end := topic.ArenaSize
	for _, err := range []error{read(0, 250), read(end-2, 0), read(end-3, 8), read(end-Cost(250), 250)} {
		assert.NoError(t, err)
	}
	for _, err := range []error{read(0, 251), read(0, math.MaxUint32), read(end-1, 0), read(end+1, 0), read(end-2, 1), read(end-3, 9)} {
		assert.ErrorIs(t, err, waitq.ErrCorrupt)
	}
}

func TestFirstWithinAgreesWithAScan(t *testing.T) {
	topic, random := newTopic(t, 4096), rand.New(rand.NewPCG(2, 0))
	const next = 30
	total := Words(math.MaxUint32 - 100) // so that it wraps
	for seq := Seq(1); seq < next; seq++ {
		topic.Cell(seq).Put(topic.Naming(seq, 2*Words(seq)))
		topic.Envelope(2 * Words(seq)).Before = total
		total += Cost(random.IntN(100))
	}
	for from := Seq(1); from < next; from++ {
		for room := range topic.Unread(1, total) {
			want := from + 1
			for want < next && total-topic.Envelope(2*Words(want)).Before > room {
				want++
			}
			require.Equal(t, want, topic.FirstWithin(from, next, total, room))
		}
	}
	assert.Equal(t, total-(math.MaxUint32-100), topic.Unread(1, total))
}
