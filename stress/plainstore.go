package main

import (
	"fmt"
	"sync/atomic"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/asm"
)

// One process asks and waits; the other answers with a plain store and a Wake. Only Wake's fence keeps that
// store ahead of its look at the queue. So the answer is timed to fall just as the asker queues itself, and
// comes behind stores that miss the cache, which hold it in the CPU's store buffer for as long as they can.
var _ = register(scenario{name: "plain-store", procs: 2, goroutines: 1, open: func(w *worker) (step, error) {
	r, err := waitq.Var[rally](w.Segment, "rally")
	if err != nil {
		return nil, err
	}
	q, err := w.Bind(&r.head)
	pinned := false
	var ballast []byte
	if w.index != 0 {
		ballast = make([]byte, ballastSize)
	}
	return func(a *actor) error {
		if !pinned {
			pinned = true
			pinThread(w.index)
		}
		if w.index == 0 {
			return r.ask(a, q)
		}
		return r.answer(a, q, ballast)
	}, err
}})

const (
	// ballastSize is beyond what a core's own caches and its TLB hold.
	ballastSize = 16 << 20
	misses      = 24
)

type rally struct {
	head     waitq.Head
	asked    atomic.Uint64
	_        [120]byte
	answered uint64
}

func (r *rally) ask(a *actor, q *waitq.Queue) error {
	question := r.answered + 1
	err := q.Wait(a.ctx, func() bool {
		if r.asked.Load() < question {
			r.asked.Store(question)
		}
		return r.answered >= question
	})
	if err == nil && r.answered != question {
		err = fmt.Errorf("question %d got answer %d", question, r.answered)
	}
	return err
}

func (r *rally) answer(a *actor, q *waitq.Queue, ballast []byte) error {
	var cold [misses]int
	for i := range cold {
		cold[i] = a.IntN(len(ballast))
	}
	delay, question := a.IntN(1<<a.IntN(7)), r.answered+1
	if err := a.spinUntil(&r.asked, question); err != nil {
		return err
	}
	for range delay {
		asm.Pause()
	}
	for _, at := range cold {
		ballast[at] = 1
	}
	r.answered = question
	q.Wake()
	return nil
}
