package layout

// Cell is a word that only transactions change: a value in the low half, and above it a stamp that differs with each change.
type Cell = Word64[Stamped]

// Stamped is what a Cell holds.
type Stamped uint64

// Wide is a 64-bit value in two cells, the low half first.
type Wide [2]Cell

// Revision guards a set of cells:
//
//	bits 0-11    zero, or 1 + the slot whose Log has been committed and is not yet written out in full
//	bits 12-63   the number of the last commit
type Revision uint64

// The parts of a Revision.
const (
	Author       Revision = NextRevision - 1
	GuestAuthor  Revision = MaxPeers + 1 // Books.GuestLog
	NextRevision Revision = 1 << 12
)

// LogLength is the most cells that one transaction changes.
const LogLength = 32

// Log is the changes of its slot's last transaction.
type Log struct {
	Domain   Word64[Offset]   // where the Revision is; zero once they are written out
	Revision Word64[Revision] // what that holds once they are committed
	Count    Word32[uint32]
	_        uint32
	At       [LogLength]Word64[Offset]
	Value    [LogLength]Word32[uint32]
}

// Node is a place in a binary tree that branches on one bit of a key at each
// level, from the top bit down. The key is Tag above the Ref of the node's line.
type Node struct {
	Links [2]Cell
	Tag   Cell
}

// Free is the first line of a run of free lines.
type Free struct {
	ByPlace Node // its Tag is its own Ref
	Hole    Cell // how many of its lines, from the start, may have no real pages; the first line's page always has one
	BySize  Node // its Tag is its number of lines
	_       [8]byte
}

// Annex starts memory that an object has beside its own. Its Node is in Books.Annexes, and the Tag is its Keeper.
type Annex struct {
	Node
	Lines  uint32
	Parent Ref // the Object
}

// Keeper says who answers for an Annex:
//
//	1 + slot     that slot's peer
//	Limbo        nobody: it is a deleted Record, whose object is yet to be freed
//	Parent       nobody: its peer has gone, and the parent's users have not looked at it
//	Parent + 1   the parent, until it is deleted
type Keeper uint32

// Limbo is a Keeper.
const Limbo Keeper = MaxPeers + 1

// Hand is memory that a peer is filling or freeing, and that nothing else refers to.
type Hand struct{ At, Lines Cell }

// Hands is the number of hands of a Desk.
const Hands = 3

// Desk is what a slot's peer needs for transactions. It stays with the slot.
type Desk struct {
	Self     Ref
	Making   Word32[uint32] // the Tag of a large object that it is creating; only advice
	Progress Word32[uint32] // changes while it is at that
	_        uint32
	Owner    Cell // bit 31 and the low bits of a serial; zero once all that the peer left has been settled
	Since    Wide // the number of the commit that enrolled the owner; zero once its openings are void
	Hands    [Hands]Hand
	_        [16]byte
	Log      Log
}

// The number of trees in the directory of a sealed segment, and of Users.
const (
	LastingRoots   = 128
	TemporaryRoots = 32
	UsersRoots     = 64
)

// AllImported is Books.Import once the first directory is no more.
const AllImported Ref = 1

// Books is the roots of the heap and of the directory. Revision guards every Cell in it.
type Books struct {
	_        [16]byte
	Revision Word64[Revision]
	ByPlace  Cell
	BySize   Cell
	Annexes  Cell
	Warm     Cell // how many free lines lie in whole pages that have not gone back to the system
	Import   Cell // the next Name to become a Record, children first; zero before the first

	Departed Cell // counts the peers that may have left temporary objects unused
	Reviewed Cell // Departed, when the last look for those began
	Orphaned Cell // changes when an Annex loses its peer

	Sealed     Word32[Flag]
	Strays     Word32[uint32] // changes when an entry is left linked without a waiter
	Spills     Word32[uint32] // changes when memory may have dropped out of the books
	Swept      Word32[uint32] // Spills + 1, when the last search for such memory began
	Idle       Word32[Flag]   // there may be blocks that nobody needs
	Culls      Word32[uint32] // changes before blocks are freed
	Punching   Word32[uint32] // not zero while free memory is out to give its pages back: see heap.punchers. Only a hint.
	Unrecorded Word32[uint32] // at least as many as the peers that have that flag
	Janitor    Word64[PeerID] // who is freeing blocks or spilt memory

	Guest    Word64[PeerID] // who is using GuestLog, for want of a Desk
	_        [96]byte
	GuestLog Log

	Lasting     [LastingRoots]Cell
	Temporaries [TemporaryRoots]Cell
	Users       [UsersRoots]Cell
}
