package txn

import (
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
)

// Key is a node's Tag above the Ref of its line. The zero Key is no node.
type Key uint64

// KeyOf joins a tag and a ref.
func KeyOf(tag uint32, ref layout.Ref) Key { return Key(tag)<<32 | Key(ref) }

// Tag returns the high half.
func (k Key) Tag() uint32 { return uint32(k >> 32) }

// Ref returns the low half.
func (k Key) Ref() layout.Ref { return layout.Ref(k) }

// Tree is a digital search tree. A node may be anywhere along the path that its key spells, so there
// is no balancing, no path is longer than a key, and each change writes four cells at most.
type Tree struct {
	Root *layout.Cell
	Lane layout.Offset // of each node in its line
}

const keyBits, tagBits = 64, 32

func (tr Tree) node(t *Tx, ref layout.Ref) *layout.Node {
	if n := t.Mem.Node(ref, tr.Lane); n != nil && t.OK() {
		return n
	}
	if At[[layout.Line]byte](t, ref); t.OK() { // that has mapped it
		return t.Mem.Node(ref, tr.Lane)
	}
	return &t.nowhere
}

func tooDeep(t *Tx) { t.Fail(fault.Corruptf("a tree of the heap runs in a circle")) }

// find returns the link that leads to k's node, or else the empty one where that belongs.
func (tr Tree) find(t *Tx, k Key) *layout.Cell {
	link := tr.Root
	for path, left := k, keyBits; ; path, left = path<<1, left-1 {
		ref := t.Ref(link)
		if ref == 0 || ref == k.Ref() {
			return link
		}
		if left == 0 {
			tooDeep(t)
		}
		link = &tr.node(t, ref).Links[path>>(keyBits-1)]
	}
}

// Has says whether k is in the tree.
func (tr Tree) Has(t *Tx, k Key) bool {
	return t.Ref(tr.find(t, k)) != 0 && t.Get(&tr.node(t, k.Ref()).Tag) == k.Tag()
}

// Insert adds a node, whose cells have been prepared or were in a tree before.
func (tr Tree) Insert(t *Tx, k Key) {
	link, n := tr.find(t, k), tr.node(t, k.Ref())
	if t.Get(link) != 0 {
		t.Fail(fault.Corruptf("offset %d is in a tree of the heap twice", k.Ref().Offset()))
	}
	if t.OK() {
		t.Set(link, uint32(k.Ref()))
		t.Set(&n.Links[0], 0)
		t.Set(&n.Links[1], 0)
		t.Set(&n.Tag, k.Tag())
	}
}

// Remove takes a node out. Any leaf below it fits its place.
func (tr Tree) Remove(t *Tx, k Key) {
	link, n := tr.find(t, k), tr.node(t, k.Ref())
	if t.Get(link) == 0 {
		t.Fail(fault.Corruptf("offset %d is out of its place in a tree of the heap", k.Ref().Offset()))
	}
	toLeaf, leaf := link, n
	for depth := 0; ; depth++ {
		next := &leaf.Links[0]
		if t.Get(next) == 0 {
			next = &leaf.Links[1]
		}
		if t.Get(next) == 0 {
			break
		}
		if depth == keyBits {
			tooDeep(t)
		}
		toLeaf, leaf = next, tr.node(t, t.Ref(next))
	}
	if !t.OK() {
		return
	}
	heir := t.Get(toLeaf)
	if t.Set(toLeaf, 0); leaf != n {
		t.Set(&leaf.Links[0], t.Get(&n.Links[0]))
		t.Set(&leaf.Links[1], t.Get(&n.Links[1]))
		t.Set(link, heir)
	}
}

// Ceiling returns the least key from k on, or zero.
func (tr Tree) Ceiling(t *Tx, k Key) Key { return tr.nearest(t, t.Ref(tr.Root), 0, k, 0) }

// Floor returns the greatest key up to k, or zero.
func (tr Tree) Floor(t *Tx, k Key) Key { return tr.nearest(t, t.Ref(tr.Root), 0, k, ^Key(0)) }

// First returns the least key with a tag, or zero.
func (tr Tree) First(t *Tx, tag uint32) Key {
	if k := tr.Ceiling(t, KeyOf(tag, 0)); k.Tag() == tag {
		return k
	}
	return 0
}

// nearest is Ceiling below a node at some depth, in the order of keys that are xor-ed with
// flip. The answer is on k's path, or on the near edge of the last subtree that k passes by.
func (tr Tree) nearest(t *Tx, ref layout.Ref, depth int, k, flip Key) (best Key) {
	near, far := flip&1, ^flip&1
	visit := func(ref layout.Ref, depth int) *layout.Node {
		if depth > keyBits {
			tooDeep(t)
		}
		n := tr.node(t, ref)
		if own := KeyOf(t.Get(&n.Tag), ref); own^flip >= k^flip && (best == 0 || own^flip < best^flip) {
			best = own
		}
		return n
	}
	var beyond layout.Ref
	for ; ref != 0; depth++ {
		n, side := visit(ref, depth), k<<depth>>(keyBits-1)
		if other := t.Ref(&n.Links[far]); side == near && other != 0 {
			beyond = other
		}
		ref = t.Ref(&n.Links[side])
	}
	for depth = 0; beyond != 0; depth++ {
		n := visit(beyond, depth)
		if beyond = t.Ref(&n.Links[near]); beyond == 0 {
			beyond = t.Ref(&n.Links[far])
		}
	}
	if !t.OK() {
		return 0
	}
	return best
}

// Trail is what the path of a tag shows.
type Trail struct {
	End   *layout.Cell // the empty link at which it ends, or nil if it goes on below the tag's last bit
	Last  *layout.Cell // the link before that, if it leads to a leaf that has the tag
	Found int          // how many nodes have the tag
}

// Follow serves the commonest changes in one quick pass: setting End to a prepared node adds
// that, and clearing Last removes the leaf. It must come before the transaction's first change.
func (tr Tree) Follow(t *Tx, tag uint32) (trail Trail) {
	link, m := tr.Root, t.Mem
	var n *layout.Node
	for depth := range tagBits {
		ref := layout.Ref(link.Load())
		if ref == 0 {
			if trail.Last != nil && uint32(n.Links[0].Load()|n.Links[1].Load()) != 0 {
				trail.Last = nil
			}
			trail.End = link
			return trail
		}
		if n = m.Node(ref, tr.Lane); n == nil {
			break
		}
		if trail.Last = nil; uint32(n.Tag.Load()) == tag {
			trail.Last = link
			trail.Found++
		}
		link = &n.Links[tag<<depth>>(tagBits-1)]
	}
	return Trail{}
}

// Each visits the nodes that have a tag, until visit returns false. That must not change the tree.
func (tr Tree) Each(t *Tx, tag uint32, visit func(layout.Ref) bool) {
	ref := t.Ref(tr.Root)
	for depth := 0; depth < tagBits && ref != 0; depth++ {
		n := tr.node(t, ref)
		if t.Get(&n.Tag) == tag && t.OK() && !visit(ref) {
			return
		}
		ref = t.Ref(&n.Links[tag<<depth>>(tagBits-1)])
	}
	for k := KeyOf(tag, 0); ref != 0; k++ {
		if k = tr.nearest(t, ref, tagBits, k, 0); k == 0 || k.Tag() != tag || !visit(k.Ref()) || k+1 == 0 {
			return
		}
	}
}

// Walk visits every node, in no useful order, and verifies that a search would find it.
func (tr Tree) Walk(t *Tx, visit func(Key)) { tr.walk(t, t.Ref(tr.Root), 0, 0, visit) }

func (tr Tree) walk(t *Tx, ref layout.Ref, depth int, path Key, visit func(Key)) {
	if ref == 0 {
		return
	}
	n := tr.node(t, ref)
	k := KeyOf(t.Get(&n.Tag), ref)
	if depth > keyBits || k>>(keyBits-depth) != path {
		t.Fail(fault.Corruptf("offset %d is out of its place in a tree of the heap", ref.Offset()))
	}
	if t.OK() {
		visit(k)
		tr.walk(t, t.Ref(&n.Links[0]), depth+1, path<<1, visit)
		tr.walk(t, t.Ref(&n.Links[1]), depth+1, path<<1|1, visit)
	}
}
