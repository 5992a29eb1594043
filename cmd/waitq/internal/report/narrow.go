package report

import (
	"fmt"
	"slices"

	"github.com/waitq/waitq/internal/layout"
)

// InspectObject describes one object of a segment, with the deadlocks through it and the peers that have a part in either.
// The connections to the name count as part of it, even if their listener has gone.
func InspectObject(segment, name string) (*Report, error) {
	r, err := Inspect(segment)
	if err != nil {
		return nil, err
	}
	r.Objects = slices.DeleteFunc(r.Objects, func(o Object) bool { return o.Name != name })
	r.Connections = slices.DeleteFunc(r.Connections, func(c Connection) bool { return c.Listener != name })
	if len(r.Objects)+len(r.Connections) == 0 {
		return nil, fmt.Errorf("it has no object %q", name)
	}
	// The segment's own cycles are a choice that has each peer once, which may pass this object by.
	r.Cycles = r.waits.cyclesBy(func(l Link) bool { return l.Object == name })
	involved := map[layout.PeerID]bool{}
	if len(r.Objects) > 0 {
		involved = r.Objects[0].peers()
	}
	for _, c := range r.Connections {
		involved[c.Dialer.ID], involved[c.Acceptor.ID] = true, true
	}
	for _, l := range slices.Concat(r.Cycles...) {
		involved[l.ID] = true
	}
	r.Peers = slices.DeleteFunc(r.Peers, func(p Peer) bool {
		if !involved[p.ID] {
			r.bystanders = append(r.bystanders, p)
		}
		return !involved[p.ID]
	})
	return r, nil
}

// peers returns those that use, hold or await the object.
func (o Object) peers() map[layout.PeerID]bool {
	ids := map[layout.PeerID]bool{}
	add := func(holders []Holder, waiters []Waiter) {
		for _, h := range holders {
			ids[h.ID] = true
		}
		for _, w := range waiters {
			ids[w.ID] = true
		}
	}
	add(o.Holders, o.Waiters)
	for _, k := range o.Keys {
		add(k.Holders, k.Waiters)
	}
	for _, s := range o.Subscribers {
		ids[s.ID] = true
	}
	for _, h := range slices.Concat(o.Fills, o.Pins) {
		ids[h.ID] = true
	}
	for _, u := range o.Users {
		ids[u.ID] = true
	}
	return ids
}
