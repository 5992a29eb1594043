//go:build killpoints

package sweep

import (
	"fmt"
	"io"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/pipe"
	"github.com/waitq/waitq/shmsync"
)

// This file holds a call up between reading a record and acting on it, while other peers reuse that record.

// peersIn returns a function that opens one more peer of a new segment.
func peersIn(t *testing.T) func() *peer {
	path, ctx := testproc.SegmentPath(t), testproc.Context(t)
	return func() *peer {
		p := &peer{ctx: ctx, path: path}
		p.open()
		t.Cleanup(func() { require.NoError(t, p.Close()) })
		return p
	}
}

// holdUp makes the next call that reaches a point in this process wait there, from the closing of held until resume.
func holdUp(t *testing.T, point killpoint.Name) (held <-chan struct{}, resume func()) {
	first, reached, resumed := make(chan struct{}, 1), make(chan struct{}), make(chan struct{})
	killpoint.OnReach(func(name killpoint.Name) {
		if name != point {
			return
		}
		select {
		case first <- struct{}{}:
			close(reached)
			<-resumed
		default:
		}
	})
	resume = sync.OnceFunc(func() { close(resumed) })
	t.Cleanup(func() { resume(); killpoint.OnReach(waitAtCurtain) })
	return reached, resume
}

func TestBarrierWaiterSeesABreakThatAnHeirHides(t *testing.T) {
	join := peersIn(t)
	waiter, member := join(), join()
	require.NoError(t, barrierOf(member).Join())
	asleep, goOn := holdUp(t, "wait/tested")
	result := make(chan error, 1)
	go func() { _, err := barrierOf(waiter).Wait(waiter.ctx); result <- err }()
	<-asleep

	held, resume := holdUp(t, "barrier/looking")
	require.NoError(t, member.Close())
	goOn()
	<-held
	heir := join()
	require.Equal(t, member.Self().Slot(), heir.Self().Slot())
	require.NoError(t, barrierOf(heir).Join())
	resume()
	require.ErrorIs(t, <-result, shmsync.ErrBroken)
	require.NoError(t, waiter.ctx.Err(), "it slept on a broken barrier")
}

// breakStream has a new peer write and go without closing its end, which a revives first and keeps open meanwhile.
// With an heir, the slot's next peer opens and closes the end, which leaves a record that names nobody.
func breakStream(a *peer, text string, heir bool) {
	w := pipeWriter(a)
	visit := func(use func(*pipe.Writer)) {
		p := &peer{path: a.path}
		p.open()
		use(pipeWriter(p))
		require.NoError(a, p.Close())
	}
	visit(func(w *pipe.Writer) { must(w.Write([]byte(text))) })
	if heir {
		visit(func(w *pipe.Writer) { require.NoError(a, w.Close()) })
	}
	require.NoError(a, w.Close())
}

// The victim finds a broken stream and stalls. Others revive it and break it again, which the victim must not forget.
func init() {
	for _, heir := range []bool{false, true} {
		register(scenario{
			name: fmt.Sprint("pipe-stalled-opener-heir-", heir),
			victim: func(v *actor) {
				killpoint.OnReach(func(point killpoint.Name) {
					if v.reach(point); point == "pipe/surveyed" {
						v.pause()
					}
				})
				v.pause()
				require.NoError(v, pipeWriter(v.peer).Close())
			},
			play: func(s *stage) {
				r, reviver := pipeReader(s.join().peer), s.join().peer
				breakStream(reviver, "old", heir)
				s.resume()
				breakStream(reviver, "new", heir)
				s.finish()
				got, err := io.ReadAll(r)
				require.Equal(s, "oldnew", string(got))
				require.ErrorIs(s, err, io.ErrUnexpectedEOF)
			},
		})
	}
}
