package specimen

import (
	"reflect"
	"slices"
	"unsafe"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/directory"
	"github.com/waitq/waitq/internal/heap"
	"github.com/waitq/waitq/internal/keys"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/liveness"
	"github.com/waitq/waitq/internal/roll"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/txn"
)

// Part is the structures of one type that are in use.
type Part struct {
	Type reflect.Type
	At   []layout.Offset
}

// Anatomy is what is in use in a segment. Bodies and free memory are left out.
type Anatomy struct {
	Root    []Part // what package layout declares
	Objects []Part // what is in objects, and in their annexes

	mem *shm.Mapping
}

// Survey finds every structure. The segment must be sound.
func (s *Specimen) Survey() *Anatomy {
	a := &Anatomy{mem: s.Mem}
	require.NoError(s.t, txn.View(s.Mem, &s.Mem.Header.Books.Revision, func(t *txn.Tx) {
		*a = Anatomy{mem: s.Mem}
		a.header(t)
		a.books(t)
	}))
	return a
}

func note[T any](parts *[]Part, p *T, m *shm.Mapping) {
	at := layout.Offset(uintptr(unsafe.Pointer(p)) - uintptr(unsafe.Pointer(m.Header)))
	i := slices.IndexFunc(*parts, func(p Part) bool { return p.Type == reflect.TypeFor[T]() })
	if i < 0 {
		i, *parts = len(*parts), append(*parts, Part{Type: reflect.TypeFor[T]()})
	}
	(*parts)[i].At = append((*parts)[i].At, at)
}

func root[T any](a *Anatomy, p *T) { note(&a.Root, p, a.mem) }

func inObject[T any](a *Anatomy, p *T) { note(&a.Objects, p, a.mem) }

func (a *Anatomy) header(t *txn.Tx) {
	h := a.mem.Header
	root(a, h)
	root(a, &h.Books)
	root(a, &h.Required)
	for slot := range h.Seats {
		if h.Seats[slot].Load() == 0 {
			continue
		}
		root(a, &h.Lives[slot])
		card, err := liveness.Card(a.mem, layout.NewPeerID(0, slot))
		t.Fail(err)
		root(a, card)
		if desk, err := heap.DeskOf(a.mem, slot); err == nil && desk != nil {
			if root(a, desk); desk.Log.Domain.Load() != 0 {
				root(a, &desk.Log)
			}
		}
	}
	t.Fail(arena.Blocks(a.mem, func(b *layout.Block) {
		root(a, b)
		for i := range b.Entries {
			if e := &b.Entries[i]; e.Queue.Load()|e.LockOf.Load() != 0 {
				root(a, e)
			}
		}
	}))
	t.Fail(roll.Nodes(a.mem, func(node *layout.Roll) error { root(a, node); return nil }))
}

func (a *Anatomy) books(t *txn.Tx) {
	objects := map[layout.Ref]*directory.Info{}
	directory.WalkAt(t, func(n directory.Node) {
		objects[n.Object.Ref] = n.Object
		if ref := n.Parts[0].At.Ref(); a.mem.Header.Sealed() {
			root(a, txn.At[layout.Record](t, ref))
		} else {
			root(a, txn.At[layout.Name](t, ref))
		}
		root(a, txn.At[layout.Object](t, n.Object.Ref))
		mem, err := n.Object.Memory(a.mem)
		if t.Fail(err); err == nil {
			t.Fail(a.object(shape.Kind(n.Object.Kind), mem))
		}
	})
	heap.Walk(t, func(r heap.Run) { root(a, txn.At[layout.Free](t, r.At.Ref())) })
	directory.WalkUsers(t, func(k txn.Key) { root(a, txn.At[layout.Users](t, k.Ref())) })
	txn.Tree{Root: &a.mem.Header.Books.Annexes}.Walk(t, func(k txn.Key) {
		switch annex := txn.At[layout.Annex](t, k.Ref()); {
		case annex.Parent == 0:
			root(a, txn.At[layout.Record](t, k.Ref()))
		case objects[annex.Parent].Kind == layout.KindLockTable:
			a.claim(t, k.Ref(), objects[annex.Parent])
		default:
			inObject(a, annex)
		}
	})
}

// claim also notes the little of its table that is in use.
func (a *Anatomy) claim(t *txn.Tx, ref layout.Ref, of *directory.Info) {
	table := txn.At[layout.LockTable](t, of.At.Ref())
	k, err := keys.KeyOf(a.mem, table, ref)
	if t.Fail(err); err == nil {
		inObject(a, txn.At[layout.Claim](t, ref))
		inObject(a, k.Shelf)
		inObject(a, &table.Shards[k.Hash.Shard()].Drain)
	}
}

func (a *Anatomy) object(kind shape.Kind, mem []byte) error {
	switch kind {
	case layout.KindQueue, layout.KindKeyLine:
		inObject(a, shm.As[layout.Head](mem))
	case shape.KindMutex:
		inObject(a, shm.As[shape.Mutex](mem))
	case shape.KindRWMutex:
		inObject(a, shm.As[shape.RWMutex](mem))
	case shape.KindCond:
		inObject(a, shm.As[shape.Cond](mem))
	case shape.KindSleepTable:
		inObject(a, shm.As[shape.SleepTable](mem))
	case shape.KindSemaphore:
		inObject(a, shm.As[shape.Semaphore](mem))
	case shape.KindCompletion:
		inObject(a, shm.As[shape.Completion](mem))
	case shape.KindBarrier:
		inObject(a, shm.As[shape.Barrier](mem))
	case shape.KindTimer:
		inObject(a, shm.As[shape.Timer](mem))
	case shape.KindPipe:
		inObject(a, shm.As[shape.PipeHeader](mem))
	case shape.KindListener:
		inObject(a, shm.As[shape.Listener](mem))
	case shape.KindConnection:
		c := shm.As[shape.Connection](mem)
		inObject(a, c)
		for i := range c.Flows {
			inObject(a, &c.Flows[i])
			inObject(a, &c.Flows[i].Tip)
		}
	case shape.KindMailbox:
		return a.mailbox(mem)
	case shape.KindTopic:
		return a.topic(mem)
	}
	return nil
}

func (a *Anatomy) mailbox(mem []byte) error {
	box, err := shape.MailboxIn(mem)
	if err != nil {
		return err
	}
	inObject(a, box.MailboxHeader)
	for i := range box.Capacity {
		inObject(a, box.Slot(i))
		inObject(a, box.Free.Cell(shape.Position(i)*shape.Step))
		inObject(a, box.Queued.Cell(shape.Position(i)*shape.Step))
	}
	return nil
}

func (a *Anatomy) topic(mem []byte) error {
	box, err := shape.TopicIn(mem)
	if err != nil {
		return err
	}
	inObject(a, box.TopicHeader)
	for _, word := range []*layout.Word64[shape.Seq]{&box.End, &box.Cleared, &box.Floor} { // every call depends on these
		inObject(a, word)
	}
	for _, table := range []*shape.Table[shape.Hold]{&box.Claims, &box.Pins} {
		for i := range table.InUse() {
			inObject(a, &table.Records[i])
		}
	}
	for i := range box.Seats.InUse() {
		inObject(a, &box.Seats.Records[i])
	}
	for i := range box.Pages {
		inObject(a, &box.Pages[i])
	}
	for seq := box.Floor.Load(); ; seq++ {
		inObject(a, box.Cell(seq))
		letter, finding := box.Find(seq)
		if finding != shape.Found {
			return nil
		}
		inObject(a, box.Envelope(letter.At))
	}
}
