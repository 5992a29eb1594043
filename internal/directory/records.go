package directory

import (
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/txn"
)

// This file is the directory of a sealed segment, and the searches that cover both.

// Place is where a name leads. The zero Place is nowhere.
type Place struct {
	Object layout.Ref
	Class  layout.Class
	Record txn.Key // zero while it is in the first directory
	Tree   txn.Tree
}

// TagOf returns the Tag of a name's record.
func TagOf(name string) uint32 { return uint32(hash(name) >> 32) }

func treeOf(t *txn.Tx, h uint64, class layout.Class) txn.Tree {
	books := &t.Mem.Header.Books
	if class == layout.Lasting {
		return txn.Tree{Root: &books.Lasting[h%layout.LastingRoots]}
	}
	return txn.Tree{Root: &books.Temporaries[h%layout.TemporaryRoots]}
}

// Search returns the place of a user's name, or of a hidden one. A record hides the same name in the
// first directory, which a creator that began before the sealing may have added since.
func Search(t *txn.Tx, name string, hidden bool) (p Place) {
	if t.Mem.Header.Sealed() {
		p = SearchRecords(t, name, hidden)
	}
	if p.Object == 0 && !hidden {
		p.Object = SearchFirst(t, name)
	}
	return p
}

// ImportCursor returns Books.Import, which moves only once the segment is sealed. Were a lost
// seal believed, a creator would add to what no search reads, and a sealer would blame other peers.
func ImportCursor(t *txn.Tx) layout.Ref {
	cursor := t.Ref(&t.Mem.Header.Books.Import)
	if cursor != 0 && !t.Mem.Header.Sealed() {
		t.Fail(fault.Corruptf("its names have become records, and it is not sealed"))
	}
	return cursor
}

// SearchFirst returns the object that has a name in what is left of the first directory, or zero.
func SearchFirst(t *txn.Tx, name string) layout.Ref {
	cursor := ImportCursor(t)
	if cursor == layout.AllImported {
		return 0
	}
	node, _, err := search(t.Mem, name, cursor)
	if t.Fail(err); err != nil || node == nil {
		return 0
	}
	return node.Object.Load()
}

// SearchRecords is [Search] without the first directory.
func SearchRecords(t *txn.Tx, name string, hidden bool) (p Place) {
	h := hash(name)
	for _, class := range [...]layout.Class{layout.Lasting, layout.Temporary} {
		tree, tag := treeOf(t, h, class), uint32(h>>32)
		tree.Each(t, tag, func(ref layout.Ref) bool {
			r := txn.At[layout.Record](t, ref)
			text := txn.Text[layout.Record](t, ref, int(r.Length))
			if string(text) == name && hidden == (r.Class == layout.Hidden) {
				p = Place{r.Object, r.Class, txn.KeyOf(tag, ref), tree}
			} else if TagOf(string(text)) != tag {
				t.Fail(fault.Corruptf("the name at offset %d is damaged", ref.Offset()))
			}
			return p.Object == 0
		})
		if p.Object != 0 {
			break
		}
	}
	return p
}

// Describe reads the descriptor of the object that a name has led to.
func (p Place) Describe(t *txn.Tx, name string) Info {
	if !t.OK() {
		return Info{}
	}
	info, err := ReadInfo(t.Mem, p.Object, name)
	info.Class = p.Class
	t.Fail(err)
	return info
}

// RecordSize returns the size of a name's record. It is no more than that of its node in the first directory.
func RecordSize(name string) layout.Offset {
	return (shm.SizeOf[layout.Record]() + layout.Offset(len(name))).RoundUp(layout.Line)
}

// AddRecord names an object, with memory that is the caller's alone.
func AddRecord(t *txn.Tx, ref layout.Ref, name string, object layout.Ref, class layout.Class) {
	r, h := txn.At[layout.Record](t, ref), hash(name)
	t.PrepareNode(&r.Node, uint32(h>>32))
	r.Lines, r.Parent, r.Object, r.Length, r.Class = uint32(RecordSize(name)/layout.Line), 0, object, uint16(len(name)), class
	copy(txn.Text[layout.Record](t, ref, len(name)), name)
	treeOf(t, h, class).Insert(t, txn.KeyOf(uint32(h>>32), ref))
}

// ReadRecord describes a record, which may have been deleted.
func ReadRecord(t *txn.Tx, ref layout.Ref) Node {
	r := txn.At[layout.Record](t, ref)
	name := string(txn.Text[layout.Record](t, ref, int(r.Length)))
	info := Place{Object: r.Object, Class: r.Class}.Describe(t, name)
	return Node{name, &info, []shm.Extent{{At: ref.Offset(), Size: RecordSize(name)}, info.Extent()}}
}

// readNamed is ReadRecord for one that was found in a tree, and verifies that a search would find it.
func readNamed(t *txn.Tx, k txn.Key) Node {
	n := ReadRecord(t, k.Ref())
	if SearchRecords(t, n.Name, n.Object.Class == layout.Hidden).Record != k {
		t.Fail(fault.Corruptf("the name %.255q is out of its place in the directory", n.Name))
	}
	return n
}

func allRoots(books *layout.Books) (trees []txn.Tree) {
	for _, roots := range [][]layout.Cell{books.Lasting[:], books.Temporaries[:]} {
		for i := range roots {
			trees = append(trees, txn.Tree{Root: &roots[i]})
		}
	}
	return trees
}

// WalkAt visits every name of both directories as they are at one moment, hidden ones too.
func WalkAt(t *txn.Tx, visit func(Node)) {
	books := &t.Mem.Header.Books
	t.Fail(WalkFirst(t.Mem, t.Ref(&books.Import), visit))
	for _, tree := range allRoots(books) {
		tree.Walk(t, func(k txn.Key) {
			if n := readNamed(t, k); t.OK() {
				visit(n)
			}
		})
	}
}

// Objects returns the finished objects, hidden ones too, in no useful order. It takes one small step at a
// time, so it ends however busy the segment is, and misses no object that lasts throughout. It maps no object's memory.
func Objects(m *shm.Mapping) ([]Info, error) {
	books := &m.Header.Books
	cursor := func() (at layout.Ref) {
		_ = txn.View(m, &books.Revision, func(t *txn.Tx) { at = t.Ref(&books.Import) }) // the walk meets the same damage
		return at
	}
	for {
		before := cursor()
		var first []Info
		var err error
		strayed := shm.Guard(func() {
			err = WalkFirst(m, before, func(n Node) {
				if n.Object != nil {
					first = append(first, *n.Object)
				}
			})
		})
		if cursor() != before {
			continue
		}
		if strayed {
			err = fault.Corruptf("the first directory leads into a hole")
		}
		if err != nil || !m.Header.Sealed() {
			return first, err
		}
		return withRecords(m, first)
	}
}

// withRecords returns the objects that have records, and those of first that these do not hide.
func withRecords(m *shm.Mapping, first []Info) (all []Info, err error) {
	books := &m.Header.Books
	type identity struct {
		name   string
		hidden bool
	}
	seen := map[identity]bool{} // a name that is deleted and made again may come twice
	add := func(o Info) {
		if id := (identity{o.Name, o.Class == layout.Hidden}); !seen[id] {
			seen[id], all = true, append(all, o)
		}
	}
	for _, tree := range allRoots(books) {
		for from := txn.Key(1); from != 0 && err == nil; {
			var k txn.Key
			var n Node
			err = txn.View(m, &books.Revision, func(t *txn.Tx) {
				if k = tree.Ceiling(t, from); k != 0 {
					n = readNamed(t, k)
				}
			})
			if from = 0; err == nil && k != 0 {
				add(*n.Object)
				from = k + 1
			}
		}
	}
	for _, o := range first {
		add(o)
	}
	return all, err
}

// Find returns the object with a user's name, for one who needs no opening to keep it there. It gives the zero Info if there is none.
func Find(m *shm.Mapping, name string) (info Info, err error) {
	err = txn.View(m, &m.Header.Books.Revision, func(t *txn.Tx) {
		info = Info{}
		if p := Search(t, name, false); p.Object != 0 {
			info = p.Describe(t, name)
		}
	})
	return info, err
}
