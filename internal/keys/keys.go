// Package keys is the shared structure of a lock table: who has a stake in which key. Each peer has a
// claim of its own on a key, so a death leaves nothing to repair. Claims are found by hash, and compared whole.
package keys

import (
	"encoding/binary"
	"math/bits"
	"math/rand/v2"
	"unsafe"

	"github.com/waitq/waitq/internal/directory"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/txn"
)

// Hash is a key's hash, which is part of the format.
type Hash uint64

// HashOf takes eight bytes at a time, since keys are often paths.
func HashOf(key string) Hash {
	mix := func(v uint64) uint64 {
		high, low := bits.Mul64(v, 0x9e3779b97f4a7c15)
		return high ^ low
	}
	h, text := mix(uint64(len(key))+1), unsafe.Slice(unsafe.StringData(key), len(key))
	for ; len(text) >= 8; text = text[8:] {
		h = mix(h ^ binary.LittleEndian.Uint64(text))
	}
	var rest uint64
	for i, b := range text {
		rest |= uint64(b) << (8 * i)
	}
	return Hash(mix(mix(h ^ rest)))
}

// Shard returns the index of the key's shard.
func (h Hash) Shard() int { return int(h % layout.Shards) }

func (h Hash) tag() uint32 { return uint32(h >> 32) }

// Init makes a table of private zeros. A late writer may find its memory in another use, so no word that is swapped
// starts at zero. And claims pass between shelves, which must therefore not give the same stamps.
func Init(table *layout.LockTable) {
	var t txn.Tx
	for place := range Hash(trees) {
		k := at(table, place)
		k.Shelf.Revision.Put(layout.Revision(rand.Uint64()) &^ layout.Author)
		t.Prepare(k.tree().Root, 0)
	}
}

const trees = layout.Shards * layout.Shelves * layout.ShelfRoots

// Key is a key of one table. Go keeps no more than its four words in registers.
type Key struct {
	Shelf *layout.Shelf
	Text  string
	Hash  Hash
}

// In returns a table's key.
func In(table *layout.LockTable, text string) Key {
	h := HashOf(text)
	return Key{at(table, h).Shelf, text, h}
}

func at(table *layout.LockTable, h Hash) Key {
	return Key{Shelf: &table.Shards[h.Shard()].Shelves[uint32(h)/layout.Shards%layout.Shelves], Hash: h}
}

func (k Key) tree() txn.Tree {
	root := &k.Shelf.Roots[uint32(k.Hash)/(layout.Shards*layout.Shelves)%layout.ShelfRoots]
	return txn.Tree{Root: root, Lane: layout.Offset(unsafe.Sizeof(layout.Annex{}))}
}

// Claim is what a transaction has read of a claim.
type Claim struct {
	Ref   layout.Ref
	Peer  layout.PeerID
	Stake layout.Stake
}

// Excludes says whether one stake keeps a peer from adding another.
func Excludes(held, want layout.Stake) bool {
	return want != layout.Wanting && held&layout.Writing != 0 || want == layout.Writing && held&layout.Readers != 0
}

// Each visits the claims on the key, until visit returns false.
func (k Key) Each(t *txn.Tx, visit func(Claim) bool) {
	k.tree().Each(t, k.Hash.tag(), func(ref layout.Ref) bool {
		c := txn.At[layout.Claim](t, ref)
		if int(c.Length) != len(k.Text) || string(txn.Text[layout.Claim](t, ref, len(k.Text))) != k.Text {
			return true
		}
		return visit(Claim{ref, c.Peer, layout.Stake(t.Get(&c.Stake))})
	})
}

const claimSize = layout.Offset(unsafe.Sizeof(layout.Claim{}))

// Size returns how many bytes a claim on the key needs.
func (k Key) Size() int { return int((claimSize + layout.Offset(len(k.Text))).RoundUp(layout.Line)) }

// Blank is the memory of a claim.
type Blank = []byte

// Add makes a claim of an annex that is in no tree, and is the caller's alone.
func (k Key) Add(t *txn.Tx, claim Claim, blank Blank) {
	k.fill(t, claim, blank)
	k.tree().Insert(t, txn.KeyOf(k.Hash.tag(), claim.Ref))
}

func (k Key) fill(t *txn.Tx, claim Claim, blank Blank) {
	c := shm.As[layout.Claim](blank)
	t.PrepareNode(&c.Place, k.Hash.tag())
	t.Prepare(&c.Stake, uint32(claim.Stake))
	c.Peer, c.Length = claim.Peer, uint32(len(k.Text))
	copy(blank[claimSize:], k.Text)
}

// AddFirst is Add as a transaction's first step, if it is quick to see that the key has no claim.
func (k Key) AddFirst(t *txn.Tx, claim Claim, blank Blank) bool {
	trail := k.tree().Follow(t, k.Hash.tag())
	if trail.End == nil || trail.Found != 0 {
		return false
	}
	k.fill(t, claim, blank)
	t.Set(trail.End, uint32(claim.Ref))
	return true
}

// RemoveOnly is the opposite, if it is quick to see that the key's only claim is a peer's, with just some stake. It returns that.
func (k Key) RemoveOnly(t *txn.Tx, peer layout.PeerID, stake layout.Stake) (layout.Ref, Blank) {
	trail := k.tree().Follow(t, k.Hash.tag())
	if trail.Last == nil || trail.Found != 1 {
		return 0, nil
	}
	ref := t.Ref(trail.Last)
	blank := BlankAt(t, ref)
	if blank == nil {
		return 0, nil
	}
	c, text := shm.As[layout.Claim](blank), blank[claimSize:]
	if c.Peer != peer || layout.Stake(c.Stake.Load()) != stake || string(text[:min(int(c.Length), len(text))]) != k.Text {
		return 0, nil
	}
	t.Set(trail.Last, 0)
	return ref, blank
}

// BlankAt returns all the memory of a claim, or nil after a failure.
func BlankAt(t *txn.Tx, ref layout.Ref) Blank {
	size := layout.Offset(txn.At[layout.Annex](t, ref).Lines) * layout.Line
	if !t.OK() {
		return nil
	}
	if size < claimSize || size > 2*(claimSize+layout.MaxKey) {
		t.Fail(damaged(ref))
		return nil
	}
	blank, err := t.Mem.Bytes(ref.Offset(), size)
	t.Fail(err)
	return blank
}

func damaged(ref layout.Ref) error {
	return fault.Corruptf("the claim on a key at offset %d is damaged", ref.Offset())
}

// Change gives a claim another stake. Without any, it leaves its tree.
func (k Key) Change(t *txn.Tx, ref layout.Ref, stake layout.Stake) {
	if stake == 0 {
		k.tree().Remove(t, txn.KeyOf(k.Hash.tag(), ref))
	} else {
		t.Set(&txn.At[layout.Claim](t, ref).Stake, uint32(stake))
	}
}

// KeyOf returns the key that an annex was last a claim on. That is nonsense if it never was, or if its peer died while it wrote it.
func KeyOf(m *shm.Mapping, table *layout.LockTable, ref layout.Ref) (Key, error) {
	c, err := shm.At[layout.Claim](m, ref)
	if err != nil {
		return Key{}, err
	}
	mem, err := m.Bytes(ref.Offset(), claimSize+layout.Offset(min(c.Length, layout.MaxKey)))
	if err != nil {
		return Key{}, err
	}
	return In(table, string(mem[claimSize:])), nil
}

// LineName returns the name of the hidden object in which a key's waiters queue.
func LineName(table layout.Ref, key string) string {
	return string(binary.LittleEndian.AppendUint32(nil, uint32(table))) + key
}

// LineOf is the opposite of LineName.
func LineOf(name string) (table layout.Ref, key string) {
	if len(name) < 4 {
		return 0, ""
	}
	return layout.Ref(binary.LittleEndian.Uint32([]byte(name[:4]))), name[4:]
}

// Walk visits every claim of a table with its key, one tree at a time, and verifies that a search would find it.
// It passes over a tree that changes whenever it is read.
func Walk(m *shm.Mapping, o directory.Info, visit func(key string, c Claim)) error {
	const attempts = 16
	mem, err := o.Memory(m)
	if err != nil {
		return err
	}
	type keyed struct {
		key string
		Claim
	}
	table, t := shm.As[layout.LockTable](mem), txn.Tx{Mem: m}
	var found []keyed
	for place := range Hash(trees) {
		shelf, tree := at(table, place).Shelf, at(table, place).tree()
		read := func(t *txn.Tx) {
			found = found[:0]
			tree.Walk(t, func(node txn.Key) {
				c := txn.At[layout.Claim](t, node.Ref())
				k := In(table, string(txn.Text[layout.Claim](t, node.Ref(), int(min(c.Length, layout.MaxKey)))))
				stake := layout.Stake(t.Get(&c.Stake))
				if k.Hash.tag() != node.Tag() || k.tree() != tree || k.Size() > int(c.Lines)*layout.Line || c.Parent != o.Ref ||
					stake == 0 || stake&layout.Writing != 0 && stake&layout.Readers != 0 {
					t.Fail(damaged(node.Ref()))
				}
				found = append(found, keyed{k.Text, Claim{node.Ref(), c.Peer, stake}})
			})
		}
		for range attempts {
			if !t.Glance(&shelf.Revision, read) {
				continue
			}
			if t.Err() != nil {
				return t.Err()
			}
			for _, f := range found {
				visit(f.key, f.Claim)
			}
			break
		}
	}
	return nil
}

// Check verifies a table's trees, and that no key has a live writer beside another live holder.
func Check(m *shm.Mapping, o directory.Info) (damage error) {
	holders := map[string]Claim{}
	err := Walk(m, o, func(key string, c Claim) {
		if c.Stake&^layout.Wanting == 0 || !m.Header.Alive(c.Peer) {
			return
		}
		if other, shared := holders[key]; shared && (other.Stake|c.Stake)&layout.Writing != 0 {
			damage = fault.Corruptf("peers %d and %d both hold the key %.255q", other.Peer, c.Peer, key)
		}
		holders[key] = c
	})
	if err != nil {
		return err
	}
	return damage
}
