package directory

import (
	"hash/crc32"

	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
)

// This file reads the first directory, which earlier releases share. Its links have no room for stamps, so nothing is ever
// taken out of it. Once the segment is sealed, its nodes become records and are freed, each after its children. No link
// changes for that: a cursor names the next to go, and a search takes whatever comes before the cursor for absent.

// maxDepth is far beyond what a hash of 64 bits gives, and ends a search that damage has bent into a circle.
const maxDepth = 256

var errCircle = fault.Corruptf("the directory runs in a circle")

// hash is FNV-1a with its high bits mixed down. It is part of the format.
func hash(name string) uint64 {
	h := uint64(14695981039346656037)
	for i := range len(name) {
		h = (h ^ uint64(name[i])) * 1099511628211
	}
	h = (h ^ h>>32) * 0x9e3779b97f4a7c15
	return h ^ h>>32
}

// trail is the choices that lead to a name: first a root, and then a child at each level.
type trail struct{ choice, rest uint64 }

func trailOf(name string) trail {
	h := hash(name)
	return trail{h % layout.NameRoots, h / layout.NameRoots}
}

func (t trail) next() trail { return trail{t.rest % 4, t.rest / 4} }

// frontier is where a descent stands beside the cursor. The zero value has passed it, and finds every link sound.
type frontier struct {
	cursor layout.Ref
	trail  trail
}

func frontierAt(m *shm.Mapping, cursor layout.Ref) (f frontier, err error) {
	if f.cursor = cursor; cursor == layout.AllImported {
		f.trail.choice = layout.NameRoots
	} else if cursor != 0 {
		_, text, err := readName(m, cursor)
		f.trail = trailOf(string(text))
		return f, err
	}
	return f, nil
}

// follow returns what one of a level's links leads to, unless that is gone, and the frontier below it.
func (f frontier) follow(links []layout.Word32[layout.Ref], choice uint64) (layout.Ref, frontier) {
	switch ref := links[choice].Load(); {
	case f.cursor == 0 || choice > f.trail.choice:
		return ref, frontier{}
	case choice < f.trail.choice:
		return 0, f
	case ref == f.cursor:
		return ref, frontier{ref, trail{choice: 4}}
	default:
		return ref, frontier{f.cursor, f.trail.next()}
	}
}

// search returns a name's node or, if it has none, the link where that belongs.
func search(m *shm.Mapping, name string, cursor layout.Ref) (*layout.Name, *layout.Word32[layout.Ref], error) {
	f, err := frontierAt(m, cursor)
	if err != nil {
		return nil, nil, err
	}
	links, t := m.Header.Names[:], trailOf(name)
	for range maxDepth {
		var ref layout.Ref
		if ref, f = f.follow(links, t.choice); ref == 0 {
			return nil, &links[t.choice], nil
		}
		node, text, err := readName(m, ref)
		if err != nil || string(text) == name {
			return node, nil, err
		}
		links, t = node.Children[:], t.next()
	}
	return nil, nil, errCircle
}

func readName(m *shm.Mapping, ref layout.Ref) (*layout.Name, []byte, error) {
	node, err := shm.At[layout.Name](m, ref)
	if err != nil {
		return nil, nil, err
	}
	length := node.Length
	text, err := m.Bytes(ref.Offset()+shm.SizeOf[layout.Name](), layout.Offset(min(length, layout.MaxName)))
	if err != nil || length > layout.MaxName || crc32.ChecksumIEEE(text) != node.Sum {
		return nil, nil, damaged(err, "the name at offset %d is damaged", ref.Offset())
	}
	return node, text, nil
}

func nodeSize(name string) layout.Offset {
	return (shm.SizeOf[layout.Name]() + layout.Offset(len(name))).RoundUp(layout.Line)
}

// Import is a node of the first directory, and the cursor that comes after it.
type Import struct {
	Name   string
	Object layout.Ref // zero if none was finished
	Node   shm.Extent
	Next   layout.Ref
}

// ImportAt describes the node at a cursor. The zero cursor has no node, but has a next.
func ImportAt(m *shm.Mapping, cursor layout.Ref) (i Import, err error) {
	if cursor == 0 {
		i.Next, err = firstLeaf(m, m.Header.Names[:], layout.AllImported)
		return i, err
	}
	node, text, err := readName(m, cursor)
	if err != nil {
		return i, err
	}
	i.Name, i.Object = string(text), node.Object.Load()
	i.Node = shm.Extent{At: cursor.Offset(), Size: nodeSize(i.Name)}
	links, t, parent := m.Header.Names[:], trailOf(i.Name), layout.AllImported
	for range maxDepth {
		ref := links[t.choice].Load()
		if ref == cursor {
			i.Next, err = firstLeaf(m, links[t.choice+1:], parent)
			return i, err
		}
		if node, _, err = readName(m, ref); err != nil {
			return i, err
		}
		links, t, parent = node.Children[:], t.next(), ref
	}
	return i, errCircle
}

// firstLeaf returns the first node below some links that has no children, or else their owner.
func firstLeaf(m *shm.Mapping, links []layout.Word32[layout.Ref], owner layout.Ref) (layout.Ref, error) {
	for depth := 0; len(links) > 0; {
		ref := links[0].Load()
		if links = links[1:]; ref == 0 {
			continue
		}
		node, _, err := readName(m, ref)
		if err != nil {
			return 0, err
		}
		if depth++; depth > maxDepth {
			return 0, errCircle
		}
		links, owner = node.Children[:], ref
	}
	return owner, nil
}

// WalkFirst visits every name from a cursor on, in no useful order, and verifies that a search would find it.
func WalkFirst(m *shm.Mapping, cursor layout.Ref, visit func(Node)) error {
	type place struct {
		ref layout.Ref
		frontier
	}
	var pending []place
	follow := func(f frontier, links []layout.Word32[layout.Ref]) {
		for i := range links {
			if ref, below := f.follow(links, uint64(i)); ref != 0 {
				pending = append(pending, place{ref, below})
			}
		}
	}
	top, err := frontierAt(m, cursor)
	if err != nil {
		return err
	}
	seen := map[layout.Ref]bool{}
	for follow(top, m.Header.Names[:]); len(pending) > 0; {
		p := pending[len(pending)-1]
		pending = pending[:len(pending)-1]
		node, text, err := readName(m, p.ref)
		if err != nil {
			return err
		}
		name := string(text)
		if found, _, err := search(m, name, cursor); err != nil || found != node || seen[p.ref] {
			return damaged(err, "the name %q is out of its place in the directory", name)
		}
		seen[p.ref] = true
		n, err := describe(m, p.ref, node, name)
		if err != nil {
			return err
		}
		visit(n)
		follow(p.frontier, node.Children[:])
	}
	return nil
}

func describe(m *shm.Mapping, ref layout.Ref, node *layout.Name, name string) (Node, error) {
	n := Node{Name: name, Parts: []shm.Extent{{At: ref.Offset(), Size: nodeSize(name)}}}
	if finished := node.Object.Load(); finished != 0 {
		o, err := ReadInfo(m, finished, name)
		n.Object, n.Parts = &o, append(n.Parts, o.Extent())
		return n, err
	}
	if draft := node.Draft.Load(); draft != 0 {
		d, err := shm.At[layout.Object](m, draft)
		if err != nil {
			return n, err
		}
		n.Parts = append(n.Parts, shm.Extent{At: draft.Offset(), Size: layout.Offset(d.Lines) * layout.Line})
	}
	return n, nil
}
