// Package txn changes several words of a segment as one step, without a lock. A peer
// that is killed or stopped at any instruction leaves nothing half done, and holds up nobody.
//
// A transaction reads cells while their [layout.Revision] stays the same, and notes its changes in
// its slot's log. One compare-and-swap on the revision commits them. Whoever then finds the
// revision with an author writes that log out, and takes the author off, before it does anything else.
//
// So a slow peer may write a cell long after another has done so, when that has changed again or its memory is
// somebody's data. That is why each write is a compare-and-swap from a value with a stamp of 32 bits, which
// does not come back. Memory that may be freed gets its first stamps from [Tx.Prepare], since zero does come back.
package txn

import (
	"errors"
	"math/rand/v2"
	"runtime"

	"github.com/waitq/waitq/asm"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
)

// Domain is the word that guards a set of cells.
type Domain = layout.Word64[layout.Revision]

// errOvertaken ends an attempt that another peer's commit has made pointless.
var errOvertaken = errors.New("overtaken")

var errNoPage = fault.NoSpacef("the file system has no page for memory that was given back")

// Tx is one attempt at a transaction. It may read nonsense, if it is being overtaken; it is then never committed, and
// its error is not believed. After a failure its links lead nowhere, so that its caller need not check each step.
type Tx struct {
	Mem *shm.Mapping

	domain   *Domain
	revision layout.Revision
	err      error
	count    int
	changes  [layout.LogLength]change
	salt     uint32
	nowhere  layout.Node
}

type change struct {
	cell  *layout.Cell
	old   layout.Stamped
	value uint32
}

// stamp spreads n over all the bits, to be unlike any data. It is never zero.
func stamp(n, value uint32) layout.Stamped {
	return layout.Stamped(max(n*0x9e3779b1, 1))<<32 | layout.Stamped(value)
}

func stampOf(v layout.Revision, value uint32) layout.Stamped {
	return stamp(uint32(v/layout.NextRevision), value)
}

// Number returns how many commits came before this one.
func (t *Tx) Number() uint64 { return uint64(t.revision / layout.NextRevision) }

// Get returns a cell's value, as this transaction has left it.
func (t *Tx) Get(c *layout.Cell) uint32 {
	for i := range t.changes[:t.count] {
		if t.changes[i].cell == c {
			return t.changes[i].value
		}
	}
	return uint32(c.Load())
}

// Set changes a cell, if the transaction commits.
func (t *Tx) Set(c *layout.Cell, value uint32) {
	for i := range t.changes[:t.count] {
		if t.changes[i].cell == c {
			t.changes[i].value = value
			return
		}
	}
	switch old := c.Load(); {
	case uint32(old) == value:
	case t.count == len(t.changes):
		t.Fail(fault.Corruptf("a change to the heap takes too many steps"))
	default:
		t.changes[t.count] = change{c, old, value}
		t.count++
	}
}

// Ref is Get for a link.
func (t *Tx) Ref(c *layout.Cell) layout.Ref { return layout.Ref(t.Get(c)) }

// GetWide is Get for 64 bits.
func (t *Tx) GetWide(w *layout.Wide) uint64 { return uint64(t.Get(&w[0])) | uint64(t.Get(&w[1]))<<32 }

// SetWide is Set for 64 bits.
func (t *Tx) SetWide(w *layout.Wide, value uint64) {
	t.Set(&w[0], uint32(value))
	t.Set(&w[1], uint32(value>>32))
}

// Prepare makes a cell of a word that is the caller's alone. It takes effect at once.
func (t *Tx) Prepare(c *layout.Cell, value uint32) {
	if t.salt == 0 {
		t.salt = rand.Uint32()
	}
	t.salt++
	c.Put(stamp(t.salt, value))
}

// PrepareNode is Prepare for a node.
func (t *Tx) PrepareNode(n *layout.Node, tag uint32) {
	t.Prepare(&n.Links[0], 0)
	t.Prepare(&n.Links[1], 0)
	t.Prepare(&n.Tag, tag)
}

// Fail ends the transaction with an error, unless that is nil or there is an earlier one.
func (t *Tx) Fail(err error) {
	if t.err == nil {
		t.err = err
	}
}

// OK says whether the transaction has neither failed nor been overtaken, so that what it has read is true.
func (t *Tx) OK() bool {
	if t.err == nil && t.domain.Load() != t.revision {
		t.err = errOvertaken
	}
	return t.err == nil
}

// current is the last look at the revision, which plain loads must not pass. On x86 they cannot.
func (t *Tx) current() bool {
	if runtime.GOARCH != "amd64" {
		asm.Fence()
	}
	return t.domain.Load() == t.revision
}

// At returns the T that a link refers to, or a private one after a failure.
func At[T any](t *Tx, ref layout.Ref) *T {
	if t.OK() {
		p, err := shm.At[T](t.Mem, ref)
		if err == nil {
			return p
		}
		t.Fail(err)
	}
	return new(T)
}

// Text returns the bytes that follow a T, or nil after a failure.
func Text[T any](t *Tx, ref layout.Ref, length int) []byte {
	if !t.OK() || length == 0 {
		return nil
	}
	text, err := t.Mem.Bytes(ref.Offset()+shm.SizeOf[T](), layout.Offset(length))
	t.Fail(err)
	return text
}

// attempt runs body on one revision. It returns false if that did not last.
func (t *Tx) attempt(body func(*Tx)) (lasted bool) {
	if shm.Guard(func() { body(t) }) {
		t.err = errNoPage
	}
	return t.current()
}

func (t *Tx) begin(d *Domain, v layout.Revision) { t.domain, t.revision, t.err, t.count = d, v, nil, 0 }

// readLog makes the changes that are committed, and not yet written out, this transaction's own.
func (t *Tx) readLog() {
	log := &t.Mem.Header.Books.GuestLog
	if author := t.revision & layout.Author; author != layout.GuestAuthor {
		log = &At[layout.Desk](t, layout.Ref(t.Mem.Header.Lives[(author-1)%layout.MaxPeers].Desk().Load())).Log
	}
	count := log.Count.Load()
	if log.Revision.Load() != t.revision || count > layout.LogLength {
		t.Fail(fault.Corruptf("the log of an unfinished change is damaged"))
		return
	}
	for i := range count {
		at, value := log.At[i].Load(), log.Value[i].Load()
		if !t.OK() {
			return
		}
		cell, err := shm.Word[layout.Stamped](t.Mem, at)
		if t.Fail(err); err != nil {
			return
		}
		t.changes[i], t.count = change{cell, cell.Load(), value}, t.count+1
	}
}

// View runs body on the cells as they stood at one moment, again until no commit comes
// between. It writes nothing, so it serves an observer too. body must not call Set.
func View(m *shm.Mapping, d *Domain, body func(*Tx)) error {
	for t := (&Tx{Mem: m}); ; {
		if t.Glance(d, body) {
			return t.err
		}
	}
}

// Glance is one attempt of [View], for a body too long to be sure of finishing. It says whether the revision lasted.
func (t *Tx) Glance(d *Domain, body func(*Tx)) (lasted bool) {
	t.begin(d, d.Load())
	return t.attempt(func(t *Tx) {
		if t.revision&layout.Author != 0 {
			t.readLog()
		}
		if t.err == nil {
			body(t)
		}
	})
}

// Err returns why the last attempt failed, or nil.
func (t *Tx) Err() error { return t.err }
