package main

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"

	"github.com/waitq/waitq"
)

// Peers come and go while others hand tokens over. A visitor may close with a token, or in the middle of its wait.
var _ = register(scenario{name: "churn", drains: true, barges: true, goroutines: 3, audit: auditTokens, open: func(w *worker) (step, error) {
	t, err := openTokens(w.Segment)
	return func(a *actor) error {
		if a.index > 0 && !a.chance(64) {
			return t.use(a, t.tokens[:], t.wait, t.wake)
		}
		visitor, err := w.join()
		if err != nil {
			return err
		}
		err = visit(a, visitor)
		if err := visitor.Close(); err != nil {
			return err
		}
		if w.Alive(visitor.Self()) {
			return fmt.Errorf("peer %d is alive after its Close", visitor.Self())
		}
		return err
	}, err
}})

func visit(a *actor, s *waitq.Segment) error {
	t, err := openTokens(s)
	if err != nil {
		return err
	}
	claim := func() bool { return t.claim(t.tokens[:]) != nil }
	switch a.IntN(5) {
	case 0:
		return t.wait(a, claim)
	case 1:
		ended := make(chan error)
		go func() { ended <- t.wait(a, claim) }()
		a.dawdle()
		closeErr := s.Close()
		if err := <-ended; !errors.Is(err, waitq.ErrClosed) {
			return cmp.Or(closeErr, err)
		}
		return closeErr
	case 2:
		return cmp.Or(openStamped(s, fmt.Sprint("object ", a.IntN(1000))), s.Check())
	}
	return t.use(a, t.tokens[:], t.wait, t.wake)
}

// openStamped requires an object to be whole, whoever began it.
func openStamped(s *waitq.Segment, name string) error {
	want := bytes.Repeat([]byte(name), 100)
	mem, err := s.Object("stamped", name, len(want), func(mem []byte) { copy(mem, want) })
	if err == nil && !bytes.Equal(mem, want) {
		err = fmt.Errorf("%q holds %q", name, mem)
	}
	return err
}
