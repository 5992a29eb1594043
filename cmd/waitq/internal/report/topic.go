package report

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/waitq/waitq/internal/directory"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/shm"
)

// stall is how long a publisher must have waited to count in a deadlock. Two busy
// peers that publish to each other often both wait, while other goroutines of theirs read.
const stall = time.Second

func (d *decoded) readTopic(mem []byte) error {
	s, err := shape.DecodeTopic(mem)
	d.queues = []queue{
		waitingFor(WantRoom, layout.Offset(shape.TopicPublishersAt)),
		waitingFor(WantData, layout.Offset(shape.TopicReadersAt)),
		waitingFor(WantData, layout.Offset(shape.TopicSkimmersAt)),
		waitingFor(WantSubscribers, layout.Offset(shape.TopicGreetersAt)),
	}
	d.topic = &s
	d.fix(topicState{Bytes: s.Bytes, History: s.History, MaxSize: s.MaxSize, Published: uint64(s.Next - 1)})
	return err
}

func checkTopic(m *shm.Mapping, o directory.Info) error {
	mem, err := o.Memory(m)
	if err == nil {
		err = shape.CheckTopic(mem)
	}
	if err != nil {
		return fmt.Errorf("%s %q: %w", o.Kind, o.Name, err)
	}
	return nil
}

// describeTopic comes after the waiters are known. It leaves out the dead, whose records count for nothing.
func (o *Object) describeTopic(c *census, s *shape.TopicState, link func(Link)) {
	o.Subscribers, o.Fills, o.Pins = []Subscriber{}, holdsByPeer(c, s.Claims), holdsByPeer(c, s.Pins)
	var furthest uint64
	awaited := false
	for _, sub := range s.Subscribers {
		if who := c.who(layout.PeerID(sub.Peer)); who.State != Dead {
			o.Subscribers = append(o.Subscribers, Subscriber{Who: who, Lossy: sub.Lossy, Behind: sub.Behind, Missed: sub.Missed, Bytes: sub.Bytes})
			if !sub.Lossy {
				furthest, awaited = max(furthest, sub.Behind), awaited || sub.Awaited
			}
		}
	}
	// A publisher asks only one subscriber to wake it, but needs all the slower ones to get as far.
	// If it has asked none, it waits for something else.
	publishers := o.waitingPublishers()
	for i := range o.Subscribers {
		sub := &o.Subscribers[i]
		sub.Blocking = len(publishers) > 0 && awaited && !sub.Lossy && sub.Behind > 0 && sub.Behind == furthest
		for _, w := range publishers {
			if sub.Blocking && w.Seconds >= stall.Seconds() {
				link(Link{Who: w.Who, Reason: ReasonUnread, On: sub.Who})
			}
		}
	}
	slices.SortStableFunc(o.Subscribers, Subscriber.compare)
}

func (o *Object) waitingPublishers() []Waiter {
	return slices.DeleteFunc(slices.Clone(o.Waiters), func(w Waiter) bool { return w.For != WantRoom || w.State == Ending })
}

// compare puts first those that publishers would wait for first.
func (s Subscriber) compare(t Subscriber) int {
	switch {
	case s.Lossy == t.Lossy:
		return cmp.Compare(t.Behind, s.Behind)
	case s.Lossy:
		return 1
	}
	return -1
}

// holdsByPeer adds up each live peer's, and puts the largest first.
func holdsByPeer(c *census, all []shape.HoldState) []Hold {
	holds := []Hold{}
	for _, h := range all {
		who := c.who(layout.PeerID(h.Peer))
		if who.State == Dead {
			continue
		}
		i := slices.IndexFunc(holds, func(h Hold) bool { return h.ID == who.ID })
		if i < 0 {
			i, holds = len(holds), append(holds, Hold{Who: who})
		}
		holds[i].Count++
		holds[i].Bytes += h.Bytes
	}
	slices.SortStableFunc(holds, func(a, b Hold) int { return cmp.Compare(b.Bytes, a.Bytes) })
	return holds
}
