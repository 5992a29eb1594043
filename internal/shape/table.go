package shape

import (
	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
)

// Table has records that any peer takes for a while, without a lock. One whose tenant is not alive is free.
type Table[T any] struct {
	Used    Extent // no record from this one on is Posted by a live peer
	_       [56]byte
	Records [Slots]Record[T]
}

// Record is one cache line of a Table.
type Record[T any] struct {
	Tenant layout.Word64[Tenant]
	Fields T
}

// Tenant is zero, or a peer's ID with flags.
type Tenant uint64

// The flags of a Tenant.
const (
	Posted Tenant = 1 << (56 + iota) // the fields are the tenant's own, and count
	Lossy                            // a subscriber that publishers do not wait for
	Ready                            // a subscriber that gets every later message
)

// Peer returns whose record it is, or zero.
func (t Tenant) Peer() waitq.PeerID { return waitq.PeerID(t & (Posted - 1)) }

// InUse returns the records that may be Posted.
func (t *Table[T]) InUse() []Record[T] { return t.Records[:t.Used.Len()] }

// Retake is the quick way to take record i again. It fails if that is in use, or was left by a peer that has gone.
func (t *Table[T]) Retake(i int, as Tenant) bool {
	if i >= t.Used.Len() || !t.Records[i].Tenant.CompareAndSwap(0, as) {
		return false
	}
	t.cover(i)
	return true
}

// Take returns the first free record, with its fields cleared, or -1.
func (t *Table[T]) Take(s *waitq.Segment, as Tenant) int {
	for i := range t.Records {
		if t.seize(s, i) {
			t.cover(i)
			t.Records[i].Tenant.Store(as)
			return i
		}
	}
	return -1
}

func (t *Table[T]) seize(s *waitq.Segment, i int) bool {
	r := &t.Records[i]
	if last := r.Tenant.Load(); last != 0 && s.Alive(last.Peer()) || !r.Tenant.CompareAndSwap(last, Tenant(s.Self())) {
		return false
	}
	killpoint.At("topic/seized")
	var blank T
	r.Fields = blank
	return true
}

// cover comes after record i is taken. From then on Used stays above i, since Trim would have to take it too.
func (t *Table[T]) cover(i int) { t.Used.slots.Raise(uint64(i) + 1) }

// FewRecords are not worth trimming.
const FewRecords = 8

// Trim lowers Used past free records, so that a scan does not pay for peers and calls that have gone.
func (t *Table[T]) Trim(s *waitq.Segment) {
	for n := t.Used.Len(); n > FewRecords && t.seize(s, n-1); n-- {
		t.Used.slots.CompareAndSwap(uint64(n), uint64(n-1))
		killpoint.At("topic/trimmed")
		t.Records[n-1].Tenant.Store(0)
	}
}
