package waitq

import (
	"fmt"

	"github.com/waitq/waitq/internal/fault"
)

// Errors name the segment, the object and the cause; match them with [errors.Is].
// A bad name, size or setting is [io/fs.ErrInvalid].
var (
	// ErrClosed means that this peer has been closed. It also matches [io/fs.ErrClosed].
	ErrClosed = fault.ErrClosed
	// ErrNoSpace means that the file system is full, or that the segment has reached a limit.
	ErrNoSpace = fault.ErrNoSpace
	// ErrMismatch means that a name is in use for another kind, size, layout or setting. The error says what differs.
	ErrMismatch = fault.ErrMismatch
	// ErrInUse means that a peer, which the error names, stands in the way of deleting an object.
	ErrInUse = fault.ErrInUse
	// ErrVersion means that a newer release wrote the segment.
	ErrVersion = fault.ErrVersion
	// ErrCorrupt means that the file is no segment, or is cut short or damaged.
	ErrCorrupt = fault.ErrCorrupt
)

// labelOf quotes the name, which may hold anything.
func labelOf(name string) string { return fmt.Sprintf("segment %q", name) }

const anonymousLabel = "anonymous segment"
