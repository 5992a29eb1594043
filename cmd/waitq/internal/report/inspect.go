package report

import (
	"cmp"
	"fmt"
	"os"
	"slices"

	"github.com/waitq/waitq/cmd/waitq/internal/door"
	"github.com/waitq/waitq/internal/directory"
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
		new(Grace).await(roster)
		if r.File, err = describeFile(name, os.Stat); err != nil {
			return err
		}
		if r.Space, err = spaceOf(roster.Mem); err != nil {
			return err
		}
		sites, err := findSites(roster.Mem)
		if err != nil {
			return err
		}
		for _, s := range sites {
			s.readHolders(roster.Mem)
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
		s.confirmDeaths(c)
	}
	if sites, err = survivors(roster.Mem, sites); err != nil {
		return err
	}
	for _, s := range sites {
		s.waits = slices.DeleteFunc(s.waits, func(w wait) bool { return w.over() || c.who(w.State.Owner()).State == Dead })
		slices.SortFunc(s.waits, wait.compare)
	}
	g, lines := waitGraph{}, door.Count(roster.File)
	r.Outside = lines.At(door.Seats)
	r.Connections = describeConnections(c, sites)
	for _, s := range giveLinesToTables(sites) {
		o := s.describe(c, g)
		o.Outside = lines.At(o.Name)
		r.Objects = append(r.Objects, o)
	}
	c.linkCommands(g)
	r.Peers, r.Cycles, r.waits = c.list(r.Objects, r.Connections), g.cycles(), g
	return nil
}

// site is an object, and what was going on there.
type site struct {
	sighting
	waits []wait
	decoded
	locks  map[layout.Offset]layout.Hold // by head
	users  []layout.PeerID
	damage error // unless the object has been deleted meanwhile

	claims []claim // of a lock table
	lines  []*site // of its keys
}

// findSites returns the objects by name, hidden ones too, each with the waits on the queues inside it.
func findSites(m *shm.Mapping) (sites []*site, err error) {
	all, err := directory.Objects(m)
	if err != nil {
		return nil, err
	}
	slices.SortFunc(all, func(a, b directory.Info) int { return cmp.Compare(a.Name, b.Name) })
	for _, o := range all {
		if seen, err := sight(m, o); err != nil {
			return nil, err
		} else if seen.object.Ref != 0 {
			sites = append(sites, &site{sighting: seen})
		}
	}
	exits := new(site)
	exits.object = directory.Info{Spec: directory.Spec{Kind: kindExits, Size: int(shm.SizeOf[layout.Head]())}, At: shm.ExitQueue}
	byPlace := append([]*site{exits}, sites...)
	slices.SortFunc(byPlace, func(a, b *site) int { return cmp.Compare(a.object.At, b.object.At) })
	waits, err := readWaits(m)
	for _, w := range waits {
		if i, found := slices.BinarySearchFunc(byPlace, w.head(), (*site).locate); found {
			byPlace[i].waits = append(byPlace[i].waits, w)
		}
	}
	if len(exits.waits) > 0 {
		sites = append(sites, exits)
	}
	return sites, err
}

// survivors returns the sites whose objects have lasted while they were read, with their users.
func survivors(m *shm.Mapping, sites []*site) (lasting []*site, err error) {
	for _, s := range sites {
		lasted := s.object.At == shm.ExitQueue
		if !lasted {
			if lasted, s.users, err = s.revisit(m); err != nil {
				return nil, err
			}
		}
		if lasted && s.damage != nil {
			return nil, s.damage
		}
		if lasted {
			lasting = append(lasting, s)
		}
	}
	return lasting, nil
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
func (s *site) confirmDeaths(c *census) {
	dead := map[layout.PeerID]bool{}
	note := func(id layout.PeerID) {
		if c.who(id).State == Dead {
			dead[id] = true
		}
	}
	for _, h := range s.holders {
		note(h.ID)
	}
	for _, claim := range s.claims {
		note(claim.Peer)
	}
	if len(dead) == 0 {
		return
	}
	s.readHolders(c.roster.Mem)
	unconfirmed := func(id layout.PeerID) bool { return c.who(id).State == Dead && !dead[id] }
	s.holders = slices.DeleteFunc(s.holders, func(h Holder) bool { return unconfirmed(h.ID) })
	s.claims = slices.DeleteFunc(s.claims, func(claim claim) bool { return unconfirmed(claim.Peer) })
}

func (s *site) readHolders(m *shm.Mapping) {
	s.damage = cmp.Or(s.damage, guarded(func() (err error) {
		if s.decoded, err = decode(m, s.object); err == nil && s.isTable() {
			if err = s.readClaims(m); err != nil {
				err = fmt.Errorf("%s %q: %w", s.object.Kind, s.object.Name, err)
			}
		}
		// An object that this process has no addresses for is shown as opaque.
		if err := unlessUnmapped(err); err != nil {
			return err
		}
		return s.readLocks(m)
	}))
}

func (s *site) readLocks(m *shm.Mapping) error {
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
	o := Object{
		Name: s.object.Name, Kind: shape.Kind(s.object.Kind), Size: s.object.Size,
		Holders: []Holder{}, Waiters: []Waiter{}, Users: []Who{}, Temporary: s.object.Class == layout.Temporary,
	}
	for _, id := range s.users {
		if who := c.who(id); who.State != Dead {
			o.Users = append(o.Users, who)
		}
	}
	for _, h := range s.holders {
		// A running peer is past an internal lock in a moment, or is a waiter; a dead one is passed over.
		if h.Who = c.who(h.ID); h.Role != RoleInternal || h.State == Stopped || h.State == Ending {
			o.Holders = append(o.Holders, h)
		}
	}
	linked := map[[2]layout.PeerID]bool{}
	link := func(l Link) {
		// A peer that waits for itself has several goroutines, and the holder among them is free to go on.
		// One that is ending has left its entry behind, and waits for nothing.
		if pair := [2]layout.PeerID{l.ID, l.On.ID}; l.ID != l.On.ID && l.State != Ending && !linked[pair] {
			linked[pair], l.Object, l.Kind = true, o.Name, o.Kind
			g.add(l)
		}
	}
	if o.State = s.state(o.Holders); s.isTable() {
		o.Keys = s.describeKeys(c, link)
		o.State = summarize(o.Keys)
	}
	for _, w := range s.waits {
		q := s.queueAt(w.head())
		waiter := w.describe(c, q.wakeUp)
		if w.forLock() {
			waiter.For = q.lock
		}
		o.Waiters = append(o.Waiters, waiter)

		blockers, reason := s.blockers(w, q)
		for _, id := range blockers {
			link(Link{Who: waiter.Who, Reason: reason, On: c.who(id)})
		}
	}
	if s.topic != nil {
		o.describeTopic(c, s.topic, link)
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
