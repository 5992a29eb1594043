package topic

import (
	"sync"

	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/shape"
)

// progress is what a look at every seat has shown. Cursors only rise, so it holds until Joins changes.
type progress struct {
	joins  uint64
	passed shape.Seq // every ordinary subscriber has done with the messages below this
}

// knowledge is a handle's last progress. While subscribers keep up it lasts for a lap, which is why their number does not slow a publisher.
type knowledge struct {
	sync.Mutex
	progress
}

// survey is what one attempt to find room has learned.
type survey struct {
	*Topic
	progress
	next    shape.Seq
	fresh   bool        // the seats were read for this survey
	laggard *shape.Seat // if so, the slowest ordinary subscriber, unless all have read everything
	err     error
}

// begin comes before any other use.
func (v *survey) begin() {
	v.known.Lock()
	v.progress = v.known.progress
	v.known.Unlock()
	if v.readEnd(); v.joins != v.box.Joins.Load() {
		v.readSeats()
	}
}

func (v *survey) readEnd() {
	next, err := v.box.NextFrom(v.box.Cleared.Load())
	if err != nil {
		v.err = err
		return
	}
	v.next = next
}

func (v *survey) readSeats() {
	v.box.Seats.Trim(v.obj.Segment)
	v.joins = v.box.Joins.Load()
	v.readEnd()
	v.passed, v.laggard, v.fresh = v.next, nil, true
	seats := v.box.Seats.InUse()
	for i := range seats {
		if tenant := seats[i].Tenant.Load(); tenant&(shape.Posted|shape.Lossy) == shape.Posted {
			if cursor := seats[i].Fields.Cursor.Load(); cursor < v.passed && v.obj.Alive(tenant.Peer()) {
				v.passed, v.laggard = cursor, &seats[i].Fields
			}
		}
	}
	killpoint.At("topic/surveyed")
	v.passed = max(v.passed, v.box.Cleared.Load()) // one that is joining will move up to there
	v.known.Lock()
	v.known.progress = v.progress
	v.known.Unlock()
}

// allPassed says whether no ordinary subscriber needs a message below seq.
func (v *survey) allPassed(seq shape.Seq) bool {
	if seq > v.passed && !v.fresh {
		v.readSeats()
	}
	return seq <= v.passed
}

// evict makes the messages below seq give way, unless a subscriber has joined since they were found passed.
//
//	publisher                      joining (join)              Lossy (skim)
//	E1  load Joins, then cursors   J1  post a cursor           S1  post a pin
//	E2  raise Floor                J2  raise Joins             S2  load Floor, and give up if it is past the message
//	E3  load Joins: unchanged      J3  load Floor, and
//	E4  raise Cleared                  start no lower
//	E5  load Cleared, then pins
//
// So E1 sees J1, or E3 sees J2, or J3 sees E2. And E5, which is in gap, sees S1, or S2 sees E2.
func (v *survey) evict(seq shape.Seq) {
	v.box.Floor.Raise(seq)
	killpoint.At("topic/floored")
	if v.box.Joins.Load() == v.joins {
		v.box.Cleared.Raise(seq)
		killpoint.At("topic/cleared")
	}
}

// alarm has the laggard wake the publishers when it reaches seq, and says whether it has yet to. Both store
// and then load, so this sees the cursor or [Subscriber.moveOn] sees the alarm. Leaving and dying wake them too.
// An alarm is only ever brought forward: one that looks out of date may have yet to ring for another publisher.
func (v *survey) alarm(seq shape.Seq) (set bool) {
	if v.laggard == nil {
		return true
	}
	for alarm := &v.laggard.Alarm; ; {
		if last := alarm.Load(); last != 0 && last <= seq || alarm.CompareAndSwap(last, seq) {
			break
		}
	}
	killpoint.At("topic/alarmed")
	return v.laggard.Cursor.Load() < seq
}
