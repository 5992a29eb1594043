//go:build killpoints

package sweep

import (
	"fmt"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/shape"
)

// This file is claims. They work alike in every primitive, so a completion stands for all.

// registerClaim sweeps a waiter that prepare leaves asleep. It runs alone, so that it passes
// every point, and with a survivor behind it, who must get what it does not take.
func registerClaim(name string, prepare func(*stage, *peer, *shape.Claim)) {
	for _, alone := range []bool{true, false} {
		register(scenario{
			name:   fmt.Sprint(name, "-alone-", alone),
			victim: func(v *actor) { c := completionOf(v.peer); v.pause(); require.NoError(v, c.Wait(v.ctx)) },
			play: func(s *stage) {
				p := s.join().peer
				shared := sharedOf[shape.Completion](p, shape.KindCompletion)
				if prepare(s, p, &shared.Claim); alone {
					s.finish()
				}
				behind := awaitCompletion(s.join())
				s.until(func() bool { return shared.State().Pending == 0 })
				completionOf(p).Complete()
				s.succeed(behind)
			},
		})
	}
}

func init() {
	registerClaim("claim-claimant", func(s *stage, p *peer, claim *shape.Claim) {
		queue := must(p.Bind(&sharedOf[shape.Completion](p, shape.KindCompletion).Head))
		s.resume()
		s.until(func() bool {
			queue.Wake() // for nothing, so this hides no lost wake-up
			return claim.Stands() || s.died()
		})
		completionOf(p).Complete()
	})
	// The claimant never comes.
	registerClaim("claim-lapse", func(s *stage, p *peer, claim *shape.Claim) {
		claim.Peer.Store(p.Self())
		claim.Until.Store(-int64(5 * time.Millisecond))
		claim.Since.Store(1)
		completionOf(p).Complete()
		s.resume()
	})
}
