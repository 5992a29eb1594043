package waitq

import (
	"errors"
	"fmt"

	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/race"
	"github.com/waitq/waitq/internal/shm"
)

// list is a queue's shared structure as one view sees it. The methods
// in this file need the queue's lock, and check each link that they follow.
type list struct {
	race race.Sync
	head *layout.Head
	at   layout.Offset
	*view
}

func newList(v *view, head *layout.Head, at layout.Offset) *list {
	return &list{race: race.For(at), head: head, at: at, view: v}
}

// member returns the entry that a link refers to. It returns false at the end of a chain, or at damage.
func (l *list) member(ref layout.Ref) (arena.Entry, bool) {
	if ref == 0 {
		return arena.Entry{}, false
	}
	e := l.mem.Entry(ref)
	if e == nil || e.Queue.Load() != l.at {
		l.damaged(ref)
		return arena.Entry{}, false
	}
	return arena.Entry{Entry: e, Ref: ref}, true
}

func (l *list) damaged(ref layout.Ref) {
	if _, err := shm.At[layout.Entry](l.mem, ref); errors.Is(err, ErrNoSpace) {
		l.report(err)
	} else if l.seg.Err() == nil {
		l.report(fmt.Errorf("%s: %w", l.locate(), fault.Corruptf("its link to offset %d is wrong", ref.Offset())))
	}
}

// walk visits a chain from ref on, until visit returns false. visit may unlink its entry.
func (l *list) walk(ref layout.Ref, visit func(arena.Entry) bool) {
	var age uint64 // falls along a chain, so a circle shows
	for first := true; ; first = false {
		e, ok := l.member(ref)
		if !ok {
			return
		}
		older := age
		if age = l.head.Order.Load() - e.Order.Load(); !first && age >= older {
			l.damaged(ref)
			return
		}
		if ref = e.Next.Load(); !visit(e) {
			return
		}
	}
}

// walkAll visits every entry.
func (l *list) walkAll(visit func(arena.Entry)) {
	for _, chain := range [...]*layout.Chain{&l.head.Ordinary, &l.head.Exclusive} {
		l.walk(chain.First.Load(), func(e arena.Entry) bool { visit(e); return true })
	}
}

// beginEdit tells whoever takes the lock from this peer's corpse to rebuild the links.
func (l *list) beginEdit() {
	l.head.Edits.Put(l.head.Edits.Load() | 1)
	killpoint.At("edit/begun")
}

func (l *list) endEdit() {
	l.head.Edits.Put(l.head.Edits.Load() + 1)
	killpoint.At("edit/ended")
}

// link queues e behind every other entry.
func (l *list) link(e arena.Entry) {
	h := l.head
	l.beginEdit()
	order := h.Order.Load() + 1
	h.Order.Put(order)
	e.Order.Put(order)
	killpoint.At("link/ordered")
	e.Queue.Put(l.at)
	killpoint.At("link/joined")
	l.append(e)
	h.Count.Put(h.Count.Load() + 1)
	killpoint.At("link/counted")
	l.endEdit()
}

func (l *list) append(e arena.Entry) {
	chain := l.head.ChainOf(e.Traits.Load())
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

// unlink takes e out of the queue. From then on its owner may reuse it.
func (l *list) unlink(e arena.Entry) {
	h := l.head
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

// purge unlinks the abandoned entries once they are half of the queue, which keeps its cost for each constant.
func (l *list) purge() {
	stale := l.head.Stale.Load()
	if stale == 0 || stale < l.head.Count.Load()/2 {
		return
	}
	l.walkAll(func(e arena.Entry) {
		if e.State.Load()&layout.Waiting == 0 {
			l.unlink(e)
		}
	})
	l.head.Stale.Add(-stale)
	killpoint.At("purge/done")
}

// rebuild makes the links again from the entries, after a peer died while it changed them.
// It changes no entry's Queue or Order, so it can itself be cut short and repeated.
func (l *list) rebuild() {
	h := l.head
	linked, err := arena.Linked(l.mem, l.at)
	l.report(err)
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
	l.mem.Header.Count(layout.EventRebuild)
}
