package directory

import (
	"hash/crc32"
	"slices"
	"sync"
	"time"

	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
)

const (
	// Patience is how long a creator may show no progress before a rival builds its own object.
	Patience = 40 * time.Millisecond
	// piece is how much a creator writes between two signs of progress.
	piece = 64 << 10
)

// Creator adds objects to the first directory, on behalf of one peer.
type Creator struct {
	mem  *shm.Mapping
	self layout.PeerID

	mu    sync.Mutex
	spare map[layout.Offset][]layout.Ref // nodes that lost a race, by size
}

// NewCreator returns the Creator of peer self.
func NewCreator(m *shm.Mapping, self layout.PeerID) *Creator {
	return &Creator{mem: m, self: self, spare: map[layout.Offset][]layout.Ref{}}
}

// Create adds an object to the first directory, unless a rival does. Its memory starts as content, and then zeros.
//
// Racing peers let one of them copy its content in, so that the race
// costs no space. Only the last compare-and-swap decides who won.
func (c *Creator) Create(spec Spec, content []byte) error {
	node, err := c.node(spec.Name)
	if err != nil {
		return err
	}
	if c.claim(node) {
		err = c.build(node, spec, content)
		node.Creator.CompareAndSwap(c.self, 0)
	}
	if node.Object.Load() != 0 {
		return nil
	}
	return err
}

// RefuseEarly spares its caller the private memory for the content of an object that cannot fit.
func (c *Creator) RefuseEarly(spec Spec) error {
	size := layout.Offset(spec.Size)
	err := c.mem.Fits(size + shm.Headroom)
	// A rival may just have taken this very object's share, and would have named it first.
	if err != nil && (size >= c.mem.MaxSize() || !c.begun(spec.Name)) {
		return err
	}
	return c.mem.FitsWithCopy(size)
}

func (c *Creator) begun(name string) bool {
	node, _, _ := search(c.mem, name, 0)
	return node != nil && (c.mem.Header.Alive(node.Creator.Load()) || node.Draft.Load() != 0)
}

// node returns a name's node, which it adds if need be.
func (c *Creator) node(name string) (*layout.Name, error) {
	var mine layout.Ref
	for {
		node, link, err := search(c.mem, name, 0)
		if node != nil || err != nil {
			c.keepSpare(mine, nodeSize(name))
			return node, err
		}
		if mine == 0 {
			if mine, err = c.newNode(name); err != nil {
				return nil, err
			}
		}
		if link.CompareAndSwap(0, mine) {
			killpoint.At("object/named")
			return shm.At[layout.Name](c.mem, mine)
		}
	}
}

func (c *Creator) newNode(name string) (ref layout.Ref, err error) {
	size := nodeSize(name)
	if ref = c.takeSpare(size); ref == 0 {
		if ref, err = c.mem.Alloc(shm.Request{Size: size, Spare: shm.Headroom}); err != nil {
			return 0, err
		}
	}
	mem, err := c.mem.Bytes(ref.Offset(), size)
	if err != nil {
		return 0, err
	}
	clear(mem)
	node := shm.As[layout.Name](mem)
	node.Length, node.Sum = uint32(len(name)), crc32.ChecksumIEEE([]byte(name))
	copy(mem[shm.SizeOf[layout.Name]():], name)
	return ref, nil
}

func (c *Creator) keepSpare(ref layout.Ref, size layout.Offset) {
	if ref != 0 {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.spare[size] = append(c.spare[size], ref)
	}
}

func (c *Creator) takeSpare(size layout.Offset) (ref layout.Ref) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if spare := c.spare[size]; len(spare) > 0 {
		ref, c.spare[size] = spare[0], spare[1:]
	}
	return ref
}

// claim waits until the object is finished, and returns false, or until this peer should build it.
func (c *Creator) claim(node *layout.Name) bool {
	progress, since := node.Progress.Load(), clock.Now()
	for {
		// Creator is read first: one that is seen to have let go has also been seen to finish.
		creator := node.Creator.Load()
		switch now := node.Progress.Load(); {
		case node.Object.Load() != 0:
			return false
		case !c.mem.Header.Alive(creator):
			if node.Creator.CompareAndSwap(creator, c.self) {
				killpoint.At("object/claimed")
				return node.Object.Load() == 0
			}
		case now != progress:
			progress, since = now, clock.Now()
		case clock.Now().Sub(since) < Patience:
			clock.Sleep(50 * time.Microsecond)
		case node.Progress.CompareAndSwap(progress, progress+1):
			node.Creator.Store(c.self)
			return true
		}
	}
}

func (c *Creator) build(node *layout.Name, spec Spec, content []byte) error {
	progress := func() { node.Progress.Add(1) }
	ref, mem, err := c.draft(node, spec.Footprint(), progress)
	if err != nil {
		return err
	}
	spec.Write(mem, content, progress)
	killpoint.At("object/written")
	node.Object.CompareAndSwap(0, ref)
	killpoint.At("object/published")
	return nil
}

// draft returns zeroed memory for an object: what a dead creator left, or else new memory.
func (c *Creator) draft(node *layout.Name, size layout.Offset, progress func()) (layout.Ref, []byte, error) {
	ref := node.Draft.Load()
	if d, err := shm.At[layout.Object](c.mem, ref); err == nil && layout.Offset(d.Lines)*layout.Line >= size {
		// This comes first, since a draft that a live peer has adopted is lost to the others.
		mem, err := c.mem.Body(ref.Offset(), size)
		if err != nil {
			return 0, nil, err
		}
		// Object is read after the writer is known to be gone, when it can no longer publish the draft.
		writer := d.Writer.Load()
		if !c.mem.Header.Alive(writer) && node.Object.Load() == 0 && d.Writer.CompareAndSwap(writer, c.self) {
			killpoint.At("object/draft-adopted")
			for part := range slices.Chunk(mem[shm.SizeOf[layout.Object]():], piece) {
				clear(part)
				progress()
			}
			return ref, mem, nil
		}
	}
	ref, err := c.mem.Alloc(shm.Request{Size: size, Spare: shm.Headroom, Progress: progress})
	if err != nil {
		return 0, nil, err
	}
	mem, err := c.mem.Body(ref.Offset(), size)
	if err != nil {
		return 0, nil, err
	}
	d := shm.As[layout.Object](mem)
	d.Lines = uint32(size / layout.Line)
	d.Writer.Store(c.self)
	node.Draft.Store(ref)
	killpoint.At("object/drafted")
	return ref, mem, nil
}
