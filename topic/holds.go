package topic

import (
	"iter"

	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shape"
)

// A hold is a record that keeps publishers off some bytes. It counts only while its peer is alive, so a death leaves nothing to repair.
type hold = shape.Record[shape.Hold]

// recent is the record that a handle had last. To keep to it keeps its cache line on one CPU.
type recent = layout.Word32[uint32]

// takeHold returns a record that holds nothing yet, or nil if all are in use.
func (t *Topic) takeHold(table *shape.Table[shape.Hold], last *recent) *hold {
	i := int(last.Load())
	if !table.Retake(i, t.self|shape.Posted) {
		if i = table.Take(t.obj.Segment, t.self|shape.Posted); i < 0 {
			return nil
		}
		last.Store(uint32(i))
	}
	return &table.Records[i]
}

// dropHold leaves the record blank for the next. A fence and easeCramp must follow.
func dropHold(h *hold) {
	h.Fields.Size.Put(0)
	h.Fields.Want.Put(0)
	h.Tenant.Put(0)
	killpoint.At("topic/dropped")
}

// holds yields the records of live peers.
func (t *Topic) holds(table *shape.Table[shape.Hold]) iter.Seq[*hold] {
	return func(yield func(*hold) bool) {
		records := table.InUse()
		for i := range records {
			if tenant := records[i].Tenant.Load(); tenant&shape.Posted != 0 && t.obj.Alive(tenant.Peer()) && !yield(&records[i]) {
				return
			}
		}
	}
}

// askForEase makes the end of any hold wake the publishers.
//
//	publisher                     holder
//	change Cramped, and make odd  end the hold
//	look at the holds             load Cramped, wake, and make it even if it has not changed
//
// The holder wakes first, so that one which is stopped in between leaves the next to do so too.
func (t *Topic) askForEase() {
	for last := t.box.Cramped.Load(); !t.box.Cramped.CompareAndSwap(last, (last|1)+2); {
		last = t.box.Cramped.Load()
	}
	killpoint.At("topic/cramped")
}

func (t *Topic) easeCramp() {
	if last := t.box.Cramped.Load(); last&1 != 0 {
		t.publishers.WakeAll()
		t.box.Cramped.CompareAndSwap(last, last&^1)
		killpoint.At("topic/eased")
	}
}
