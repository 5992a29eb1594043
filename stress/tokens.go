package main

import (
	"fmt"
	"sync/atomic"

	"github.com/waitq/waitq"
)

// Tokens are handed over through exclusive waits, with one Wake for each.
var _ = register(scenario{name: "tokens", drains: true, barges: true, audit: auditTokens, open: func(w *worker) (step, error) {
	t, err := openTokens(w.Segment)
	return func(a *actor) error { return t.use(a, t.tokens[:], t.wait, t.wake) }, err
}})

// token is a lock as a user would build one: its word names an owner, so a dead owner's can be claimed.
type token struct {
	owner atomic.Uint64 // a PeerID
	user  atomic.Uint64 // the same, but written only by whoever believes that it has the token
}

type tokenTable struct {
	head   waitq.Head
	tokens [2]token
}

// tokens is one peer's handle on the table.
type tokens struct {
	*tokenTable
	seg   *waitq.Segment
	queue *waitq.Queue
}

func openTokens(s *waitq.Segment) (t tokens, err error) {
	t.seg = s
	if t.tokenTable, err = waitq.Var[tokenTable](s, "tokens"); err == nil {
		t.queue, err = s.Bind(&t.head)
	}
	return t, err
}

// claim returns nil if each of wanted has a live owner.
func (t tokens) claim(wanted []token) *token {
	for i := range wanted {
		one := &wanted[i]
		for owner := one.owner.Load(); !t.seg.Alive(waitq.PeerID(owner)); owner = one.owner.Load() {
			if one.owner.CompareAndSwap(owner, uint64(t.seg.Self())) {
				return one
			}
		}
	}
	return nil
}

func (t tokens) wait(a *actor, claim func() bool) error {
	return t.queue.Wait(a.ctx, claim, waitq.Exclusive(), waitq.WatchExits())
}

func (t tokens) wake() { t.queue.Wake() }

// use gets one of wanted through wait, checks that nobody else has it, and hands it on through wake.
func (t tokens) use(a *actor, wanted []token, wait func(a *actor, claim func() bool) error, wake func()) error {
	var mine *token
	again := false
	err := wait(a, func() bool {
		if again = again || mine != nil; mine == nil {
			mine = t.claim(wanted)
		}
		return mine != nil
	})
	switch {
	case again:
		return fmt.Errorf("a wait tested its condition again after it was true")
	case (err == nil) != (mine != nil):
		return fmt.Errorf("a wait returned %v, and its condition last returned %t", err, mine != nil) //nolint:errorlint // not a cancellation
	case err != nil:
		return err
	}
	if err := exclusively(t.seg, &mine.user, a.dawdle); err != nil {
		return err
	}
	if !mine.owner.CompareAndSwap(uint64(t.seg.Self()), 0) {
		return fmt.Errorf("live peer %d was robbed of its token by peer %d", t.seg.Self(), mine.owner.Load())
	}
	if a.chance(2) || t.queue.Active() {
		wake()
	}
	return nil
}

// exclusively runs work, and fails if another live user of the same word was inside too.
func exclusively(s *waitq.Segment, user *atomic.Uint64, work func()) error {
	self := uint64(s.Self())
	if other := user.Swap(self); s.Alive(waitq.PeerID(other)) {
		return fmt.Errorf("exclusion: peer %d came in while peer %d was inside", self, other)
	}
	work()
	if other := user.Swap(0); other != self {
		return fmt.Errorf("exclusion: peer %d came in while peer %d was inside", other, self)
	}
	return nil
}

func auditTokens(s *waitq.Segment) error {
	t, err := openTokens(s)
	if err != nil {
		return err
	}
	for i := range t.tokens {
		if t.claim(t.tokens[:]) == nil {
			return fmt.Errorf("only %d of %d tokens came back", i, len(t.tokens))
		}
	}
	return nil
}
