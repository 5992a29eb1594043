package topic

import (
	"github.com/waitq/waitq/asm"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/shm"
)

// This file is how a Lossy subscriber reads: it pins a message, and then sees whether that had already given way.
// It pins nothing in the spare pages, so pins alone never leave a publisher without room. There it copies, and then looks.

// The oldest message is the next to give way, so a subscriber that keeps losing it tries newer ones.
const (
	tryHalfway = 2
	tryNewest  = 3
)

func (s *Subscriber) skim(d *delivery) (ok bool, err error) {
	t := s.topic
	s.mu.Lock()
	defer s.mu.Unlock()
	// If even the newest is lost, any later one has been published during this call, and its wake is to come.
	for try := 0; try <= tryNewest; try++ {
		seq, err := s.aim(try)
		if err != nil {
			return false, t.explain(err)
		}
		letter, finding := t.box.Find(seq)
		switch finding {
		case shape.Unpublished:
			return false, t.obj.Err()
		case shape.Found:
			s.secure(d, letter)
		case shape.Unsound:
			asm.Fence()
		}
		lost := t.box.Floor.Load() > seq // S2
		if finding == shape.Unsound && !lost {
			return false, t.explain(t.box.Damage(seq, letter))
		}
		if err = t.obj.Err(); !lost && err == nil {
			d.From, d.Seq, d.Missed = letter.From, uint64(seq), uint64(seq-s.next)
			s.next = seq + 1
			s.seat.Fields.Cursor.Put(s.next) // only for an observer
			if d.copied && d.pin != nil {
				d.fillFrom(t.box.Body(letter.At, int(letter.Length)))
				s.unpin(d.pin)
				return true, t.obj.Err()
			}
			return true, nil
		}
		s.unpin(d.pin)
		if d.pin = nil; err != nil {
			return false, err
		}
	}
	return false, nil
}

// aim returns the message to try for.
func (s *Subscriber) aim(try int) (shape.Seq, error) {
	seq := max(s.next, s.topic.box.Floor.Load())
	if try < tryHalfway {
		return seq, nil
	}
	next, _, err := s.topic.box.Next()
	if try == tryNewest {
		return max(seq, next-1), err
	}
	return max(seq, (seq+next)/2), err
}

// secure pins a body, or else copies it. Either is worth something only if the message has still not given way afterwards.
func (s *Subscriber) secure(d *delivery, letter shape.Letter) {
	box := &s.topic.box
	body, l := box.Body(letter.At, int(letter.Length)), loan{at: letter.At, cost: shape.Cost(int(letter.Length))}
	killpoint.At("topic/glimpsed")
	if l.at+l.cost <= box.SpareAt && s.pin(&l) {
		if d.pin = l.pin; !d.copied {
			d.Body = body
		}
		return
	}
	if !d.copied {
		d.Body = shm.Scratch(len(body))
	}
	d.fillFrom(body)
	killpoint.At("topic/snatched")
	asm.Fence()
}

// pin keeps publishers off a loan's bytes, unless there is no record for that.
func (s *Subscriber) pin(l *loan) bool {
	if l.pin = s.topic.takeHold(&s.topic.box.Pins, &s.lastPin); l.pin == nil {
		return false
	}
	l.pin.Fields.At.Put(shape.Spot(l.at))
	l.pin.Fields.Size.Store(l.cost) // S1
	killpoint.At("topic/pinned")
	return true
}

func (s *Subscriber) unpin(pin *hold) {
	if pin != nil {
		dropHold(pin)
		asm.Fence()
		s.topic.easeCramp()
	}
}
