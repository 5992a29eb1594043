package shape

import "github.com/waitq/waitq"

// TopicState describes a topic to an observer. It names peers whether or not they are alive.
type TopicState struct {
	Bytes, History int
	Oldest, Next   Seq // the messages from Oldest and below Next are still there
	Subscribers    []SubscriberState
	Claims         []HoldState // bodies that are being filled
	Wants          []HoldState // room that is kept for waiting publishers
	Pins           []HoldState // bodies in the handlers of Lossy or closed subscribers
}

// SubscriberState describes one subscriber.
type SubscriberState struct {
	Peer    waitq.PeerID
	Seat    int
	Lossy   bool
	Behind  uint64 // messages that it has not done with, those that have given way included
	Bytes   int    // the room of those that are still there
	Awaited bool   // a publisher has asked to be woken when it moves on, and may have given up since
}

// HoldState is some room, and whose it is.
type HoldState struct {
	Peer  waitq.PeerID
	Bytes int
}

// DecodeTopic reads the state of the topic in mem. It writes nothing.
func DecodeTopic(mem []byte) (TopicState, error) {
	t, err := TopicIn(mem)
	if err != nil {
		return TopicState{}, err
	}
	state := TopicState{Bytes: t.Bytes, History: t.History, Oldest: t.Floor.Load()}
	if state.Next, _, err = t.Next(); err != nil {
		return state, err
	}
	for i := range t.Seats.InUse() {
		seat := &t.Seats.Records[i]
		if tenant := seat.Tenant.Load(); tenant&Posted != 0 {
			cursor := min(seat.Fields.Cursor.Load(), state.Next)
			state.Subscribers = append(state.Subscribers, SubscriberState{
				Peer: tenant.Peer(), Seat: i, Lossy: tenant&Lossy != 0, Behind: uint64(state.Next - cursor),
				Bytes:   min(t.Unread(max(cursor, t.Floor.Load()), t.Total.Load()), t.ArenaSize).Bytes(),
				Awaited: tenant&Lossy == 0 && seat.Fields.Alarm.Load() > cursor,
			})
		}
	}
	state.Claims, state.Wants = holdsIn(&t.Claims)
	state.Pins, _ = holdsIn(&t.Pins)
	return state, nil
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
