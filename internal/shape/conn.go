package shape

import (
	"math/bits"
	"strconv"
	"unsafe"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
)

// The kinds of package shmnet. A listener is a temporary object, and a connection a hidden one.
const (
	KindListener   Kind = "listener"
	KindConnection Kind = "connection"
)

// MaxBacklog is how many connections may wait for Accept: Linux's default for a socket.
const MaxBacklog = 4096

// Listener is a name that can be dialled. Its cells change under the heap's revision.
// The backlog means something only while Owner's openings count, since those keep its connections.
type Listener struct {
	Owner       layout.Wide // the peer that listens, or zero
	First, Last layout.Cell // the backlog: refs of Connections
	Length      layout.Cell
	_           [24]byte
	Acceptors   waitq.Head
	Dialers     waitq.Head // those that wait for room in the backlog
}

// Side is one end of a connection.
type Side int

// The sides.
const (
	Dialer Side = iota
	Acceptor
)

// Other returns the opposite side.
func (s Side) Other() Side { return 1 - s }

// Connection is a stream each way between two peers.
type Connection struct {
	Next       layout.Cell     // in the backlog
	Peers      [2]waitq.PeerID // by Side
	Serial     uint64          // no other connection of the dialer's has it
	Accepted   layout.Word32[layout.Flag]
	NameLength uint32
	_          [24]byte
	Listener   [256]byte // the name that was dialled
	Flows      [2]Flow   // by the Side that writes
}

// Name returns the name of the connection's object.
func (c *Connection) Name() string { return ConnectionName(c.Peers[Dialer], c.Serial) }

// ConnectionName returns what [Connection.Name] will.
func ConnectionName(dialer waitq.PeerID, serial uint64) string {
	text := strconv.AppendUint(make([]byte, 0, 48), uint64(dialer), 10)
	return string(strconv.AppendUint(append(text, '.'), serial, 10))
}

// Level is the size of one of a flow's rings. Zero is the ring that it has always, and each larger one is an annex.
type Level int

// TopLevel is the largest.
const TopLevel Level = 4

const inlineSize = 2 << 10

// Size returns how many bytes a ring holds.
func (l Level) Size() int { return [...]int{inlineSize, 8 << 10, 64 << 10, 256 << 10, 1 << 20}[l] }

// AnnexSize returns the size of a ring with the line that comes before it.
func (l Level) AnnexSize() layout.Offset { return layout.Line + layout.Offset(l.Size()) }

// Flow is one direction of a connection. The byte with place p lies at p modulo the
// size, in the largest ring in use whose From has come by p. The smallest in use needs no From.
type Flow struct {
	Tip     layout.Word64[Tip]
	From    [TopLevel]layout.Word64[Place] // by Level - 1; the writer sets these two before it puts a ring in use
	Rings   [TopLevel]layout.Word32[layout.Ref]
	_       [8]byte
	Readers waitq.Head
	Read    layout.Word64[Place] // the reader advances it once it has copied
	_       [56]byte
	Writers waitq.Head
	Inline  [inlineSize]byte
}

// Place counts a flow's bytes, modulo 1<<48.
type Place uint64

const places = 1 << 48

// Add returns the place n bytes later.
func (p Place) Add(n int) Place { return (p + Place(n)) % places }

// Since returns the bytes from an earlier place. For a later one that is more than any ring holds.
func (p Place) Since(earlier Place) int { return int((p - earlier) % places) }

// Tip is all that a flow's two ends must agree on. Some ring is always in use, so it is never zero.
//
//	bits     meaning                                          changed by
//	Shut     nothing more will be written                     the writer
//	Deaf     nothing more will be read                        the reader; a listener that closes
//	Reset    it was never accepted                            a listener that closes
//	Copying  the writer is in a ring that could be given up   the writer
//	8 to 12  the levels whose rings are in use                the writer; either, if it is empty and not Copying
//	16 on    the Place after the last byte                    the writer
type Tip uint64

// The flags of a Tip.
const (
	Shut Tip = 1 << iota
	Deaf
	Reset
	Copying

	levelShift, endShift = 8, 16
)

// Levels is a set of them.
type Levels uint8

// Only returns the set of one level.
func (l Level) Only() Levels { return 1 << l }

// Top returns the largest. Whatever damage the set has, that is a level.
func (s Levels) Top() Level { return min(Level(bits.Len8(uint8(s|1))-1), TopLevel) }

// Sound says whether it has levels, and nothing else.
func (s Levels) Sound() bool { return s != 0 && s < (TopLevel+1).Only() }

// NewTip returns one without flags.
func NewTip(end Place, inUse Levels) Tip { return Tip(end)<<endShift | Tip(inUse)<<levelShift }

// End returns the place after the last byte.
func (t Tip) End() Place { return Place(t >> endShift) }

// Levels returns those whose rings are in use.
func (t Tip) Levels() Levels { return Levels(t >> levelShift) }

// Inline returns t with no ring in use but the flow's own.
func (t Tip) Inline() Tip { return t%(1<<levelShift) | NewTip(t.End(), Level(0).Only()) }

// Stretch returns the ring that has the byte at a place, and how many bytes it has from there on.
func (f *Flow) Stretch(t Tip, at Place) (Level, int, error) {
	n := t.End().Since(at)
	for left := t.Levels(); left.Sound(); {
		level := left.Top()
		if left &^= level.Only(); left != 0 {
			if ahead := f.From[level-1].Load().Since(at); ahead > 0 && ahead <= n {
				n = ahead
				continue
			}
		}
		if n <= level.Size() {
			return level, n, nil
		}
		break
	}
	return 0, 0, fault.Corruptf("the bytes from %d to %d do not fit in rings %#b", at, t.End(), t.Levels())
}

// Filled returns how many bytes of the largest ring are unread, when the reader has come to a place.
func (f *Flow) Filled(t Tip, read Place) int {
	n := t.End().Since(read)
	if top := t.Levels().Top(); top > 0 && t.Levels() != top.Only() {
		return min(n, t.End().Since(f.From[top-1].Load()))
	}
	return n
}

// Where a listener's and a connection's queues are.
const (
	ListenerAcceptorsAt = int(unsafe.Offsetof(Listener{}.Acceptors))
	ListenerDialersAt   = int(unsafe.Offsetof(Listener{}.Dialers))
)

// ListenerState describes a listener to an observer.
type ListenerState struct {
	Owner   waitq.PeerID // or zero
	Backlog int
}

// State describes l.
func (l *Listener) State() ListenerState {
	owner := uint64(uint32(l.Owner[0].Load())) | uint64(uint32(l.Owner[1].Load()))<<32
	return ListenerState{Owner: waitq.PeerID(owner), Backlog: int(uint32(l.Length.Load()))}
}

// ConnectionState describes a connection to an observer.
type ConnectionState struct {
	Listener        string
	Accepted, Reset bool
	Ends            [2]EndState // by Side
}

// EndState describes one end.
type EndState struct {
	Peer         waitq.PeerID
	Unread       int  // bytes that wait for it
	Buffer       int  // the size of the rings that they wait in
	Shut, Closed bool // it has stopped writing; and reading
}

// State describes c.
func (c *Connection) State() (s ConnectionState, err error) {
	s.Listener = string(c.Listener[:min(c.NameLength, layout.MaxName)])
	s.Accepted, s.Reset = c.Accepted.Load() != layout.No, c.Flows[Acceptor].Tip.Load()&Reset != 0
	for side := range Side(len(c.Flows)) {
		in := &c.Flows[side.Other()]
		read, tip := in.Read.Load(), in.Tip.Load()
		end := EndState{Peer: c.Peers[side], Unread: tip.End().Since(read), Shut: c.Flows[side].Tip.Load()&Shut != 0, Closed: tip&Deaf != 0}
		for level := range TopLevel + 1 {
			if tip.Levels()&level.Only() != 0 {
				end.Buffer += level.Size()
			}
		}
		if _, _, damage := in.Stretch(tip, read); damage != nil && in.Read.Load() == read && in.Tip.Load() == tip {
			err = damage
		}
		end.Unread = min(end.Unread, end.Buffer)
		s.Ends[side] = end
	}
	return s, err
}
