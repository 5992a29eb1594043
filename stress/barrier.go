package main

import (
	"cmp"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/shmsync"
)

const barrierParties = 4

// Four workers meet at a Barrier, and reset it whenever a kill or a cancellation breaks it.
var _ = register(scenario{name: "barrier", procs: barrierParties, goroutines: 1, open: openMeetings})

// attendance counts one worker's calls of Wait.
type attendance struct{ entered, left atomic.Uint64 }

func openMeetings(w *worker) (step, error) {
	b, barrierErr := shmsync.OpenBarrier(w.Segment, "barrier", barrierParties)
	shared, shapeErr := shape.Open[shape.Barrier](shape.Object{Segment: w.Segment, Kind: shape.KindBarrier, Name: "barrier"}, nil)
	all, err := waitq.Var[[barrierParties]attendance](w.Segment, "attendance")
	if err := cmp.Or(barrierErr, shapeErr, err); err != nil {
		return nil, err
	}
	mine := &all[w.index]
	mine.left.Store(mine.entered.Load())
	meet := func(a *actor) error {
		var left [barrierParties]uint64
		for i := range all {
			left[i] = all[i].left.Load()
		}
		defer mine.left.Store(mine.entered.Add(1))
		if _, err := b.Wait(a.ctx); err != nil {
			return err
		}
		for i := range all {
			if all[i].entered.Load() <= left[i] {
				return fmt.Errorf("peer %d passed the barrier, though worker %d was never there with it", w.Self(), i)
			}
		}
		return nil
	}
	return func(a *actor) error {
		for {
			if err := meet(a); !errors.Is(err, shmsync.ErrBroken) {
				return err
			}
			if shared.State().Broken { // resetting a sound one would fail its waiters, who would reset it too
				b.Reset()
			}
		}
	}, nil
}
