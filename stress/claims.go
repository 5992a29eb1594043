package main

import (
	"context"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/shmsync"
)

// A claim is one way of holding a lock.
type claim struct {
	name    string
	take    func(context.Context) error
	try     func() bool
	release func()
}

// claims is any lock. Whole excludes both kinds; part is as little as the lock can give.
type claims struct{ whole, part claim }

type openClaims func(*waitq.Segment) (claims, error)

func mutexClaims(s *waitq.Segment) (claims, error) {
	m, err := shmsync.OpenMutex(s, "mutex")
	c := claim{"Lock", m.Lock, m.TryLock, m.Unlock}
	return claims{c, c}, err
}

func queueClaims(s *waitq.Segment) (claims, error) {
	q, err := s.Queue("queue")
	c := claim{"Lock", q.Lock, q.TryLock, q.Unlock}
	return claims{c, c}, err
}

func rwMutexClaims(s *waitq.Segment) (claims, error) {
	m, err := shmsync.OpenRWMutex(s, "rwmutex")
	return claims{claim{"Lock", m.Lock, m.TryLock, m.Unlock}, claim{"RLock", m.RLock, m.TryRLock, m.RUnlock}}, err
}

func semaphoreClaims(s *waitq.Segment) (claims, error) {
	sem, err := shmsync.OpenSemaphore(s, "semaphore", 2)
	permits := func(name string, n int64) claim {
		return claim{name, func(ctx context.Context) error { return sem.Acquire(ctx, n) }, func() bool { return sem.TryAcquire(n) }, func() { sem.Release(n) }}
	}
	return claims{permits("Acquire(2)", 2), permits("Acquire(1)", 1)}, err
}
