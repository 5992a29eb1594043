package shape

import (
	"math/bits"
	"unsafe"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
)

// KindTopic is the kind of a topic's object.
const KindTopic Kind = "topic"

// TopicMaxBytes keeps any sum of Words in a topic from overflowing.
const TopicMaxBytes = 8 << 30

// A topic's arena is so many pages, each an eighth of the largest message.
const (
	BudgetPages = 32                  // what a subscriber may have unread
	MainPages   = BudgetPages + 8 + 2 // the end of a lap can waste a largest message, and two pages are partly used
	SparePages  = 8                   // for when holds leave no gap in those. No Lossy subscriber holds any of these.
)

// Seq numbers a topic's messages, from 1.
type Seq uint64

// Words is a size or an offset in a topic's arena, in units of 8 bytes, or a sum of sizes that wraps.
type Words uint32

// Bytes returns w in bytes.
func (w Words) Bytes() int { return int(w) * 8 }

// Spot is an offset in the arena, below a count of laps that wraps. Spots of different laps have no order.
type Spot uint64

// TopicHeader starts a topic. The cells of its log follow it, and then its arena.
type TopicHeader struct {
	Bytes, History uint64
	_              [112]byte

	Tail    layout.Word64[Spot] // the end of the latest claim
	Limit   layout.Word64[Spot] // if it is of Tail's lap, nothing of an earlier lap is in use between the two
	End     layout.Word64[Seq]  // a hint of the next message's number, which may lag by any amount
	Cleared layout.Word64[Seq]  // no ordinary subscriber will read a message below this, nor a Lossy one begin to
	Total   layout.Word32[Words]
	Credit  layout.Word32[Words] // how far Total may go before a publisher looks at the subscribers again
	_       [88]byte

	Floor   layout.Word64[Seq]    // messages below this are giving way: Cleared follows, once no new subscriber can have overlooked that
	Joins   layout.Word64[uint64] // how many ordinary subscribers there have been
	Cramped layout.Word64[uint64] // odd while a publisher may be waiting for a hold to end
	_       [104]byte

	Publishers, Readers, Skimmers, Greeters waitq.Head // who waits: for room; for a message, by kind; for subscribers

	Pages [MainPages + SparePages]Page
	_     [32]byte

	Claims, Pins Table[Hold]
	Seats        Table[Seat]
}

// Where a topic's queues are.
const (
	TopicPublishersAt = int(unsafe.Offsetof(TopicHeader{}.Publishers))
	TopicReadersAt    = int(unsafe.Offsetof(TopicHeader{}.Readers))
	TopicSkimmersAt   = int(unsafe.Offsetof(TopicHeader{}.Skimmers))
	TopicGreetersAt   = int(unsafe.Offsetof(TopicHeader{}.Greeters))
)

// Page says what has been published in one part of the arena.
type Page struct {
	Until layout.Word64[Seq]   // every message that touches the page is below this; it is raised first, so the last may never have been published
	Total layout.Word32[Words] // the header's, when the latest was published
	_     [4]byte
}

// Hold keeps publishers off part of the arena. A claim is a publisher's, and a pin a subscriber's.
type Hold struct {
	At    layout.Word64[Spot]
	Size  layout.Word32[Words] // zero if nothing is held
	Want  layout.Word32[Words] // what a publisher is waiting for, or zero
	Since layout.Word64[Moment]
	_     [32]byte
}

// Moment is a [clock.Time] in a shared word.
type Moment uint64

// Now returns the present Moment.
func Now() Moment { return Moment(clock.Now()) }

// Seat is a subscriber's place.
type Seat struct {
	Cursor layout.Word64[Seq] // the oldest message that it has not done with
	Alarm  layout.Word64[Seq] // if not zero, the Cursor at which it wakes the publishers
	_      [40]byte
}

// Envelope comes before each message's body.
type Envelope struct {
	From   waitq.PeerID
	Length uint32 // of the body, in bytes
	Before Words  // the header's Total, when it was published
}

const envelopeSize = int(unsafe.Sizeof(Envelope{}))

// Cost returns the room that a body of size bytes takes.
func Cost(size int) Words { return Words((envelopeSize + size + 7) / 8) }

// Topic is one mapping's view of a topic. Its sizes are private copies, which have been checked.
type Topic struct {
	*TopicHeader
	Log
	Bytes, History, MaxSize int
	PageSize, Budget        Words
	SpareAt, ArenaSize      Words
	arena                   unsafe.Pointer
	offsets                 Spot // the bits of a Spot that are not its lap
}

// topicPlan returns the number of cells in the log, and the size of a page.
func topicPlan(bytes int) (cells int, page Words) {
	// So many that a stream of 64-byte messages runs out of bytes first.
	return 1 << bits.Len(uint(bytes/Cost(64).Bytes()+2*Slots-1)), (Cost(bytes/4) + SparePages - 1) / SparePages
}

// TopicSize returns the size of the object. bytes must be 1 to TopicMaxBytes.
func TopicSize(bytes int) int {
	cells, page := topicPlan(bytes)
	return int(unsafe.Sizeof(TopicHeader{})) + 8*cells + (MainPages+SparePages)*page.Bytes()
}

// TopicIn returns a view of the topic in mem, or ErrCorrupt if its sizes do not agree.
func TopicIn(mem []byte) (*Topic, error) {
	if len(mem) < int(unsafe.Sizeof(TopicHeader{})) {
		return nil, fault.Corruptf("%d bytes are too few for a topic", len(mem))
	}
	h := shm.As[TopicHeader](mem)
	bytes, history := int(h.Bytes), int(h.History)
	if bytes < 1 || bytes > TopicMaxBytes || history < 0 || TopicSize(bytes) != len(mem) {
		return nil, fault.Corruptf("%d bytes cannot be a topic of %d bytes with a history of %d", len(mem), bytes, history)
	}
	cells, page := topicPlan(bytes)
	size := (MainPages + SparePages) * page
	return &Topic{
		TopicHeader: h, Bytes: bytes, History: history, MaxSize: bytes / 4,
		PageSize: page, Budget: 4 * Cost(bytes/4), SpareAt: MainPages * page, ArenaSize: size,
		arena: unsafe.Pointer(&mem[len(mem)-size.Bytes()]), offsets: 1<<bits.Len32(uint32(size)) - 1,
		Log: logOf(unsafe.Slice(shm.As[layout.Word64[Entry]](mem[unsafe.Sizeof(*h):]), cells), size),
	}, nil
}

// InitTopic makes an empty topic in TopicSize zeroed bytes.
func InitTopic(mem []byte, bytes, history int) {
	h := shm.As[TopicHeader](mem)
	h.Bytes, h.History = uint64(bytes), uint64(history)
	t, _ := TopicIn(mem) // the sizes agree
	t.init()
	h.End.Put(1)
	h.Floor.Put(1)
	h.Cleared.Put(1)
	h.Tail.Put(^t.offsets) // the last lap, so that the count wraps early
}

// Offset returns where s is in the arena.
func (t *Topic) Offset(s Spot) Words { return Words(s & t.offsets) }

// Lap returns the start of s's lap.
func (t *Topic) Lap(s Spot) Spot { return s &^ t.offsets }

// NextLap returns the start of the lap after s's.
func (t *Topic) NextLap(s Spot) Spot { return (s | t.offsets) + 1 }

// Envelope returns the one at an offset, which must leave room for it.
func (t *Topic) Envelope(at Words) *Envelope { return (*Envelope)(unsafe.Add(t.arena, at.Bytes())) }

// Body returns the bytes after the envelope at an offset, which must leave room for them.
func (t *Topic) Body(at Words, size int) []byte {
	if size == 0 {
		return []byte{} // its address could lie beyond the mapping
	}
	return unsafe.Slice((*byte)(unsafe.Add(t.arena, at.Bytes()+envelopeSize)), size)
}

// Letter is a published message: where it lies, and a copy of its envelope.
type Letter struct {
	Envelope
	At Words
}

// Finding is what a look for a message shows.
type Finding int

// A message that has given way can show as Found, with rubbish that lies within the arena, or as Unsound.
const (
	Found Finding = iota
	Unpublished
	Unsound
)

// Find looks for message seq.
func (t *Topic) Find(seq Seq) (Letter, Finding) {
	latest, at := t.Latest(seq)
	if latest+t.Cells == seq {
		return Letter{}, Unpublished
	}
	if latest != seq || at > t.ArenaSize-Cost(0) {
		return Letter{}, Unsound
	}
	l := Letter{*t.Envelope(at), at}
	if int(l.Length) > t.MaxSize || Cost(int(l.Length)) > t.ArenaSize-at {
		return l, Unsound
	}
	return l, Found
}

// Damage describes an Unsound letter, whose message has not given way.
func (t *Topic) Damage(seq Seq, l Letter) error {
	if l.Length != 0 {
		return fault.Corruptf("message %d cannot have %d bytes", seq, l.Length)
	}
	latest, at := t.Latest(seq)
	return fault.Corruptf("the log has message %d at offset %d, in place of message %d", latest, at.Bytes(), seq)
}

// NextFrom is Next for a caller that has loaded Floor or Cleared, which the next number is never below.
func (t *Topic) NextFrom(oldest Seq) (Seq, error) {
	next, _, err := t.Next()
	if err == nil && oldest > next {
		err = fault.Corruptf("the messages below %d have given way, and the next is %d", oldest, next)
	}
	return next, err
}

// Next returns the number of the next message, and its cell's present entry.
func (t *Topic) Next() (Seq, Entry, error) {
	for seq := t.End.Load(); ; {
		entry := t.Cell(seq).Load()
		latest := t.numberOf(entry, seq)
		if latest+t.Cells == seq && entry&sound != 0 {
			return seq, entry, nil
		}
		if latest < seq || int64(latest) < 0 || entry&sound == 0 || latest-t.Cells >= t.Cleared.Load() && latest >= t.Cells {
			return 0, 0, fault.Corruptf("the log has the entry %#x where message %d belongs", entry, seq)
		}
		seq = latest + 1
	}
}

// Unread returns the room of the messages from seq on, up to a Total. It is zero if seq cannot be read, or came after that.
func (t *Topic) Unread(seq Seq, total Words) Words {
	if l, f := t.Find(seq); f == Found && int32(total-l.Before) > 0 {
		return total - l.Before
	}
	return 0
}

// FirstWithin returns the first message after from, and next at the latest, from which the Unread room is at most room.
func (t *Topic) FirstWithin(from, next Seq, total, room Words) Seq {
	low, high := from+1, next
	for probe := low; low < high; probe = low + (high-low)/2 { // as a rule, the first will do
		if t.Unread(probe, total) <= room {
			high = probe
		} else {
			low = probe + 1
		}
	}
	return high
}
