// Package report reads segments from outside. It joins as no peer, takes no lock and
// maps read-only, so it cannot block on a segment or disturb it, whatever state that is in.
//
// The JSON names in this package are the command's output, and never change.
package report

import (
	"fmt"

	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shape"
)

// File is what the file system says of a segment.
type File struct {
	Name  string `json:"name"`
	Path  string `json:"path"`
	Owner string `json:"owner"`
	UID   uint32 `json:"uid"`
	Mode  string `json:"mode"`
}

// Space is a segment's memory, in bytes.
type Space struct {
	Used     uint64 `json:"used"`
	Limit    uint64 `json:"limit"`
	Free     uint64 `json:"free"`     // it has been used, and can be again
	Returned uint64 `json:"returned"` // how much of Free has gone back to the system
	Sealed   bool   `json:"sealed"`   // against the releases that never free any
}

// Listing is a segment in brief. It has either Contents or an Error.
type Listing struct {
	File
	*Contents
	Error string `json:"error,omitempty"`
}

// Contents counts what is in a segment.
type Contents struct {
	Space
	Peers   int `json:"peers"`
	Objects int `json:"objects"`
}

// Report is a segment in full.
type Report struct {
	File
	Space
	Peers   []Peer   `json:"peers"`
	Objects []Object `json:"objects"`
	Cycles  []Cycle  `json:"cycles"`
	Outside int      `json:"outside,omitzero"` // jobs that wait for room for another peer

	Connections []Connection `json:"connections,omitempty"`

	waits      waitGraph
	bystanders []Peer // left out of Peers, in a report on one object
}

// PeerState is what a peer's process is doing.
type PeerState string

// The states of a peer.
const (
	Running PeerState = "running"
	Stopped PeerState = "stopped"
	Ending  PeerState = "ending"  // its process has gone, and ones that it started keep what it holds
	Dead    PeerState = "dead"    // or it closed while it held something
	Unknown PeerState = "unknown" // alive, in a process that cannot be seen from here
)

// Who names a peer.
type Who struct {
	ID    layout.PeerID `json:"peer"`
	PID   int           `json:"pid"` // in this PID namespace, or zero
	State PeerState     `json:"state"`
}

// Peer is a peer that is alive, or has left something behind.
type Peer struct {
	Who
	InnerPID int     `json:"inner_pid,omitempty"` // in its own PID namespace, if that is another
	Command  string  `json:"command"`
	Records  Records `json:"records,omitempty"` // empty if it is dead
}

// Records says how many of a peer's openings show in [Object.Users].
type Records string

// The values of Records.
const (
	RecordsAll  Records = "all"
	RecordsSome Records = "some" // the segment had no room for the rest
	RecordsNone Records = "none" // it is of an earlier release
)

// Object is a named object, and who is at it.
type Object struct {
	Name      string       `json:"name"`
	Kind      shape.Kind   `json:"kind"`
	Size      int          `json:"size"`
	State     fmt.Stringer `json:"state"` // its fields depend on Kind
	Holders   []Holder     `json:"holders"`
	Waiters   []Waiter     `json:"waiters"`
	Users     []Who        `json:"users"` // the live peers that have it open
	Temporary bool         `json:"temporary"`
	Keys      []Key        `json:"keys,omitzero"`    // of a lock table
	Outside   int          `json:"outside,omitzero"` // jobs at the back of its line, which are no peers yet

	// These are a topic's, and have only live peers.
	Subscribers []Subscriber `json:"subscribers,omitzero"`
	Fills       []Hold       `json:"fills,omitzero"` // messages that are being written
	Pins        []Hold       `json:"pins,omitzero"`  // messages that Lossy or closed subscribers are reading
}

// Subscriber is one of a topic's.
type Subscriber struct {
	Who
	Lossy    bool   `json:"lossy"`
	Behind   uint64 `json:"behind"`   // messages that it has not done with
	Missed   uint64 `json:"missed"`   // how many of those have given way
	Bytes    int    `json:"bytes"`    // the room of the rest
	Blocking bool   `json:"blocking"` // a publisher waits for it
}

// Hold is the messages of a topic that one peer is at, and their room.
type Hold struct {
	Who
	Count int `json:"count"`
	Bytes int `json:"bytes"`
}

// Key is one that is held or awaited, or whose owner died.
type Key struct {
	Key string `json:"key"`
	rwMutexState
	Holders []Holder `json:"holders"`
	Waiters []Waiter `json:"waiters"`
}

// Connection is one of package shmnet. It may have outlived its listener.
type Connection struct {
	ID       string `json:"id"`
	Listener string `json:"listener"` // the name that was dialled
	State    Phase  `json:"state"`
	Accepted bool   `json:"accepted"`
	Dialer   End    `json:"dialer"`
	Acceptor End    `json:"acceptor"`
}

// Phase is how far a connection has come.
type Phase string

// The phases. A connection is in the first that applies.
const (
	PhaseDamaged    Phase = "damaged"
	PhaseReset      Phase = "reset" // its listener closed or died, and never accepted it
	PhaseUnaccepted Phase = "unaccepted"
	PhasePeerGone   Phase = "peer-gone"   // an end's peer went without closing it
	PhaseClosed     Phase = "closed"      // at one end
	PhaseHalfClosed Phase = "half-closed" // an end writes no more
	PhaseOpen       Phase = "open"
)

// End is one end of a connection.
type End struct {
	Who
	Unread      int      `json:"unread"` // the bytes that wait for it
	Buffer      int      `json:"buffer"` // the memory that they wait in
	WriteClosed bool     `json:"write_closed"`
	Closed      bool     `json:"closed"`
	Waiters     []Waiter `json:"waiters"` // its Read and its Write
}

// Role is what a holder has of an object.
type Role string

// The roles.
const (
	RoleHolder   Role = "holder"
	RoleReader   Role = "reader"
	RoleWriter   Role = "writer"
	RoleMember   Role = "member"
	RoleReceiver Role = "receiver"
	RoleOwner    Role = "owner"    // of a listener
	RoleInternal Role = "internal" // it has a lock of the object's own
)

// Holder is a peer that has something of an object.
type Holder struct {
	Who
	Role  Role  `json:"role"`
	Count int64 `json:"count"`
}

// Want is what a waiter waits for.
type Want string

// The wants.
const (
	WantLock        Want = "lock"
	WantReaders     Want = "readers"
	WantPermits     Want = "permits"
	WantWake        Want = "wake"
	WantCompletion  Want = "completion"
	WantRound       Want = "round"
	WantTick        Want = "tick"
	WantData        Want = "data"
	WantRoom        Want = "room"
	WantConnection  Want = "connection"
	WantSubscribers Want = "subscribers"
)

// Waiter is one waiting call.
type Waiter struct {
	Who
	For       Want    `json:"for"`
	Seconds   float64 `json:"seconds"`
	Exclusive bool    `json:"exclusive"`
	Key       *uint64 `json:"key,omitempty,string"` // a string, since many readers of JSON round large numbers
}

// Cycle is peers that each wait for the next, and the last for the first.
type Cycle []Link

// Reason is why one peer waits for another.
type Reason string

// The reasons.
const (
	ReasonHeld    Reason = "held"    // the other holds the object
	ReasonBehind  Reason = "behind"  // the other is first in line for it
	ReasonCommand Reason = "command" // the other is, or runs under, this waitq's CMD
	ReasonUnread  Reason = "unread"  // the other is a topic's slowest subscriber
)

// Link is one step of a Cycle.
type Link struct {
	Who
	Reason Reason     `json:"reason"`
	Object string     `json:"object,omitempty"`
	Kind   shape.Kind `json:"kind,omitempty"`
	Key    *string    `json:"key,omitempty"` // of a lock table; it may be empty
	On     Who        `json:"on"`
}
