package waitq

import (
	"context"
	"runtime"

	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/liveness"
)

// Peer describes a live peer.
type Peer struct {
	ID      PeerID
	PID     int    // in the peer's own PID namespace
	Command string // the first 192 bytes of its command line
}

// MaxPeers returns how many peers can have the segment open at once. One more gets [ErrNoSpace].
func (s *Segment) MaxPeers() int { return layout.MaxPeers }

// Self returns this peer's ID.
func (s *Segment) Self() PeerID { return PeerID(s.view.Self) }

// Alive says whether a peer has neither died nor closed. It is one memory read,
// which turns false by itself; from then on, that peer writes no more.
func (s *Segment) Alive(id PeerID) bool {
	alive := s.view.Mem.Header.Alive(layout.PeerID(id))
	runtime.KeepAlive(s)
	return alive
}

// Gone is the opposite of [Segment.Alive], for a call that is about to fail because of id and will
// not wait. Alive turns false a moment after a death. If id's process has begun to end, Gone asks the
// kernel directly, so it is true as soon as that process has been waited for.
func (s *Segment) Gone(id PeerID) bool { return s.watcher.Gone(layout.PeerID(id)) }

// Peers returns the live peers, by slot.
func (s *Segment) Peers() []Peer {
	defer runtime.KeepAlive(s)
	live, err := liveness.Peers(s.view.Mem)
	s.view.Report(err)
	var peers []Peer
	for _, p := range live {
		peers = append(peers, Peer{ID: PeerID(p.ID), PID: p.PID, Command: p.Command})
	}
	return peers
}

// WaitExit waits until a peer is not [Segment.Alive].
func (s *Segment) WaitExit(ctx context.Context, id PeerID) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	return s.exits.Wait(ctx, func() bool { return !s.Alive(id) }, WatchPeer(id))
}
