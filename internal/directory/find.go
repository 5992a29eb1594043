// Package directory maps names to objects in a segment. It takes no lock: each
// change is one compare-and-swap that publishes something already whole.
package directory

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io/fs"

	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
)

// maxDepth is far beyond what a hash of 64 bits gives, and ends a search that damage has bent into a circle.
const maxDepth = 256

// Spec is what an object must be for a peer to use it.
type Spec struct {
	Kind, Name string
	Size       int
	Layout     uint64
}

func (s Spec) checksum() uint32 {
	b := binary.LittleEndian.AppendUint64(nil, uint64(s.Size))
	b = binary.LittleEndian.AppendUint64(b, s.Layout)
	return crc32.ChecksumIEEE(append(append(b, s.Kind...), s.Name...))
}

// prefix returns the distance from an object's descriptor to its memory.
func prefix(kindLength int) layout.Offset {
	return (shm.SizeOf[layout.Object]() + layout.Offset(kindLength)).RoundUp(layout.Line)
}

// Info describes a finished object. Unlike the object, it takes no addresses to speak of.
type Info struct {
	Spec
	At layout.Offset // of its memory
}

// Memory maps the object's memory.
func (i Info) Memory(m *shm.Mapping) ([]byte, error) { return m.Body(i.At, layout.Offset(i.Size)) }

// Object is a finished object, and its memory.
type Object struct {
	Info
	Mem []byte
}

// Find returns the object with a name, or fs.ErrNotExist.
func Find(m *shm.Mapping, name string) (Object, error) {
	node, _, err := search(m, name)
	if err != nil {
		return Object{}, err
	}
	if node == nil || node.Object.Load() == 0 {
		return Object{}, fs.ErrNotExist
	}
	return openObject(m, node.Object.Load(), name)
}

// hash is FNV-1a with its high bits mixed down. It is part of the format.
func hash(name string) uint64 {
	h := uint64(14695981039346656037)
	for i := range len(name) {
		h = (h ^ uint64(name[i])) * 1099511628211
	}
	h = (h ^ h>>32) * 0x9e3779b97f4a7c15
	return h ^ h>>32
}

// search returns a name's node or, if it has none, the empty link where that belongs.
func search(m *shm.Mapping, name string) (*layout.Name, *layout.Word32[layout.Ref], error) {
	h := hash(name)
	link := &m.Header.Names[h%layout.NameRoots]
	h /= layout.NameRoots
	for range maxDepth {
		ref := link.Load()
		if ref == 0 {
			return nil, link, nil
		}
		node, text, err := readName(m, ref)
		if err != nil || string(text) == name {
			return node, nil, err
		}
		link = &node.Children[h%4]
		h /= 4
	}
	return nil, nil, fault.Corruptf("the directory runs in a circle")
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

// damaged returns an ErrCorrupt, unless the cause, which may be nil, is only a lack of addresses.
func damaged(cause error, format string, args ...any) error {
	if errors.Is(cause, fault.ErrNoSpace) {
		return cause
	}
	return fault.Corruptf(format, args...)
}

func readInfo(m *shm.Mapping, ref layout.Ref, name string) (Info, error) {
	d, err := shm.At[layout.Object](m, ref)
	if err != nil {
		return Info{}, err
	}
	kind, err := m.Bytes(ref.Offset()+shm.SizeOf[layout.Object](), layout.Offset(min(d.KindLength, layout.MaxName)))
	spec := Spec{Kind: string(kind), Name: name, Size: int(d.Size), Layout: d.Layout}
	if err != nil || spec.checksum() != d.Sum {
		return Info{}, damaged(err, "the descriptor of object %q is damaged", name)
	}
	at := ref.Offset() + prefix(len(kind))
	return Info{spec, at}, m.Contains(shm.Extent{At: at, Size: layout.Offset(spec.Size)})
}

func openObject(m *shm.Mapping, ref layout.Ref, name string) (o Object, err error) {
	if o.Info, err = readInfo(m, ref, name); err == nil {
		o.Mem, err = o.Memory(m)
	}
	return o, err
}

// Node is one name in the directory.
type Node struct {
	Name   string
	Object *Info // nil until one is finished
	// Parts are the allocations that the node, and its object or draft, take up.
	Parts []shm.Extent
}

// Walk visits every name, in no useful order, and verifies that a search would find it. It maps no object's memory.
func Walk(m *shm.Mapping, visit func(Node)) error {
	var pending []layout.Ref
	follow := func(links []layout.Word32[layout.Ref]) {
		for i := range links {
			if ref := links[i].Load(); ref != 0 {
				pending = append(pending, ref)
			}
		}
	}
	seen := map[layout.Ref]bool{}
	for follow(m.Header.Names[:]); len(pending) > 0; {
		ref := pending[len(pending)-1]
		pending = pending[:len(pending)-1]
		node, text, err := readName(m, ref)
		if err != nil {
			return err
		}
		if found, _, err := search(m, string(text)); err != nil || found != node || seen[ref] {
			return damaged(err, "the name %q is out of its place in the directory", text)
		}
		seen[ref] = true
		n, err := describe(m, ref, node, string(text))
		if err != nil {
			return err
		}
		visit(n)
		follow(node.Children[:])
	}
	return nil
}

func describe(m *shm.Mapping, ref layout.Ref, node *layout.Name, name string) (Node, error) {
	n := Node{Name: name, Parts: []shm.Extent{{At: ref.Offset(), Size: nodeSize(name)}}}
	if finished := node.Object.Load(); finished != 0 {
		o, err := readInfo(m, finished, name)
		n.Object = &o
		n.Parts = append(n.Parts, shm.Extent{At: finished.Offset(), Size: o.At + layout.Offset(o.Size) - finished.Offset()})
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

func nodeSize(name string) layout.Offset {
	return (shm.SizeOf[layout.Name]() + layout.Offset(len(name))).RoundUp(layout.Line)
}
