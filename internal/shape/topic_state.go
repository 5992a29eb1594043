package shape

import (
	"cmp"
	"sort"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/asm"
	"github.com/waitq/waitq/internal/fault"
)

// This file is a topic as an observer sees it. It writes nothing, and the topic may be in use. Where one word
// never exceeds another and both only rise, the lower is loaded first, so that a change is not taken for damage.

// TopicState describes a topic to an observer. It names peers whether or not they are alive.
type TopicState struct {
	Bytes, History, MaxSize int
	Oldest, Next            Seq // the messages from Oldest and below Next are still there
	Subscribers             []SubscriberState
	Claims                  []HoldState // bodies that are being filled
	Wants                   []HoldState // room that is kept for waiting publishers
	Pins                    []HoldState // bodies in the handlers of Lossy or closed subscribers
}

// SubscriberState describes one subscriber.
type SubscriberState struct {
	Peer    waitq.PeerID
	Seat    int
	Lossy   bool
	Behind  uint64 // messages that it has not done with
	Missed  uint64 // how many of those have given way, if it is Lossy
	Bytes   int    // the room of the rest
	Awaited bool   // a publisher has asked to be woken when it moves on, and may have given up since

	cursor Seq
}

// HoldState is some room, and whose it is.
type HoldState struct {
	Peer  waitq.PeerID
	Bytes int
}

// IsTopicSize says whether a topic can have so many bytes of a segment.
func IsTopicSize(size int) bool {
	_, found := sort.Find(TopicMaxBytes, func(i int) int { return cmp.Compare(size, TopicSize(i+1)) })
	return found
}

// DecodeTopic reads the state of the topic in mem.
func DecodeTopic(mem []byte) (TopicState, error) {
	t, err := TopicIn(mem)
	if err != nil {
		return TopicState{}, err
	}
	return t.state()
}

func (t *Topic) state() (s TopicState, err error) {
	s = TopicState{Bytes: t.Bytes, History: t.History, MaxSize: t.MaxSize, Subscribers: t.subscribers()}
	if s.Oldest, s.Next, err = t.span(); err != nil {
		return s, err
	}
	for i := range s.Subscribers {
		sub := &s.Subscribers[i]
		if sub.cursor > s.Next {
			return s, fault.Corruptf("a subscriber is at message %d, and the next is %d", sub.cursor, s.Next)
		}
		sub.Behind, sub.Bytes = uint64(s.Next-sub.cursor), t.backlog(sub.cursor, sub.Lossy).Bytes()
		if sub.Lossy && sub.cursor < s.Oldest {
			sub.Missed = uint64(s.Oldest - sub.cursor)
		}
	}
	s.Claims, s.Wants = holdsIn(&t.Claims)
	s.Pins, _ = holdsIn(&t.Pins)
	return s, nil
}

// span returns the oldest message that has not given way, and the next to be published.
func (t *Topic) span() (oldest, next Seq, err error) {
	cleared, floor := t.Cleared.Load(), t.Floor.Load()
	if cleared == 0 || cleared > floor {
		return 0, 0, fault.Corruptf("the messages below %d have given way, and those below %d are cleared", floor, cleared)
	}
	next, err = t.NextFrom(floor)
	return floor, next, err
}

// subscribers leaves out any whose seat changes hands while it is read.
func (t *Topic) subscribers() (all []SubscriberState) {
	for i := range t.Seats.InUse() {
		seat := &t.Seats.Records[i]
		tenant, cursor, alarm := seat.Tenant.Load(), seat.Fields.Cursor.Load(), seat.Fields.Alarm.Load()
		if lossy := tenant&Lossy != 0; tenant&Posted != 0 && cursor != 0 && seat.Tenant.Load()|Ready == tenant|Ready {
			all = append(all, SubscriberState{Peer: tenant.Peer(), Seat: i, Lossy: lossy, Awaited: !lossy && alarm > cursor, cursor: cursor})
		}
	}
	return all
}

// backlog returns the room of the messages that a subscriber can still read. If the first of them keeps giving way, it is about Budget.
func (t *Topic) backlog(cursor Seq, lossy bool) Words {
	const attempts = 4
	floor := &t.Cleared
	if lossy {
		floor = &t.Floor
	}
	for range attempts {
		first := max(cursor, floor.Load())
		if room := t.Unread(first, t.Total.Load()); t.wasIntact(first) {
			return min(room, t.ArenaSize)
		}
	}
	return t.Budget
}

// wasIntact says whether what has been read of a message can be believed.
func (t *Topic) wasIntact(seq Seq) bool {
	asm.Fence()
	return t.Cleared.Load() <= seq
}

func holdsIn(table *Table[Hold]) (held, wanted []HoldState) {
	for i := range table.InUse() {
		r := &table.Records[i]
		switch tenant, size, want := r.Tenant.Load(), r.Fields.Size.Load(), r.Fields.Want.Load(); {
		case tenant&Posted == 0:
		case size != 0:
			held = append(held, HoldState{tenant.Peer(), size.Bytes()})
		case want != 0:
			wanted = append(wanted, HoldState{tenant.Peer(), want.Bytes()})
		}
	}
	return held, wanted
}

// CheckTopic returns the first fault in the topic in mem. Unlike DecodeTopic, it looks at every message that is still there.
func CheckTopic(mem []byte) error {
	t, err := TopicIn(mem)
	if err != nil {
		return err
	}
	s, err := t.state()
	if err != nil {
		return err
	}
	if tail, limit := t.Offset(t.Tail.Load()), t.Offset(t.Limit.Load()); max(tail, limit) > t.ArenaSize {
		return fault.Corruptf("claims end at offset %d and room at %d, in %d bytes", tail.Bytes(), limit.Bytes(), t.ArenaSize.Bytes())
	}
	for _, holds := range [...][]HoldState{s.Claims, s.Wants, s.Pins} {
		for _, h := range holds {
			if h.Bytes > Cost(t.MaxSize).Bytes() {
				return fault.Corruptf("peer %d has %d bytes for one message, whose limit is %d", h.Peer, h.Bytes, t.MaxSize)
			}
		}
	}
	for seq := s.Oldest; seq < s.Next; seq = max(seq+1, t.Cleared.Load()) {
		if err := t.checkMessage(seq); err != nil && t.wasIntact(seq) {
			return err
		}
	}
	return nil
}

// checkMessage is for one that has been published. Its error counts only if that has not given way since.
func (t *Topic) checkMessage(seq Seq) error {
	l, f := t.Find(seq)
	if f == Unsound {
		return t.Damage(seq, l)
	}
	if f == Unpublished {
		return fault.Corruptf("the log lacks message %d", seq)
	}
	for page := l.At / t.PageSize; page*t.PageSize < l.At+Cost(int(l.Length)); page++ {
		if t.Pages[page].Until.Load() <= seq {
			return fault.Corruptf("page %d has no record of message %d", page, seq)
		}
	}
	return nil
}
