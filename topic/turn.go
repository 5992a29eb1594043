package topic

import (
	"context"
	"sync"

	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/sleep"
)

// turn lets one of a handle's calls wait for a subscriber at a time, oldest first. So room that
// comes free wakes one for each handle, and a stopped process has little kept for it.
type turn struct {
	once         sync.Once
	front, aside tokens
}

// mostAside keeps one handle's waiters from taking all the records.
const mostAside = 16

// tokens holds those that are free.
type tokens chan struct{}

func newTokens(n int) tokens {
	t := make(tokens, n)
	for range n {
		t <- struct{}{}
	}
	return t
}

// give returns a token. It does nothing to nil.
func (t tokens) give() {
	if t != nil {
		t <- struct{}{}
	}
}

// take returns where to give the turn back.
func (t *turn) take(ctx context.Context) (tokens, error) {
	if clock.Bubbled() { // it could neither share a channel nor time out on one
		return nil, nil
	}
	t.once.Do(func() { t.front, t.aside = newTokens(1), newTokens(mostAside) })
	return t.front, sleep.Until(ctx).Receive(t.front)
}

// stepAside is for a cramped call: a hold can last for ever, and a smaller message may fit meanwhile. It returns the token that the call has now.
func (t *turn) stepAside(has tokens) tokens {
	if has == nil || has == t.aside {
		return has
	}
	select {
	case <-t.aside:
		has.give()
		return t.aside
	default:
		return has
	}
}
