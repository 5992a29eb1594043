package shape

import "sync/atomic"

// Claim is an overtaken waiter's right to go first; package precedence has the rules.
// It orders callers and guards no data, so its words may be torn, and a peer may ignore it.
type Claim struct {
	Since atomic.Int64 // a clock.Time after which calls that begin must give way; zero if there is no claim
	Peer  PeerWord     // the claimant's
	Until atomic.Int64 // the clock.Time at which it lapses or, until somebody gives way, minus the time.Duration that it then has
}

// Stands says whether there is a claim.
func (c *Claim) Stands() bool { return c.Since.Load() != 0 }
