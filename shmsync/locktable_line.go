package shmsync

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/burst"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/directory"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/keyring"
	"github.com/waitq/waitq/internal/keys"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/sleep"
	"github.com/waitq/waitq/internal/store"
)

// This file is the order in which callers get a key. Who holds it is decided by the claims alone (package keyring).
//
// A key that is in demand has a gate, like an RWMutex's, in a hidden temporary object. A peer that has
// calls at the gate says so in its claim, which sends every newcomer there too. Only the gate's holder waits
// for the key's holders to leave. A writer keeps the gate while it writes, so that the gate knows how long holds last.

// keyLines is what all of a peer's handles on a table share.
type keyLines struct {
	*keyring.Ring
	segment *waitq.Segment
	drains  [layout.Shards]atomic.Pointer[waitq.Queue]
	holding atomic.Int64 // holds that came through a gate

	mu     sync.Mutex
	lines  map[string]*keyLine
	recent *keyLine // is kept open, since a key that is in demand tends to stay so
}

// keyLine is this peer's side of one key's gate. keyLines.mu guards its counts.
type keyLine struct {
	opening *store.Opening
	gate    *waitq.Queue
	head    *layout.Head
	key     string
	burst   burst.Burst // read locks that it takes while others are at the gate

	waiting int
	held    layout.Stake
}

func (l *keyLines) drain(k keys.Key) (q *waitq.Queue, err error) {
	known := &l.drains[k.Hash.Shard()]
	if q = known.Load(); q == nil {
		if q, err = l.segment.Bind(shape.HeadOf(&l.Table.Shards[k.Hash.Shard()].Drain)); err == nil {
			known.Store(q)
		}
	}
	return q, err
}

// join makes the caller one of a key's waiters.
func (l *keyLines) join(k keys.Key) (line *keyLine, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if line, err = l.open(k.Text); err != nil {
		return nil, err
	}
	if line.waiting == 0 {
		_, err = l.Take(k, layout.Wanting, false)
	}
	if err != nil {
		l.retire(line)
		return nil, err
	}
	line.waiting++
	l.recall(k, line)
	return line, nil
}

func (l *keyLines) open(key string) (*keyLine, error) {
	if line := l.lines[key]; line != nil {
		return line, nil
	}
	spec := directory.Spec{Kind: layout.KindKeyLine, Name: keys.LineName(l.Opening.Ref, key), Size: int(shm.SizeOf[layout.Head]())}
	opening, err := l.Store.Open(store.Want{Spec: spec, Hidden: true}, nil, func(o *directory.Info) error {
		if o.Size != spec.Size {
			return fault.Corruptf("the line for a key has %d bytes", o.Size)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	line := &keyLine{opening: opening, head: shm.As[layout.Head](opening.Mem), key: key}
	if line.gate, err = l.segment.Bind(shape.HeadOf(line.head)); err != nil {
		l.Store.Release(opening)
		return nil, err
	}
	line.burst.Watch(line.head)
	l.lines[key] = line
	return line, nil
}

// leave ends a wait, which has got some stake or none.
func (l *keyLines) leave(k keys.Key, line *keyLine, got layout.Stake) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if line.held += got; got != 0 {
		l.holding.Add(1)
	}
	if line.waiting--; line.waiting == 0 {
		l.Give(k, layout.Wanting)
	}
	l.retire(line)
}

// retire lets go of a line that is not in use, once another has fallen idle after it.
func (l *keyLines) retire(line *keyLine) {
	if line.waiting != 0 || line.held != 0 || line == l.recent {
		return
	}
	if line, l.recent = l.recent, line; line != nil && line.waiting == 0 && line.held == 0 {
		delete(l.lines, line.key)
		l.Store.Release(line.opening)
	}
}

// Detach comes before the peer's last release of the table.
func (l *keyLines) Detach() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, line := range l.lines {
		l.Store.Release(line.opening)
	}
	clear(l.lines)
	l.recent = nil
	l.Empty()
}

// takeFromLive is Take for a caller that must not be refused because of a peer that has only just died.
func (l *keyLines) takeFromLive(k keys.Key, want layout.Stake, polite bool) (keys.Claim, error) {
	for {
		obstacle, err := l.Take(k, want, polite)
		if err != nil || obstacle.Peer == 0 || !l.segment.Gone(waitq.PeerID(obstacle.Peer)) {
			return obstacle, err
		}
	}
}

// await takes a key through its gate.
func (l *keyLines) await(ctx context.Context, k keys.Key, want layout.Stake) error {
	drain, err := l.drain(k)
	if err != nil {
		return err
	}
	line, err := l.join(k)
	if err != nil {
		return err
	}
	var got layout.Stake
	defer func() { l.leave(k, line, got) }()
	for first := false; !first; first = !l.lend(k, line) {
		if err := line.gate.Lock(ctx); err != nil {
			return err
		}
	}
	killpoint.At("key/first")
	var refused error
	waited := false
	err = drain.Wait(ctx, func() bool {
		// As for an RWMutex, a deadline that has passed behind absent tickets is no reason to refuse what is free.
		if refused = ctx.Err(); refused != nil && (waited || errors.Is(refused, context.Canceled)) {
			return true
		}
		var obstacle keys.Claim
		if obstacle, refused = l.Take(k, want, false); refused == nil && obstacle.Peer == 0 {
			got = want
		}
		waited = true
		return got != 0 || refused != nil
	}, waitq.Key(uint64(k.Hash)), waitq.WatchExits())
	if line.pass(got); err == nil {
		err = refused
	}
	return err
}

// pass is for the gate's holder, once it has got some stake or none.
func (line *keyLine) pass(got layout.Stake) {
	if got == layout.Reading {
		line.burst.Begin()
	}
	if got != layout.Writing {
		line.gate.Unlock()
	}
}

// tryInLine is await for a Try call, which must not fail just because a reader is passing through the gate.
func (l *keyLines) tryInLine(k keys.Key, want layout.Stake) bool {
	line, err := l.join(k)
	if l.Store.Report(err); err != nil {
		return false
	}
	var got layout.Stake
	start, entered := clock.Now(), false
	sleep.Poll(patience, func() bool {
		entered = line.gate.TryLock()
		return entered || want == layout.Writing || l.segment.Err() != nil ||
			l.Writer(k) != 0 || l.awaited(k) || line.head.Hungry.Load() != layout.No && clock.Now().Sub(start) > impatience
	})
	if entered {
		obstacle, err := l.takeFromLive(k, want, false)
		if l.Store.Report(err); err == nil && obstacle.Peer == 0 {
			got = want
		}
		line.pass(got)
	}
	l.leave(k, line, got)
	return got != 0
}

// awaited says whether the holder of a key's gate is waiting for the key's holders.
func (l *keyLines) awaited(k keys.Key) bool {
	if drain, err := l.drain(k); err == nil {
		for _, w := range drain.Waiters() {
			if w.Key == uint64(k.Hash) {
				return true
			}
		}
	}
	return false
}

// release gives up a hold, and says whether there was one. The gate's holder is queued before it
// looks at the claims, and its own says Wanting before that, so a release that it misses wakes it.
func (l *keyLines) release(k keys.Key, held layout.Stake) bool {
	had, wanted := l.Give(k, held)
	gated := had && l.holding.Load() != 0 && l.releaseLine(k, held)
	if wanted {
		if held == layout.Writing && !gated {
			l.repay(k)
		}
		if drain, err := l.drain(k); err == nil && drain.Active() {
			hash := uint64(k.Hash)
			drain.WakeAll(waitq.Where(func(w waitq.Waiter) bool { return w.Key == hash }))
		}
	}
	return had
}

// releaseLine says whether the hold came through the gate.
func (l *keyLines) releaseLine(k keys.Key, held layout.Stake) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	line := l.lines[k.Text]
	if line == nil || held == layout.Writing && line.held&layout.Writing == 0 || held == layout.Reading && line.held&layout.Readers == 0 {
		return false
	}
	l.holding.Add(-1)
	if line.held -= held; held == layout.Writing {
		line.gate.Unlock()
	} else if line.held == 0 && line.burst.Timing() {
		line.burst.Gave()
	}
	l.retire(line)
	return true
}
