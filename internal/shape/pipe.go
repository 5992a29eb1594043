package shape

import (
	"math"
	"sync/atomic"
	"unsafe"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
)

// KindPipe is the kind of a pipe's object.
const KindPipe Kind = "pipe"

// The limits of a pipe's capacity. The upper one keeps its counts from overflowing.
const (
	PipeMinCapacity = 4096
	PipeMaxCapacity = 1 << 60
)

// PipeHeader starts a pipe. Its bytes follow.
type PipeHeader struct {
	Capacity    uint64
	_           [120]byte
	Read        layout.Word64[ByteCount] // readers advance it by compare-and-swap
	ReaderClaim Claim
	_           [96]byte
	Written     layout.Word64[ByteCount] // only the Copier advances it
	_           [120]byte
	Copier      PeerWord // the writer that is copying in, or zero
	WriterClaim Claim
	_           [96]byte

	Readers, Writers PipeEnd
}

// PipeEnd is the readers or the writers of a pipe.
type PipeEnd struct {
	Waiters waitq.Head    // a writer's key is the room that it needs
	Changes atomic.Uint64 // zero until it is first opened; rises with each opening
	_       [56]byte
	Members Members       // a peer clears its record with its last Close
	Handles [Slots]uint32 // how many each member has open; nobody else reads it
}

// Where a pipe's queues are.
const (
	PipeReadersAt = int(unsafe.Offsetof(PipeHeader{}.Readers))
	PipeWritersAt = int(unsafe.Offsetof(PipeHeader{}.Writers))
)

// ByteCount is a place in a pipe's stream. It runs from 1 to a multiple of the capacity and round again.
// It is never zero, so no compare-and-swap of one succeeds on the zeros that Segment.Close leaves.
type ByteCount uint64

// Pipe is one mapping's view of a pipe.
type Pipe struct {
	*PipeHeader
	Bytes  []byte    // as many as its capacity
	Period ByteCount // the highest count, and the first
}

// PipeSize returns the size of the object.
func PipeSize(capacity int) int { return int(unsafe.Sizeof(PipeHeader{})) + capacity }

// InitPipe makes an empty pipe in PipeSize zeroed bytes.
func InitPipe(mem []byte) {
	shm.As[PipeHeader](mem).Capacity = uint64(len(mem) - PipeSize(0))
	p, _ := PipeIn(mem) // the sizes agree
	p.Read.Put(p.Period)
	p.Written.Put(p.Period)
}

// PipeIn returns a view of the pipe in mem, or ErrCorrupt if its sizes do not agree.
func PipeIn(mem []byte) (Pipe, error) {
	capacity := len(mem) - PipeSize(0)
	if capacity < PipeMinCapacity {
		return Pipe{}, fault.Corruptf("%d bytes are too few for a pipe", len(mem))
	}
	h := shm.As[PipeHeader](mem)
	if stated := h.Capacity; stated != uint64(capacity) {
		return Pipe{}, fault.Corruptf("%d bytes cannot be a pipe that holds %d", len(mem), stated)
	}
	return Pipe{PipeHeader: h, Bytes: mem[PipeSize(0):], Period: ByteCount(math.MaxInt64 / capacity * capacity)}, nil
}

// Advance returns the count n bytes after at.
func (p *Pipe) Advance(at ByteCount, n int) ByteCount {
	if at += ByteCount(n); at > p.Period {
		at -= p.Period
	}
	return at
}

// Offset returns where a count's byte is in Bytes.
func (p *Pipe) Offset(at ByteCount) int { return int(at % ByteCount(len(p.Bytes))) }

// Between returns the number of bytes between two counts, and whether the pipe could hold them.
func (p *Pipe) Between(read, written ByteCount) (int, bool) {
	n := written - read
	if written < read {
		n += p.Period
	}
	return int(n), max(read-1, written-1) < p.Period && n <= ByteCount(len(p.Bytes))
}

// Unread returns where the unread bytes start, and how many there are. Another reader may have taken some since.
func (p *Pipe) Unread() (ByteCount, int, error) {
	for {
		read := p.Read.Load()
		written := p.Written.Load()
		if n, ok := p.Between(read, written); ok {
			return read, n, nil
		}
		if p.Read.Load() == read {
			return 0, 0, fault.Corruptf("%d bytes written and %d read do not fit in %d", written, read, len(p.Bytes))
		}
	}
}

// PipeState describes a pipe to an observer.
type PipeState struct {
	Capacity, Buffered int
	Readers, Writers   []waitq.PeerID // those that have not closed that end, alive or not
	Copier             waitq.PeerID   // the writer that is copying in, or zero
}

// DecodePipe reads the state of the pipe in mem. It writes nothing.
func DecodePipe(mem []byte) (PipeState, error) {
	p, err := PipeIn(mem)
	if err != nil {
		return PipeState{}, err
	}
	_, buffered, err := p.Unread()
	return PipeState{
		Capacity: len(p.Bytes), Buffered: buffered, Copier: p.Copier.Load(),
		Readers: p.Readers.Members.Peers(), Writers: p.Writers.Members.Peers(),
	}, err
}
