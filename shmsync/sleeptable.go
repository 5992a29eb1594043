package shmsync

import (
	"context"
	"sync"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/shape"
)

// SleepTable is xv6's sleep and wakeup: a condition variable for every number. A channel needs no
// declaring. Use a number that means the same in every peer, such as an index, and never an address.
type SleepTable struct {
	_       [0]sync.Mutex // go vet reports a copy
	buckets [shape.Buckets]*waitq.Queue
}

// OpenSleepTable returns the table with a name, and creates it if need be.
func OpenSleepTable(s *waitq.Segment, name string) (*SleepTable, error) {
	o := shape.Object{Segment: s, Kind: shape.KindSleepTable, Name: name}
	shared, err := shape.Open[shape.SleepTable](o, nil)
	if err != nil {
		return nil, err
	}
	t := new(SleepTable)
	for i := range t.buckets {
		if t.buckets[i], err = s.Bind(&shared.Buckets[i]); err != nil {
			return nil, o.Undo(err)
		}
	}
	return t, nil
}

// Sleep releases held and sleeps on a channel, as one step. Like
// [Cond.Wait], it may return early, takes held again before it returns,
// and its condition must change only under held.
func (t *SleepTable) Sleep(ctx context.Context, channel uint64, held Locker) error {
	return doze(ctx, t.buckets[shape.BucketOf(channel)].NewEntry(waitq.Key(channel), waitq.WatchExits()), held)
}

// Wakeup wakes a channel's sleepers and no others, and returns how many it woke.
func (t *SleepTable) Wakeup(channel uint64) int {
	return t.buckets[shape.BucketOf(channel)].WakeAll(waitq.Where(func(w waitq.Waiter) bool { return w.Key == channel }))
}
