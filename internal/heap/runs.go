package heap

import (
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/txn"
)

// This file is the free memory, within one transaction. No two runs touch.

// warmLimit is how much free memory keeps its pages, so that a steady churn makes no system calls.
const warmLimit layout.Offset = 128 << 10

// Run is free memory. Its first line's page is real, then comes a hole or none, and then the rest is real.
// Memory is taken from the end, so what was freed last is used first, and the first line stays where it is.
type Run struct {
	shm.Extent
	holeEnd layout.Offset // or zero
}

func pageOf(at layout.Offset) layout.Offset { return at &^ (shm.Page - 1) }

func between(from, to layout.Offset) shm.Extent {
	return shm.Extent{At: from, Size: max(from, to) - from}
}

func (r Run) afterFirstPage() layout.Offset { return pageOf(r.At) + shm.Page }

// Hole returns the whole pages that have gone back to the system.
func (r Run) Hole() shm.Extent { return between(r.afterFirstPage(), pageOf(r.holeEnd)) }

// warm returns those that could still go.
func (r Run) warm() shm.Extent {
	return between(max(r.afterFirstPage(), pageOf(r.holeEnd)), pageOf(r.End()))
}

func lines(size layout.Offset) uint32 { return uint32(size / layout.Line) }

func sizeOf(lines uint32) layout.Offset { return layout.Offset(lines) * layout.Line }

type runs struct {
	*txn.Tx
	books           *layout.Books
	byPlace, bySize txn.Tree
}

func runsOf(t *txn.Tx) runs {
	b := &t.Mem.Header.Books
	return runs{t, b, txn.Tree{Root: &b.ByPlace}, txn.Tree{Root: &b.BySize, Lane: shm.SizeOf[layout.Node]() + 8}}
}

func placeKey(at layout.Offset) txn.Key { return txn.KeyOf(uint32(at.Ref()), at.Ref()) }

func (r Run) sizeKey() txn.Key { return txn.KeyOf(lines(r.Size), r.At.Ref()) }

// read returns the run that a key of either tree stands for, or the zero Run.
func (f runs) read(k txn.Key) (r Run) {
	if k == 0 {
		return r
	}
	free := txn.At[layout.Free](f.Tx, k.Ref())
	r.At, r.Size = k.Ref().Offset(), sizeOf(f.Get(&free.BySize.Tag))
	if hole := sizeOf(f.Get(&free.Hole)); hole != 0 {
		r.holeEnd = r.At + hole
	}
	if r.Size == 0 || r.holeEnd > r.End() || r.End() > f.Mem.Header.Top.Load() || f.Ref(&free.ByPlace.Tag) != k.Ref() {
		f.Fail(fault.Corruptf("the free memory at offset %d is damaged", r.At))
	}
	return r
}

// list and unlist keep everything but the tree of places, in which a run stays while its size changes.
func (f runs) list(r Run) {
	if r.holeEnd = min(r.holeEnd, r.End()); r.holeEnd <= r.afterFirstPage() {
		r.holeEnd = r.At
	}
	f.Set(&txn.At[layout.Free](f.Tx, r.At.Ref()).Hole, lines(r.holeEnd-r.At))
	f.bySize.Insert(f.Tx, r.sizeKey())
	f.Set(&f.books.Warm, f.Get(&f.books.Warm)+lines(r.warm().Size))
}

func (f runs) unlist(r Run) {
	f.bySize.Remove(f.Tx, r.sizeKey())
	f.Set(&f.books.Warm, max(f.Get(&f.books.Warm), lines(r.warm().Size))-lines(r.warm().Size))
}

func (f runs) remove(r Run) {
	if r.Size != 0 {
		f.unlist(r)
		f.byPlace.Remove(f.Tx, placeKey(r.At))
	}
}

// endingAt returns the run that ends at an offset, or the zero Run.
func (f runs) endingAt(end layout.Offset) Run {
	if r := f.read(f.byPlace.Floor(f.Tx, placeKey(end-layout.Line))); r.End() == end {
		return r
	}
	return Run{}
}

// carve takes size bytes from the smallest run that has them, the lowest of its size. cold says that they may have holes.
func (f runs) carve(size layout.Offset) (e shm.Extent, cold bool) {
	r := f.read(f.bySize.Ceiling(f.Tx, txn.KeyOf(lines(size), 0)))
	if r.Size < size {
		return shm.Extent{}, false
	}
	e = shm.Extent{At: r.End() - size, Size: size}
	if r.Size == size {
		f.remove(r)
	} else {
		f.unlist(r)
		r.Size -= size
		f.list(r)
	}
	return e, e.At < r.holeEnd
}

// merge frees x, which is the caller's alone. If pages should go back to the system, it instead takes x's
// neighbours out as well, since nobody may use memory while that is done. It then returns the whole, and those pages.
func (f runs) merge(x Run) (whole Run, spare shm.Extent) {
	before := f.read(f.byPlace.Floor(f.Tx, placeKey(x.At)))
	after := f.read(f.byPlace.Ceiling(f.Tx, placeKey(x.At)))
	if before.End() > x.At || after.Size != 0 && after.At < x.End() {
		f.Fail(fault.Corruptf("the memory at offset %d is both free and in use", x.At))
	}
	if before.End() != x.At {
		before = Run{}
	}
	if after.At != x.End() {
		after = Run{}
	}
	whole, spare, split := join(before, x, after)
	f.remove(after)
	others := sizeOf(f.Get(&f.books.Warm))
	if others -= min(others, before.warm().Size); split || whole.warm().Size != 0 && others+whole.warm().Size > warmLimit {
		f.remove(before)
		return whole, spare
	}
	if before.Size != 0 {
		f.unlist(before)
	} else {
		free := txn.At[layout.Free](f.Tx, x.At.Ref())
		f.PrepareNode(&free.ByPlace, uint32(x.At.Ref()))
		f.PrepareNode(&free.BySize, lines(whole.Size))
		f.Prepare(&free.Hole, 0)
		f.byPlace.Insert(f.Tx, placeKey(x.At))
	}
	f.list(whole)
	return whole, shm.Extent{}
}

// join returns adjacent runs as one, and a range that covers its real pages
// but the first. split says that some of those lie before the end of its hole.
func join(parts ...Run) (whole Run, spare shm.Extent, split bool) {
	var from, to layout.Offset
	note := func(real shm.Extent) bool {
		if real.Size != 0 {
			if to = real.End(); from == 0 {
				from = real.At
			}
		}
		return real.Size != 0
	}
	var end layout.Offset
	for _, r := range parts {
		end = max(end, r.End())
	}
	for _, r := range parts {
		if whole.Size == 0 {
			whole = r
			continue
		}
		if whole.Size += r.Size; r.holeEnd != 0 {
			split = note(between(whole.warm().At, min(r.afterFirstPage(), pageOf(end)))) || split
			whole.holeEnd = r.holeEnd
		}
	}
	note(whole.warm())
	return whole, between(from, to), split
}

// Walk visits every run, and verifies that both trees have the same ones.
func Walk(t *txn.Tx, visit func(Run)) {
	f, unmatched := runsOf(t), 0
	f.bySize.Walk(t, func(txn.Key) { unmatched++ })
	f.byPlace.Walk(t, func(k txn.Key) {
		r := f.read(k)
		if unmatched--; !f.bySize.Has(t, r.sizeKey()) {
			t.Fail(fault.Corruptf("the free memory at offset %d cannot be found by its size", r.At))
		}
		visit(r)
	})
	if unmatched != 0 {
		t.Fail(fault.Corruptf("the two trees of free memory disagree"))
	}
}

// Each visits the runs in order, one transaction each, so that it ends however busy the heap is.
func Each(m *shm.Mapping, visit func(Run)) error {
	for r := (Run{Extent: shm.Extent{At: layout.HeapStart}}); r.End() < layout.SizeLimit; visit(r) {
		from := placeKey(r.End())
		err := txn.View(m, &m.Header.Books.Revision, func(t *txn.Tx) {
			f := runsOf(t)
			r = f.read(f.byPlace.Ceiling(t, from))
		})
		if err != nil || r.Size == 0 {
			return err
		}
	}
	return nil
}
