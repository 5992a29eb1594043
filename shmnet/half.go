package shmnet

import (
	"cmp"
	"context"
	"sync"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/life"
	"github.com/waitq/waitq/internal/race"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/store"
)

// handOver orders every write before every later read, as the race detector has it for sockets.
// It cannot see that an answer on one flow follows a request on another, by way of another process.
var handOver = race.For(network)

// half is one end's hold on one flow: what a reader and a writer have in common.
type half struct {
	*shape.Flow
	segment          *waitq.Segment
	store            *store.Store
	object           *store.Opening
	peer             waitq.PeerID // at the other end
	readers, writers *waitq.Queue
	term             life.Term

	mu sync.Mutex  // held for a whole call, which looks at term before it touches the flow
	at shape.Place // how far this end has come
}

// open binds h to the flow that a side writes, for the end that is at own.
func (h *half) open(s *waitq.Segment, o *store.Opening, writer, own shape.Side) error {
	c := shm.As[shape.Connection](o.Mem)
	h.Flow, h.segment, h.store, h.object, h.peer = &c.Flows[writer], s, store.Of(s), o, c.Peers[own.Other()]
	h.term.Start(s)
	var first, second error
	h.readers, first = s.Bind(&h.Readers)
	h.writers, second = s.Bind(&h.Writers)
	return cmp.Or(first, second)
}

// end sets one of the flags that end a flow.
func end(f *shape.Flow, flag shape.Tip) {
	handOver.Release()
	f.Tip.Set(flag)
}

// usable returns why a call must fail now, or nil.
func (h *half) usable() error { return causeOf(h.segment, h.term.State()) }

// wait calls sleep with a context that the deadline and Close end.
func (h *half) wait(sleep func(context.Context) error) error {
	state, err := h.term.Wait(context.Background(), sleep)
	if err != nil {
		return cmp.Or(causeOf(h.segment, state), err)
	}
	return nil
}

// drain waits for the call that may have begun before Close.
func (h *half) drain() {
	h.mu.Lock()
	defer h.mu.Unlock()
}

// ring returns the bytes of a ring that is in use.
func (h *half) ring(level shape.Level) ([]byte, error) {
	if level == 0 {
		return h.Inline[:], nil
	}
	at := h.Rings[level-1].Load().Offset()
	mem, err := h.store.Mem().Body(at, level.AnnexSize())
	if err != nil {
		return nil, err
	}
	var ours bool // a damaged link may lead into a hole
	if a := shm.As[layout.Annex](mem); shm.Guard(func() { ours = a.Parent == h.object.Ref && int(a.Lines)*layout.Line == len(mem) }) || !ours {
		return nil, fault.Corruptf("the memory at offset %d is not its buffer", at)
	}
	return mem[layout.Line:], nil
}

// rings is where some of a flow's annexes are.
type rings [shape.TopLevel]layout.Ref

func (h *half) ringsOf(levels shape.Levels) (refs rings) {
	for i := range refs {
		if levels&shape.Level(i+1).Only() != 0 {
			refs[i] = h.Rings[i].Load()
		}
	}
	return refs
}

// free follows the swap of the tip that took rings out of use. If this peer dies first, they go with the connection.
func (h *half) free(refs rings) {
	for _, ref := range refs {
		if ref != 0 && h.store.Retrieve(h.object, ref) {
			h.store.Discard(h.object, ref)
		}
	}
}

// shrink takes the rings out of use, if they are empty and the writer is in none. The writer's next swap of the tip tells it so.
func (h *half) shrink() bool {
	for {
		tip := h.Tip.Load()
		if tip == tip.Inline() || tip&shape.Copying != 0 || tip.End() != h.Read.Load() {
			return false
		}
		if refs := h.ringsOf(tip.Levels()); h.Tip.CompareAndSwap(tip, tip.Inline()) {
			killpoint.At("flow/shrunk")
			h.free(refs)
			return true
		}
	}
}

// roomy says whether a writer that has had to wait should go on. One that woke for each read would cost the reader a system call for each.
func (h *half) roomy(tip shape.Tip, read shape.Place) bool {
	return h.Filled(tip, read) <= tip.Levels().Top().Size()/2
}
