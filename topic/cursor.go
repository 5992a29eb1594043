package topic

import (
	"slices"

	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/shape"
)

// This file is how an ordinary subscriber reads: no message gives way until its cursor has passed.

// loan is a message that is with a handler.
type loan struct {
	seq      shape.Seq
	at, cost shape.Words
	pin      *hold // in place of the cursor, once the subscriber is closed
}

func (s *Subscriber) read(d *delivery) (ok bool, err error) {
	t := s.topic
	s.mu.Lock()
	letter, finding := t.box.Find(s.next)
	if ok = finding == shape.Found; ok {
		if body := t.box.Body(letter.At, int(letter.Length)); d.copied {
			d.fillFrom(body)
		} else {
			d.Body = body
		}
		killpoint.At("topic/read")
	}
	if finding == shape.Unsound {
		err = t.explain(t.box.Damage(s.next, letter))
	} else {
		err = t.obj.Err() // after a Close of the segment, that was zeros
	}
	if !ok || err != nil {
		s.mu.Unlock()
		return false, err
	}
	d.From, d.Seq = letter.From, uint64(s.next)
	if !d.copied {
		s.loans = append(s.loans, loan{seq: s.next, at: letter.At, cost: shape.Cost(len(d.Body))})
	}
	s.next++
	wake := d.copied && s.moveOn()
	if s.mu.Unlock(); wake {
		t.wakePublishers()
	}
	return true, nil
}

// giveBack follows a handler.
func (s *Subscriber) giveBack(d *delivery) {
	if s.lossy {
		s.unpin(d.pin)
		return
	}
	s.mu.Lock()
	i := 0
	for s.loans[i].seq != shape.Seq(d.Seq) {
		i++
	}
	pin := s.loans[i].pin
	s.loans = slices.Delete(s.loans, i, i+1)
	wake := s.seat != nil && s.moveOn()
	if s.mu.Unlock(); wake {
		s.topic.wakePublishers()
	}
	s.unpin(pin)
}

// moveOn stores the cursor, and says whether to wake the publishers. [survey.alarm] has the other half.
func (s *Subscriber) moveOn() (wake bool) {
	seat, cursor := &s.seat.Fields, s.next
	if len(s.loans) > 0 {
		cursor = s.loans[0].seq
	}
	seat.Cursor.Store(cursor)
	killpoint.At("topic/moved")
	if alarm := seat.Alarm.Load(); alarm == 0 || alarm > cursor {
		return false
	}
	seat.Alarm.Store(0)
	killpoint.At("topic/rung")
	return true
}
