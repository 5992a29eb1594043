package layout

const (
	// NameRoots is the number of trees in the directory.
	NameRoots = 1024
	// MaxName is the length of the longest name or kind, in bytes.
	MaxName = 255
)

// The kinds of the root package's own objects.
const (
	KindQueue = "queue"
	KindVar   = "var"
)

// Name is a node of the first directory, a search tree that branches on two bits of a name's hash at each level.
// The name's bytes follow it. Nodes are added until the segment is sealed, and then each gives way to a Record.
type Name struct {
	Children [4]Word32[Ref]
	Object   Word32[Ref]    // the finished Object; set once
	Draft    Word32[Ref]    // the Object that was last begun
	Creator  Word64[PeerID] // who is building it; only advice, which saves space
	Progress Word32[uint32] // changes while the creator is at work
	Sum      uint32         // CRC-32 of the name
	Length   uint32
	_        uint32
}

// Object describes a named object. The kind's bytes follow it, and the
// object's own memory starts at the next line after those.
type Object struct {
	Writer     Word64[PeerID] // the only peer that may write it until it is finished
	Size       uint64
	Layout     uint64 // for a Var, the fingerprint of its type
	Lines      uint32 // the size of the whole allocation
	KindLength uint32
	Sum        uint32 // CRC-32 of Size, Layout, the kind and the name
	NoteLength uint16 // of what follows the memory: a CRC-32 and then, for a Var, a description of its type
	NoteCheck  uint16 // NoteLength xor the low half of Sum, or else there is no note
}

// Record is a name in a sealed segment. The name's bytes follow it. Its Node is in a tree of
// names, by the high half of their hashes, until it is deleted, and is then an annex without a parent.
type Record struct {
	Annex
	Object Ref
	Length uint16
	Class  Class
}

// Class says how long an object lasts, and who sees it.
type Class uint16

// The classes.
const (
	Lasting   Class = iota
	Temporary       // deleted once it is not in use
	Hidden          // temporary, and the library's own: its name is apart from users' names
)

// UsersWidth is how many slots a Users covers.
const UsersWidth = 64

// Users says which of some slots' peers have an object open. A
// bit counts only if its slot's Desk.Since is not zero, and is at most AsOf.
type Users struct {
	Node         // its Tag is made from the object's Ref
	First uint32 // the slot of bit 0
	_     uint32
	AsOf  Wide
	Bits  Wide
}
