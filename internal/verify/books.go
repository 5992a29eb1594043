package verify

import (
	"cmp"
	"errors"
	"slices"

	"github.com/waitq/waitq/internal/directory"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/heap"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/txn"
)

// This file accounts for every line of the heap.

// errChanged says that a commit came while the books were being read.
var errChanged = errors.New("the heap changed")

// stock changes whenever memory passes from one place to another.
type stock struct {
	revision        layout.Revision
	top             layout.Offset
	culls           uint32
	spills, sweptAt uint32
	loose           uint64 // over the seated peers
}

func takeStock(m *shm.Mapping) (s stock) {
	h := m.Header
	// A step that is loose only after this has looked must still raise Top, commit or cull.
	s.revision, s.top, s.culls = h.Books.Revision.Load(), h.Top.Load(), h.Books.Culls.Load()
	for slot := range h.Seats {
		if h.Seats[slot].Load() != 0 {
			s.loose += uint64(h.Lives[slot].Loose().Load())
		}
	}
	s.spills, s.sweptAt = h.Books.Spills.Load(), h.Books.Swept.Load()
	return s
}

func (s stock) sameBooks(t stock) bool { return s.revision == t.revision && s.culls == t.culls }

// swept says whether every line should be accounted for. Before the first sweep it is not: earlier releases lose some.
func (s stock) swept() bool { return s.loose == 0 && s.sweptAt == s.spills+1 }

// Gaps returns the memory that nothing accounts for, to a peer that has one loose step under
// way. It says no if that may be wrong, because the heap changed or another step was loose.
func Gaps(m *shm.Mapping) (gaps []shm.Extent, sure bool, err error) {
	before := takeStock(m)
	if before.loose != 1 {
		return nil, false, nil
	}
	c := checker{mem: m, names: map[layout.Offset]string{}}
	strayed := shm.Guard(func() {
		if err = c.gather(); err == nil {
			gaps, err = c.gaps()
		}
	})
	if strayed || errors.Is(err, errChanged) || takeStock(m) != before {
		return nil, false, nil
	}
	return gaps, err == nil, err
}

// books checks what transactions change, all at one moment.
func (c *checker) books() error {
	h := c.mem.Header
	t, known := txn.Tx{Mem: c.mem}, len(c.parts)
	if t.Glance(&h.Books.Revision, c.readBooks) {
		return t.Err()
	}
	if h.Sealed() {
		return errChanged
	}
	// Only openings have changed, and the objects can still be checked.
	c.parts = c.parts[:known]
	err := directory.WalkFirst(c.mem, 0, c.name)
	if h.Sealed() {
		return errChanged
	}
	return err
}

func (c *checker) name(n directory.Node) {
	c.parts = append(c.parts, n.Parts...)
	switch o := n.Object; {
	case o == nil:
	case o.Kind == layout.KindQueue && o.Size == int(shm.SizeOf[layout.Head]()):
		c.names[o.At] = o.Name
	case o.Kind == layout.KindLockTable && o.Size == int(shm.SizeOf[layout.LockTable]()):
		c.tables = append(c.tables, *o)
	}
}

func (c *checker) readBooks(t *txn.Tx) {
	objects, usersTags := map[layout.Ref]bool{}, map[uint32]bool{}
	note := func(o *directory.Info) {
		if o != nil {
			_, tag := directory.UsersTree(t, o.Ref)
			objects[o.Ref], usersTags[tag] = true, true
		}
	}
	directory.WalkAt(t, func(n directory.Node) { c.name(n); note(n.Object) })
	heap.Walk(t, func(r heap.Run) { c.parts = append(c.parts, r.Extent) })
	c.readDesks(t)

	var annexes []txn.Key
	txn.Tree{Root: &t.Mem.Header.Books.Annexes}.Walk(t, func(k txn.Key) {
		if a := txn.At[layout.Annex](t, k.Ref()); a.Parent != 0 {
			annexes = append(annexes, k)
			c.parts = append(c.parts, shm.Extent{At: k.Ref().Offset(), Size: layout.Offset(a.Lines) * layout.Line})
		} else if n := directory.ReadRecord(t, k.Ref()); t.OK() {
			c.parts, c.doomed = append(c.parts, n.Parts...), append(c.doomed, n.Object.Extent())
			note(n.Object)
		}
	})
	for _, k := range annexes {
		a, keeper := txn.At[layout.Annex](t, k.Ref()), k.Tag()
		if byPeer := keeper-1 < layout.MaxPeers; !objects[a.Parent] || !byPeer && keeper-uint32(a.Parent) > 1 {
			t.Fail(fault.Corruptf("the memory at offset %d belongs to no object", k.Ref().Offset()))
		}
	}
	directory.WalkUsers(t, func(k txn.Key) {
		if !usersTags[k.Tag()] && t.Mem.Header.Sealed() { // or else the object may be newer than the walk
			t.Fail(fault.Corruptf("the record of openings at offset %d belongs to no object", k.Ref().Offset()))
		}
		c.parts = append(c.parts, shm.Extent{At: k.Ref().Offset(), Size: shm.SizeOf[layout.Users]()})
	})
}

// readDesks also checks what settling relies on, since by then Open has written to the file.
func (c *checker) readDesks(t *txn.Tx) {
	t.Fail(c.log(&t.Mem.Header.Books.GuestLog, layout.GuestAuthor))
	for slot := range t.Mem.Header.Lives {
		d, err := heap.DeskOf(t.Mem, slot)
		if t.Fail(err); d == nil {
			continue
		}
		c.parts = append(c.parts, shm.Extent{At: d.Self.Offset(), Size: shm.SizeOf[layout.Desk]()})
		t.Fail(c.log(&d.Log, layout.Revision(slot+1)))
		if t.Get(&d.Owner) == 0 && t.GetWide(&d.Since) != 0 {
			t.Fail(fault.Corruptf("the desk of slot %d has openings and no owner", slot))
		}
		for i := range d.Hands {
			if e := heap.Held(t, &d.Hands[i]); e.Size != 0 {
				c.parts = append(c.parts, e)
			}
		}
	}
}

// log checks what holds of every transaction of an author's, since that may be at another by now.
func (c *checker) log(log *layout.Log, author layout.Revision) error {
	at := log.Domain.Load()
	if at == 0 {
		return nil
	}
	placed := at == shm.HeapRevision || at%8 == 0 && c.mem.Contains(shm.Extent{At: at, Size: 8}) == nil
	if !placed || log.Revision.Load()&layout.Author != author {
		return fault.Corruptf("the log of an unfinished change at offset %d is damaged", at)
	}
	return nil
}

// gaps returns what the parts leave out, or an ErrCorrupt if they overlap.
func (c *checker) gaps() (gaps []shm.Extent, err error) {
	slices.SortFunc(c.parts, func(a, b shm.Extent) int { return cmp.Compare(a.At, b.At) })
	end, top := layout.HeapStart, c.mem.Header.Top.Load()
	for _, p := range c.parts {
		if p.At < end {
			return nil, fault.Corruptf("two allocations overlap at offset %d", p.At)
		}
		if p.At > end {
			gaps = append(gaps, shm.Extent{At: end, Size: p.At - end})
		}
		end = p.End()
	}
	if end > top {
		return nil, fault.Corruptf("an allocation ends at offset %d, past the heap's end at %d", end, top)
	}
	if end < top {
		gaps = append(gaps, shm.Extent{At: end, Size: top - end})
	}
	return gaps, nil
}
