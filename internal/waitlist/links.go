// Package waitlist is a queue's shared structure: its links, and possession of the lock that guards them.
package waitlist

import (
	"errors"
	"fmt"

	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/directory"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/peer"
	"github.com/waitq/waitq/internal/race"
	"github.com/waitq/waitq/internal/shm"
)

// List is a queue as one view sees it. The methods in this file need its lock, and check each link that they follow.
type List struct {
	Race race.Sync
	Head *layout.Head
	At   layout.Offset
	*peer.View
}

// New returns the list whose head lies at an offset.
func New(v *peer.View, head *layout.Head, at layout.Offset) List {
	return List{Race: race.For(at), Head: head, At: at, View: v}
}

// member returns the entry that a link refers to. It returns false at the end of a chain, or at damage.
func (l *List) member(ref layout.Ref) (arena.Entry, bool) {
	if ref == 0 {
		return arena.Entry{}, false
	}
	e := l.Mem.Entry(ref)
	if e == nil || e.Queue.Load() != l.At {
		l.damaged(ref)
		return arena.Entry{}, false
	}
	return arena.Entry{Entry: e, Ref: ref}, true
}

func (l *List) damaged(ref layout.Ref) {
	if _, err := shm.At[layout.Entry](l.Mem, ref); errors.Is(err, fault.ErrNoSpace) {
		l.Report(err)
	} else if l.Err() == nil {
		l.Report(fmt.Errorf("%s: %w", l.Locate(), fault.Corruptf("its link to offset %d is wrong", ref.Offset())))
	}
}

// Walk visits a chain from ref on, until visit returns false. visit may unlink its entry.
func (l *List) Walk(ref layout.Ref, visit func(arena.Entry) bool) {
	var age uint64 // falls along a chain, so a circle shows
	for first := true; ; first = false {
		e, ok := l.member(ref)
		if !ok {
			return
		}
		older := age
		if age = l.Head.Order.Load() - e.Order.Load(); !first && age >= older {
			l.damaged(ref)
			return
		}
		if ref = e.Next.Load(); !visit(e) {
			return
		}
	}
}

// WalkAll visits every entry.
func (l *List) WalkAll(visit func(arena.Entry)) {
	for _, chain := range [...]*layout.Chain{&l.Head.Ordinary, &l.Head.Exclusive} {
		l.Walk(chain.First.Load(), func(e arena.Entry) bool { visit(e); return true })
	}
}

// beginEdit tells whoever takes the lock from this peer's corpse to rebuild the links.
func (l *List) beginEdit() {
	l.Head.Edits.Put(l.Head.Edits.Load() | 1)
	killpoint.At("edit/begun")
}

func (l *List) endEdit() {
	l.Head.Edits.Put(l.Head.Edits.Load() + 1)
	killpoint.At("edit/ended")
}

// Link queues e behind every other entry.
func (l *List) Link(e arena.Entry) {
	h := l.Head
	l.beginEdit()
	order := h.Order.Load() + 1
	h.Order.Put(order)
	e.Order.Put(order)
	killpoint.At("link/ordered")
	e.Queue.Put(l.At)
	killpoint.At("link/joined")
	l.append(e)
	h.Count.Put(h.Count.Load() + 1)
	killpoint.At("link/counted")
	l.endEdit()
}

func (l *List) append(e arena.Entry) {
	chain := l.Head.ChainOf(e.Traits.Load())
	last, ok := l.member(chain.Last.Load())
	e.Prev.Put(last.Ref)
	e.Next.Put(0)
	if ok {
		last.Next.Put(e.Ref)
	} else {
		chain.First.Put(e.Ref)
	}
	killpoint.At("link/forward")
	chain.Last.Put(e.Ref)
	killpoint.At("link/backward")
	if chain.Cursor.Load() == 0 {
		chain.Cursor.Put(e.Ref)
	}
}

// Unlink takes e out of the queue. From then on its owner may reuse it.
func (l *List) Unlink(e arena.Entry) {
	h := l.Head
	chain := h.ChainOf(e.Traits.Load())
	prev, hasPrev := l.member(e.Prev.Load())
	next, hasNext := l.member(e.Next.Load())
	l.beginEdit()
	if hasPrev {
		prev.Next.Put(next.Ref)
	} else {
		chain.First.Put(next.Ref)
	}
	killpoint.At("unlink/forward")
	if hasNext {
		next.Prev.Put(prev.Ref)
	} else {
		chain.Last.Put(prev.Ref)
	}
	killpoint.At("unlink/backward")
	if chain.Cursor.Load() == e.Ref {
		chain.Cursor.Put(next.Ref)
	}
	h.Count.Put(h.Count.Load() - 1)
	killpoint.At("unlink/counted")
	e.Queue.Put(0)
	killpoint.At("unlink/left")
	l.endEdit()
}

// Purge unlinks the abandoned entries once they are half of the queue, which keeps its cost for each constant.
func (l *List) Purge() {
	stale := l.Head.Stale.Load()
	if stale == 0 || stale < l.Head.Count.Load()/2 {
		return
	}
	l.WalkAll(func(e arena.Entry) {
		if e.State.Load()&layout.Waiting == 0 {
			l.Unlink(e)
		}
	})
	l.Head.Stale.Add(-stale)
	killpoint.At("purge/done")
}

// rebuild makes the links again from the entries, after a peer died while it changed them.
// It changes no entry's Queue or Order, so it can itself be cut short and repeated.
func (l *List) rebuild() {
	h := l.Head
	l.BeginVisit()
	linked, err := arena.Linked(l.Mem, l.At)
	l.EndVisit()
	l.Report(err)
	for _, chain := range [...]*layout.Chain{&h.Ordinary, &h.Exclusive} {
		chain.First.Put(0)
		chain.Last.Put(0)
		chain.Cursor.Put(0)
		killpoint.At("rebuild/emptied")
	}
	for _, e := range linked {
		l.append(e.Entry)
	}
	h.Count.Put(uint32(len(linked)))
	killpoint.At("rebuild/counted")
	l.endEdit()
	l.Mem.Header.Count(layout.EventRebuild)
}

// Locate names the queue, or the object that holds its head.
func (l *List) Locate() string {
	label := fmt.Sprintf("the queue at offset %d", l.At)
	all, _ := directory.Objects(l.Mem) // the offset will do if the directory is damaged
	for _, o := range all {
		if o.Extent().Has(l.At) {
			if label = fmt.Sprintf("%s %q", o.Kind, o.Name); o.Kind != layout.KindQueue {
				label = "the queue in " + label
			}
		}
	}
	return label
}

// Waiting returns the queue's waiters, in no order. It needs no lock.
func (l *List) Waiting() []arena.Snapshot {
	l.BeginVisit()
	defer l.EndVisit()
	waiting, err := arena.Waiting(l.Mem, l.Head, l.At)
	l.Report(err)
	return waiting
}
