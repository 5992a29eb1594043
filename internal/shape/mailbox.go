package shape

import (
	"math"
	"math/bits"
	"sync/atomic"
	"unsafe"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
)

// KindMailbox is the kind of a mailbox's object.
const KindMailbox Kind = "mailbox"

// The limits of a mailbox. They keep its size from overflowing.
const (
	MailboxMaxCapacity = 1 << 30
	MailboxMaxSize     = math.MaxInt32
)

// MailboxHeader starts a mailbox. The cells of the free ring follow it, then those of the queued ring, then the slots.
type MailboxHeader struct {
	Capacity, MaxSize          uint64
	Stopped                    atomic.Uint32
	_                          [4]byte
	SenderClaim, ReceiverClaim Claim // each Since shares the cache line of Stopped, which every call reads
	_                          [56]byte

	Senders, Receivers     waitq.Head
	FreeHints, QueuedHints RingHints
	Users                  Members // each peer that has opened it, until what that peer left has been recovered
}

// Where a mailbox's queues are.
const (
	MailboxSendersAt   = int(unsafe.Offsetof(MailboxHeader{}.Senders))
	MailboxReceiversAt = int(unsafe.Offsetof(MailboxHeader{}.Receivers))
)

// Slot is the place of one message, whose body follows it. Only its owner writes it, apart from State and Mover.
type Slot struct {
	State    layout.Word64[SlotState]
	Mover    PeerWord // who last began to list it
	From     waitq.PeerID
	Length   uint64
	Attempts uint64 // how many of its deliveries to handlers have counted
	_        [24]byte
}

// SlotState is a SlotPhase below a PeerID or a Position:
//
//	phase     beside        meaning                                  if left by a peer that has gone
//	Claimed   its owner     being filled, or on its way to Vacant    freed
//	Handling  its owner     given to a handler                       returned
//	Vacant    a Position    in the free ring                         freed
//	Sent      a Position    in the queued ring                       freed
//	Returned  a Position    in the queued ring again                 returned
//
// A Position is only a proposal by the slot's Mover, until that cell of the ring names the slot.
// Then the slot is listed, and belongs to nobody.
type SlotState uint64

// SlotPhase is what a slot is being used for.
type SlotPhase uint64

// The phases. Returned differs from Sent in one bit, so that one comparison finds either.
const (
	Vacant   SlotPhase = 2
	Sent     SlotPhase = 4
	Returned SlotPhase = 5
	Claimed  SlotPhase = 8
	Handling SlotPhase = 9
)

// OwnedBy returns the state of a slot that id has in phase p.
func (p SlotPhase) OwnedBy(id waitq.PeerID) SlotState { return SlotState(id)<<tagBits | SlotState(p) }

// At returns the state of a slot that is proposed for a position.
func (p SlotPhase) At(at Position) SlotState { return SlotState(at) | SlotState(p) }

// Phase returns the state's phase.
func (s SlotState) Phase() SlotPhase { return SlotPhase(s & tagMask) }

// Owner is for the phases Claimed and Handling.
func (s SlotState) Owner() waitq.PeerID { return waitq.PeerID(s >> tagBits) }

// Position is for the phases Vacant, Sent and Returned.
func (s SlotState) Position() Position { return Position(s &^ tagMask) }

// Mailbox is one mapping's view of a mailbox. Its sizes are private copies, which have been checked.
type Mailbox struct {
	*MailboxHeader
	Capacity, MaxSize int
	Free, Queued      Ring
	slotArray
}

// cellArray is a ring's cells, of which there are a power of two.
type cellArray struct {
	first unsafe.Pointer
	mask  uintptr // the offset of the last
}

func cellsOf(cells []layout.Word64[Cell]) cellArray {
	return cellArray{unsafe.Pointer(&cells[0]), uintptr(len(cells)-1) * 8}
}

// Cell returns the word of a position.
func (c *cellArray) Cell(at Position) *layout.Word64[Cell] {
	return (*layout.Word64[Cell])(unsafe.Add(c.first, uintptr(at/(Step/8))&c.mask))
}

// slotArray is a mailbox's array of slots.
type slotArray struct {
	first  unsafe.Pointer
	stride uintptr
	count  int
}

// Slot returns slot i, or nil if there is none.
func (s *slotArray) Slot(i int) *Slot {
	if uint(i) >= uint(s.count) {
		return nil
	}
	return (*Slot)(unsafe.Add(s.first, uintptr(i)*s.stride))
}

// Body returns the MaxSize bytes that follow a slot.
func (m *Mailbox) Body(s *Slot) []byte {
	return unsafe.Slice((*byte)(unsafe.Add(unsafe.Pointer(s), unsafe.Sizeof(*s))), m.MaxSize)
}

// mailboxPlan returns the number of cells in a ring, and the size of a slot with its body.
func mailboxPlan(capacity, maxSize int) (cells, stride int) {
	const line = layout.Line
	return max(1<<bits.Len(uint(capacity-1)), line/8), int(unsafe.Sizeof(Slot{})) + (maxSize+line-1)/line*line
}

// MailboxSize returns the size of the object. Its arguments must be positive and within the limits.
func MailboxSize(capacity, maxSize int) int {
	cells, stride := mailboxPlan(capacity, maxSize)
	return int(unsafe.Sizeof(MailboxHeader{})) + 2*8*cells + capacity*stride
}

// MailboxIn returns a view of the mailbox in mem, or ErrCorrupt if its sizes do not agree.
func MailboxIn(mem []byte) (*Mailbox, error) {
	if len(mem) < int(unsafe.Sizeof(MailboxHeader{})) {
		return nil, fault.Corruptf("%d bytes are too few for a mailbox", len(mem))
	}
	h := shm.As[MailboxHeader](mem)
	capacity, maxSize := int(h.Capacity), int(h.MaxSize)
	if capacity < 1 || capacity > MailboxMaxCapacity || maxSize < 1 || maxSize > MailboxMaxSize || MailboxSize(capacity, maxSize) != len(mem) {
		return nil, fault.Corruptf("%d bytes cannot be a mailbox of %d messages of %d bytes", len(mem), capacity, maxSize)
	}
	n, stride := mailboxPlan(capacity, maxSize)
	cells := unsafe.Slice(shm.As[layout.Word64[Cell]](mem[unsafe.Sizeof(*h):]), 2*n)
	slots := slotArray{first: unsafe.Pointer(&mem[len(mem)-capacity*stride]), stride: uintptr(stride), count: capacity}
	return &Mailbox{
		MailboxHeader: h, Capacity: capacity, MaxSize: maxSize, slotArray: slots,
		Free:   Ring{Hints: h.FreeHints.words(), cellArray: cellsOf(cells[:n]), lap: Position(n) * Step, phase: Vacant, slots: slots},
		Queued: Ring{Hints: h.QueuedHints.words(), cellArray: cellsOf(cells[n:]), lap: Position(n) * Step, phase: Sent, slots: slots},
	}, nil
}

// InitMailbox makes an empty mailbox in MailboxSize zeroed bytes.
func InitMailbox(mem []byte, capacity, maxSize int) {
	h := shm.As[MailboxHeader](mem)
	h.Capacity, h.MaxSize = uint64(capacity), uint64(maxSize)
	m, _ := MailboxIn(mem) // the sizes agree
	m.Queued.init(0)
	m.Free.init(capacity)
}

// RingOf returns the ring that lists the slots of a phase, or nil if there is none.
func (m *Mailbox) RingOf(p SlotPhase) *Ring {
	switch p {
	case Vacant:
		return &m.Free
	case Sent, Returned:
		return &m.Queued
	}
	return nil
}

// Len returns the number of queued messages.
func (m *Mailbox) Len() (int, error) {
	// The count is exact if no message was taken meanwhile, and otherwise errs by no more than those.
	front, err := m.Queued.Front()
	for try := 1; err == nil; try++ {
		before, end := front.At, Position(0)
		if end, _, err = m.Queued.End(); err != nil {
			break
		}
		if front, err = m.Queued.Front(); err == nil && (front.At == before || try == 4) {
			return min(max(end.Since(before), 0), m.Capacity), nil
		}
	}
	return 0, err
}

// MailboxState describes a mailbox to an observer.
type MailboxState struct {
	Capacity, MaxSize int
	Queued            int
	Stopped           bool
	Handlers          []waitq.PeerID // one for each message that is being handled, alive or not
	Copiers           []waitq.PeerID // one for each slot that is being filled or freed, alive or not
}

// DecodeMailbox reads the state of the mailbox in mem. It writes nothing.
func DecodeMailbox(mem []byte) (MailboxState, error) {
	m, err := MailboxIn(mem)
	if err != nil {
		return MailboxState{}, err
	}
	state := MailboxState{Capacity: m.Capacity, MaxSize: m.MaxSize, Stopped: m.Stopped.Load() != 0}
	for i := range m.Capacity {
		switch s := m.Slot(i).State.Load(); s.Phase() {
		case Handling:
			state.Handlers = append(state.Handlers, s.Owner())
		case Claimed:
			state.Copiers = append(state.Copiers, s.Owner())
		}
	}
	state.Queued, err = m.Len()
	return state, err
}
