package shape

import (
	"cmp"
	"iter"
)

// Census finds the slots that are in neither ring, at a cost that depends on the traffic since they left and not on the capacity.
//
// It reads the ends of both rings and then their fronts, so the slots between the two were all listed at once.
// That tells how many others there are, and the cells behind the fronts name the slots that were taken last.
type Census struct {
	box          *Mailbox
	free, queued stretch
}

// stretch is positions of a ring whose slots have stayed listed since its Census began.
type stretch struct {
	*Ring
	front, end Position
}

func (s *stretch) len() int { return max(s.end.Since(s.front), 0) }

// has says whether a slot is in the stretch, if it has not been taken since the front was read.
func (s *stretch) has(index int) bool {
	state := s.slots.Slot(index).State.Load()
	at := state.Position()
	return state&^SlotState(Returned^Sent) == s.phase.At(at) && at.Since(s.front) >= 0 && s.end.Since(at) > 0 && s.Lists(index, at)
}

// Census counts the listed slots.
func (m *Mailbox) Census() (Census, error) {
	freeEnd, _, freeEndErr := m.Free.End()
	queuedEnd, _, queuedEndErr := m.Queued.End()
	free, freeErr := m.Free.Front()
	queued, queuedErr := m.Queued.Front()
	return Census{m, stretch{&m.Free, free.At, freeEnd}, stretch{&m.Queued, queued.At, queuedEnd}},
		cmp.Or(freeEndErr, queuedEndErr, freeErr, queuedErr)
}

// Free returns how many slots were found in the free ring.
func (c *Census) Free() int { return c.free.len() }

// Queued returns how many slots were found in the queued ring.
func (c *Census) Queued() int { return c.queued.len() }

// Others yields the number of every slot that was found in neither ring. It may yield more, and some twice.
func (c Census) Others() iter.Seq[int] {
	return func(yield func(int) bool) {
		if !c.trace(yield) {
			for i := 0; i < c.box.Capacity && yield(i); i++ {
			}
		}
	}
}

// trace goes back from the fronts. It returns false if that will not find them all, or would be no quicker than looking at every slot.
func (c Census) trace(yield func(int) bool) (done bool) {
	missing := func() int { return c.box.Capacity - c.free.len() - c.queued.len() }
	if n := missing(); n <= 0 || n > c.box.Capacity/32 {
		return n == 0
	}
	found := map[int]bool{}
	stretches := [...]*stretch{&c.free, &c.queued}
	fronts := [...]Position{c.free.front, c.queued.front}
	for back := Step; back.Since(0) <= c.box.Capacity/8; back += Step {
		for i, s := range stretches {
			index, named := s.named(fronts[i] - back)
			if named && !found[index] && !c.free.has(index) && !c.queued.has(index) {
				if found[index] = true; !yield(index) {
					return true
				}
			}
		}
		if len(found) < missing() {
			continue
		}
		// Some may have been in a stretch, and taken since. So all of those must be counted too.
		for _, s := range stretches {
			front, err := s.Front()
			if err != nil {
				return false
			}
			for ; s.len() > 0 && front.At.Since(s.front) > 0; s.front += Step {
				index, named := s.named(s.front)
				if !named {
					return false
				}
				found[index] = true
			}
		}
		if len(found) == missing() {
			return true
		}
	}
	return false
}
