//go:build killpoints

package sweep

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync/atomic"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
)

// This file is the object that the scenarios of the heap and the directory fight over.

// ware is the size of the object with the name "ware". Each one that is created is filled with its own mark.
type ware int

const wareName = "ware"

// holders says which ware each slot's peer has open.
type holders struct {
	marks atomic.Uint32
	slots [32]atomic.Uint64 // a peer above a mark
}

func registerOf(p *peer) *holders { return must(waitq.Var[holders](p.Segment, "register")) }

// holding is one peer's opening of a ware.
type holding struct {
	*peer
	register *holders
	mem      []byte
	mark     byte
}

func filled(mark byte) func([]byte) {
	return func(mem []byte) { copy(mem, bytes.Repeat([]byte{mark}, len(mem))) }
}

func (p *peer) requireWhole(mem []byte, mark byte) {
	require.Equal(p, len(mem), bytes.Count(mem, []byte{mark}), "an object that is open is not whole")
}

// open opens or creates the ware.
func (w ware) open(p *peer) holding {
	h := holding{peer: p, register: registerOf(p)}
	h.mem = must(p.Object("ware", wareName, int(w), filled(byte(h.register.marks.Add(1)))))
	h.mark = h.mem[0]
	require.NotZero(p, h.mark, "the ware was named before it was written")
	h.register.slots[p.Self().Slot()].Store(uint64(p.Self())<<8 | uint64(h.mark))
	h.check()
	return h
}

func (h holding) check() {
	h.requireWhole(h.mem, h.mark)
	for i := range h.register.slots {
		if other := h.register.slots[i].Load(); h.Alive(waitq.PeerID(other >> 8)) {
			require.Equal(h, h.mark, byte(other), "one name has two holders: peer %d has another ware", other>>8)
		}
	}
}

// signOut comes before the opening ends, unless a death ends it.
func (h holding) signOut() {
	h.check()
	h.register.slots[h.Self().Slot()].Store(0)
}

func (h holding) release() {
	h.signOut()
	h.Release(wareName)
}

// leave makes a ware that nobody has open.
func (w ware) leave(p *peer) { w.open(p).release() }

// discard deletes the ware, unless another peer has been quicker or has it open.
func discard(p *peer) {
	if err := p.Delete(wareName); !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, waitq.ErrInUse) {
		require.NoError(p, err)
	}
}

// put makes an object that nobody has open.
func put(p *peer, name string, size int) {
	p.requireWhole(must(p.Object("filler", name, size, filled(0xee))), 0xee)
	p.Release(name)
}

// use takes an object through its whole life.
func use(p *peer, name string, size int) {
	put(p, name, size)
	require.NoError(p, p.Delete(name))
}

// tidy returns once the peer has done the chores that are due.
func tidy(p *peer) {
	p.Objects()
	require.NoError(p, p.Err())
}

// probeBooks does all that a stopped peer must not hold up.
func probeBooks(p *peer) {
	lockOtherKeys(p) // first, since it seals the segment even while a creator is stopped in the first directory
	use(p, fmt.Sprint("probe ", p.Self()), 100)
	require.NoError(p, p.Check())
}

// probe deletes the ware under a stopped child if it can, and keeps the next one open for when that resumes.
func (w ware) probe(_ context.Context, p *peer) {
	probeBooks(p)
	discard(p)
	p.kept = append(p.kept, w.open(p).release)
}

// letGo releases what the survivors have kept.
func (s *stage) letGo() {
	for _, p := range s.joined() {
		for _, release := range p.kept {
			release()
		}
		p.kept = nil
	}
}

// verdict requires that the ware is whole or gone, and that nobody is left counted as its user.
func (w ware) verdict(s *stage) {
	p := s.join().peer
	last := w.open(p)
	s.letGo()
	last.release()
	require.NoError(s, p.Delete(wareName))
	require.False(s, must(s.inspect().Named(wareName)))
}

// scenario fills in what those about a ware have in common. By default one survivor looks on.
func (w ware) scenario(s scenario) scenario {
	s.books, s.probe = true, w.probe
	if s.play == nil {
		s.play = func(s *stage) { s.join() }
	}
	if s.repair == nil {
		s.repair = tidy
	}
	if s.verdict == nil {
		s.verdict = w.verdict
	}
	return s
}
