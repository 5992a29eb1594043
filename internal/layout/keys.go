package layout

const (
	// KindLockTable is the kind of a LockTable.
	KindLockTable = "locktable"
	// KindKeyLine is the kind of the Hidden object, one Head, for whose lock a key's waiters
	// queue. Its name is the Ref of the table's Object, little-endian, and then the key.
	KindKeyLine = "keyline"

	// MaxKey is the length of the longest key, in bytes.
	MaxKey = 4096
	// Shards is the number of parts of a LockTable.
	Shards = 64
	// Shelves is the number of shelves in each.
	Shelves = 13
	// ShelfRoots is the number of trees on each of those.
	ShelfRoots = 7
)

// LockTable is locks by key.
type LockTable struct{ Shards [Shards]Shard }

// Shard is the keys that share a queue.
type Shard struct {
	Shelves [Shelves]Shelf
	Drain   Head // where the first in each key's line waits for the holders; its Key is the key's hash
}

// Shelf is the claims on some keys. It is one line, and taking a free key writes no other that peers share.
type Shelf struct {
	Revision Word64[Revision] // guards Roots, and the Place and Stake of each claim in them
	Roots    [ShelfRoots]Cell
}

// Claim is one peer's stake in one key, and an annex of the table. The key's bytes follow it.
type Claim struct {
	Annex
	Place  Node // its Tag is the high half of the key's hash; the low half picks the tree
	Stake  Cell
	Peer   PeerID
	Length uint32
	_      uint32
}

// Stake is what a Claim's peer has of the key. It is never zero in a tree.
type Stake uint32

// The parts of a Stake.
const (
	Reading Stake = 1           // one read lock
	Readers Stake = Wanting - 1 // their number
	Wanting Stake = 1 << 30     // it has calls in the key's line
	Writing Stake = 1 << 31     // if the peer has gone, this is OwnerDied
)
