package report

import (
	"cmp"
	"errors"
	"math"
	"os"
	"slices"

	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/directory"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/liveness"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/shm"
)

// Inspect describes a segment.
//
// A busy segment changes while it is being read, and a report that mixed moments would show deadlocks and
// deaths that never were. So it reads the waits, then the holders, then the waits again, and keeps those
// that lasted: they were all in force together. A holder is dead only if it still holds once it is seen to be.
func Inspect(name string) (*Report, error) {
	r := &Report{Objects: []Object{}}
	err := observe(name, func(roster liveness.Roster) (err error) {
		if r.File, err = describeFile(name, os.Stat); err != nil {
			return err
		}
		r.Space = spaceOf(roster.Mem)
		sites, err := findSites(roster.Mem)
		if err != nil {
			return err
		}
		for _, s := range sites {
			if err := s.readHolders(roster.Mem); err != nil {
				return err
			}
		}
		return r.conclude(roster, sites)
	})
	return r, err
}

func (r *Report) conclude(roster liveness.Roster, sites []*site) error {
	c, err := takeCensus(roster)
	if err != nil {
		return err
	}
	for _, s := range sites {
		if err := s.confirmDeaths(c); err != nil {
			return err
		}
	}
	g := waitGraph{}
	for _, s := range sites {
		s.waits = slices.DeleteFunc(s.waits, func(w wait) bool { return w.over() || c.who(w.State.Owner()).State == Dead })
		r.Objects = append(r.Objects, s.describe(c, g))
	}
	c.linkCommands(g)
	r.Peers, r.Cycles = c.list(r.Objects), g.cycles()
	return nil
}

// wait is an entry that was waiting, for a wake-up or for a queue's lock.
type wait struct{ arena.Snapshot }

func (w wait) forLock() bool { return w.Queue == 0 }

func (w wait) head() layout.Offset { return cmp.Or(w.Queue, w.LockOf) }

func (w wait) over() bool {
	now := w.Entry.Read()
	return now.State&layout.Waiting == 0 || now.State.Owner() != w.State.Owner() || now.Since != w.Since
}

// compare puts a queue's waiters before those who want its lock. Order is no use for
// the second kind, because only one goroutine of each peer at a time has a ticket.
func (w wait) compare(v wait) int {
	switch {
	case w.forLock() && v.forLock():
		return cmp.Compare(w.Since, v.Since)
	case w.forLock():
		return 1
	case v.forLock():
		return -1
	}
	return cmp.Or(cmp.Compare(w.Queue, v.Queue), cmp.Compare(int64(w.Order-v.Order), 0))
}

// site is an object, and what was going on there.
type site struct {
	object directory.Info
	waits  []wait
	decoded
	locks map[layout.Offset]layout.Hold // by head
}

// findSites returns the objects by name, each with the waits on the queues inside it.
func findSites(m *shm.Mapping) ([]*site, error) {
	all, err := objects(m)
	if err != nil {
		return nil, err
	}
	sites := make([]*site, len(all))
	for i, o := range all {
		sites[i] = &site{object: o}
	}
	exits := &site{object: directory.Info{Spec: directory.Spec{Kind: kindExits, Size: int(shm.SizeOf[layout.Head]())}, At: shm.ExitQueue}}
	byPlace := append([]*site{exits}, sites...)
	slices.SortFunc(byPlace, func(a, b *site) int { return cmp.Compare(a.object.At, b.object.At) })
	err = arena.Entries(m, func(e arena.Entry) {
		w := wait{e.Read()}
		if w.State&layout.Waiting == 0 {
			return
		}
		if i, found := slices.BinarySearchFunc(byPlace, w.head(), (*site).locate); found {
			byPlace[i].waits = append(byPlace[i].waits, w)
		}
	})
	if len(exits.waits) > 0 {
		sites = append(sites, exits)
	}
	return sites, err
}

// locate returns zero if an offset is inside the object, and otherwise the side of it that the object is on.
func (s *site) locate(at layout.Offset) int {
	if s.object.At+layout.Offset(s.object.Size) <= at {
		return -1
	}
	return max(cmp.Compare(s.object.At, at), 0)
}

// queueAt says what the head at an offset is for. Of a user's own object, only its waiters give the heads away.
func (s *site) queueAt(at layout.Offset) queue {
	if i := slices.IndexFunc(s.queues, func(q queue) bool { return s.object.At+q.at == at }); i >= 0 {
		return s.queues[i]
	}
	return queue{wakeUp: WantWake, lock: WantLock, public: true}
}

// confirmDeaths reads the holders again if one is dead, since it may have let go first.
func (s *site) confirmDeaths(c *census) error {
	dead := map[layout.PeerID]bool{}
	for _, h := range s.holders {
		dead[h.ID] = c.who(h.ID).State == Dead
	}
	if !slices.ContainsFunc(s.holders, func(h Holder) bool { return dead[h.ID] }) {
		return nil
	}
	err := s.readHolders(c.roster.Mem)
	s.holders = slices.DeleteFunc(s.holders, func(h Holder) bool { return c.who(h.ID).State == Dead && !dead[h.ID] })
	return err
}

func (s *site) readHolders(m *shm.Mapping) (err error) {
	// An object that this process has no addresses for is shown as opaque.
	if s.decoded, err = decode(m, s.object); err != nil && !errors.Is(err, fault.ErrNoSpace) {
		return err
	}
	var heads []layout.Offset
	for _, q := range s.queues {
		heads = append(heads, s.object.At+q.at)
	}
	for _, w := range s.waits {
		heads = append(heads, w.head())
	}
	slices.Sort(heads)
	s.locks = map[layout.Offset]layout.Hold{}
	for _, at := range slices.Compact(heads) {
		head, err := m.Head(at)
		if err != nil {
			return err
		}
		hold := head.Owner.Load()
		if s.locks[at] = hold; hold&layout.UserHold != 0 && s.queueAt(at).public {
			s.hold(hold.Peer(), RoleHolder, 1)
		} else if !s.heldBy(hold.Peer()) {
			s.hold(hold.Peer(), RoleInternal, 1)
		}
	}
	return nil
}

func (s *site) heldBy(id layout.PeerID) bool {
	return slices.ContainsFunc(s.holders, func(h Holder) bool { return h.ID == id })
}

// describe also adds the object's waits to g.
func (s *site) describe(c *census, g waitGraph) Object {
	o := Object{Name: s.object.Name, Kind: shape.Kind(s.object.Kind), Size: s.object.Size, Holders: []Holder{}, Waiters: []Waiter{}}
	for _, h := range s.holders {
		// A running peer is past an internal lock in a moment, or is a waiter; a dead one is passed over.
		if h.Who = c.who(h.ID); h.Role != RoleInternal || h.State == Stopped {
			o.Holders = append(o.Holders, h)
		}
	}
	o.State = s.state(o.Holders)
	slices.SortFunc(s.waits, wait.compare)
	linked := map[[2]layout.PeerID]bool{}
	for _, w := range s.waits {
		who, q := c.who(w.State.Owner()), s.queueAt(w.head())
		waiter := Waiter{
			Who: who, For: q.wakeUp, Exclusive: w.Traits&layout.Exclusive != 0,
			Seconds: max(clock.Now().Sub(clock.Time(w.Since)), 0).Seconds(),
		}
		if w.forLock() {
			waiter.For = q.lock
		} else if w.Key != math.MaxUint64 {
			waiter.Key = new(w.Key)
		}
		o.Waiters = append(o.Waiters, waiter)

		blockers, reason := s.blockers(w, q)
		for _, id := range blockers {
			// A peer that waits for itself has several goroutines, and the holder among them is free to go on.
			if pair := [2]layout.PeerID{who.ID, id}; id != who.ID && !linked[pair] {
				linked[pair] = true
				g.add(Link{Who: who, Reason: reason, Object: o.Name, Kind: o.Kind, On: c.who(id)})
			}
		}
	}
	return o
}

// blockers returns the peers that must each let go before w can end.
func (s *site) blockers(w wait, q queue) (ids []layout.PeerID, why Reason) {
	if !w.forLock() {
		for _, h := range s.holders {
			if q.blocks != nil && h.Role != RoleInternal && q.blocks(h, w.Key) {
				ids = append(ids, h.ID)
			}
		}
		return ids, ReasonHeld
	}
	hold := s.locks[w.head()]
	if hold&layout.UserHold == 0 {
		return nil, ""
	}
	if slices.ContainsFunc(s.holders, func(h Holder) bool { return h.ID == hold.Peer() && h.Role == RoleInternal }) {
		return []layout.PeerID{hold.Peer()}, ReasonBehind
	}
	return []layout.PeerID{hold.Peer()}, ReasonHeld
}
