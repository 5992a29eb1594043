package report

import (
	"cmp"
	"maps"
	"slices"

	"github.com/waitq/waitq/internal/keys"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
)

// This file is the keys of a lock table. A key's waiters queue for the lock of a hidden
// object, its line. One that has got that waits for the holders on its shard's queue, under the key's hash.

// claim is one peer's stake in a key.
type claim struct {
	key string
	keys.Claim
}

func (s *site) isTable() bool { return s.object.Kind == layout.KindLockTable }

func (s *site) readClaims(m *shm.Mapping) error {
	s.claims = s.claims[:0]
	return keys.Walk(m, s.object, func(key string, c keys.Claim) { s.claims = append(s.claims, claim{key, c}) })
}

// giveLinesToTables returns the sites that are not hidden.
func giveLinesToTables(sites []*site) []*site {
	lines := map[layout.Ref][]*site{}
	sites = slices.DeleteFunc(sites, func(s *site) bool {
		if hidden(s.object) && s.object.Kind == layout.KindKeyLine {
			table, _ := keys.LineOf(s.object.Name)
			lines[table] = append(lines[table], s)
		}
		return hidden(s.object)
	})
	for _, s := range sites {
		s.lines = lines[s.object.Ref]
	}
	return sites
}

// keyring is the keys of one table, while they are being described.
type keyring struct {
	census *census
	link   func(Link)
	byText map[string]*Key
}

// describeKeys returns the keys that are held, awaited or marked, and takes their waits from the site's.
func (s *site) describeKeys(c *census, link func(Link)) []Key {
	type place struct {
		peer layout.PeerID
		hash keys.Hash
	}
	r, wanted := keyring{c, link, map[string]*Key{}}, map[place]string{}
	for _, claim := range s.claims {
		if r.addHolder(claim); claim.Stake&layout.Wanting != 0 {
			wanted[place{claim.Peer, keys.HashOf(claim.key)}] = claim.key
		}
	}
	s.waits = slices.DeleteFunc(s.waits, func(w wait) bool {
		key, known := wanted[place{w.State.Owner(), keys.Hash(w.Key)}]
		if known = known && !w.forLock(); known {
			r.addFirst(r.key(key), w)
		}
		return known
	})
	for _, line := range s.lines {
		_, key := keys.LineOf(line.object.Name)
		for _, w := range line.waits {
			r.addFollower(r.key(key), w, line.locks[w.head()])
		}
	}
	all := make([]Key, 0, len(r.byText))
	for _, text := range slices.Sorted(maps.Keys(r.byText)) {
		k := r.byText[text]
		slices.SortFunc(k.Holders, func(a, b Holder) int { return cmp.Compare(a.ID, b.ID) })
		all = append(all, *k)
	}
	return all
}

func (r keyring) key(text string) *Key {
	k := r.byText[text]
	if k == nil {
		k = &Key{Key: text, Holders: []Holder{}, Waiters: []Waiter{}}
		r.byText[text] = k
	}
	return k
}

// addHolder leaves out a dead reader, whose claim means nothing.
func (r keyring) addHolder(c claim) {
	who, reads := r.census.who(c.Peer), int64(c.Stake&layout.Readers)
	switch {
	case c.Stake&layout.Writing != 0:
		k := r.key(c.key)
		k.Holders = append(k.Holders, Holder{who, RoleWriter, 1})
		k.Locked, k.OwnerDied = k.Locked || who.State != Dead, k.OwnerDied || who.State == Dead
	case reads != 0 && who.State != Dead:
		k := r.key(c.key)
		k.Holders, k.Readers = append(k.Holders, Holder{who, RoleReader, reads}), k.Readers+reads
	}
}

// addFirst adds the first in line. Nothing records what it wants, but no holder
// comes while it is first, and a reader would not have queued behind readers.
func (r keyring) addFirst(k *Key, w wait) {
	waiter := w.describe(r.census, WantLock)
	if waiter.Key = nil; k.Readers > 0 {
		waiter.For = WantReaders
	}
	k.Waiters = append(k.Waiters, waiter)
	for _, h := range k.Holders {
		r.link(Link{Who: waiter.Who, Reason: ReasonHeld, Key: &k.Key, On: h.Who})
	}
}

// addFollower adds one that waits for the line's lock. Whoever has that, it cannot go on before a writer does.
func (r keyring) addFollower(k *Key, w wait, line layout.Hold) {
	waiter := w.describe(r.census, WantLock)
	k.Waiters = append(k.Waiters, waiter)
	if i := slices.IndexFunc(k.Holders, func(h Holder) bool { return h.Role == RoleWriter && h.State != Dead }); i >= 0 {
		r.link(Link{Who: waiter.Who, Reason: ReasonHeld, Key: &k.Key, On: k.Holders[i].Who})
	} else if line&layout.UserHold != 0 {
		r.link(Link{Who: waiter.Who, Reason: ReasonBehind, Key: &k.Key, On: r.census.who(line.Peer())})
	}
}

func summarize(all []Key) (s lockTableState) {
	s.Keys = len(all)
	for _, k := range all {
		if len(k.Waiters) > 0 {
			s.Contended++
		}
		if k.OwnerDied {
			s.Abandoned++
		}
	}
	return s
}
