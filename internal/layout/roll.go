package layout

const (
	// RollRoots is the number of trees in the roll.
	RollRoots = 4
	// RollListings is the number of listings in a node.
	RollListings = 14
)

// Roll is a node of the tree that lists who holds a ticket for which lock. A lock's
// listings lie along the path that its offset's hash picks. Nodes are only ever added.
type Roll struct {
	Self     Ref // zero in a root
	_        [12]byte
	Children [4]Word32[Ref]
	Listings [RollListings]Listing
}

// Listing is one ticket holder.
type Listing struct {
	Holder   Word64[Holder]
	Lateness Word64[Lateness]
}

// Holder says who has a Listing, which is free while this is zero:
//
//	bits 0-31    the Ref of an entry, whose LockOf is the lock and whose Order is the ticket
//	bits 32-53   the low bits of its peer's serial
//	bits 54-63   the top bits of the lock's hash
type Holder uint64

// Lateness is what those behind a ticket holder know of its delay. Only order depends on it.
//
//	bits 0-31    the clock.Coarse at which it was first missed, if bit 32 is set
//	bit  32      it has not run since
//	bits 40-47   how often it has been overtaken for being late
//	bits 48-63   the milliseconds of grace that it asks for, beyond the usual
type Lateness uint64
