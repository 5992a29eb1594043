package report

import (
	"fmt"
	"slices"

	"github.com/waitq/waitq/internal/layout"
)

// InspectObject describes one object of a segment, with the deadlocks through it and the peers that have a part in either.
func InspectObject(segment, name string) (*Report, error) {
	r, err := Inspect(segment)
	if err != nil {
		return nil, err
	}
	i := slices.IndexFunc(r.Objects, func(o Object) bool { return o.Name == name })
	if i < 0 {
		return nil, fmt.Errorf("it has no object %q", name)
	}
	// The segment's own cycles are a choice that has each peer once, which may pass this object by.
	r.Objects, r.Cycles = r.Objects[i:i+1], r.waits.cyclesBy(func(l Link) bool { return l.Object == name })
	involved := r.Objects[0].peers()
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
	for _, u := range o.Users {
		ids[u.ID] = true
	}
	return ids
}
