package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/waitq/waitq"
)

// crew is a process's peers and their goroutines.
type crew struct {
	peers []*waitq.Segment
	mend  func()

	paused, hasty atomic.Bool
	running, done atomic.Int64
	trap          atomic.Pointer[chan struct{}]
}

// actor is one goroutine.
type actor struct {
	*crew
	index    int  // below actors
	produces bool // where a primitive has two ends
	ctx      context.Context
}

func work(path string, open primitive, index int) (err error) {
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	c := new(crew)
	c.paused.Store(true)
	var all sync.WaitGroup
	for i := range peersEach {
		var pace waitq.Option
		if i%2 == 0 {
			pace = waitq.WithSpin(0)
		}
		s, w := join(path, open, waitq.NoCreate(), pace)
		c.peers, c.mend = append(c.peers, s), w.mend
		if i%3 == 1 { // a peer's other sleepers then park
			all.Go(func() { _ = s.WaitExit(ctx, s.Self()) })
		}
		for j := i; j < actorsEach; j += peersEach {
			w, err := open(s) // goroutines that shared a handle might wait there, and not in the segment
			exitOn(err)
			a := &actor{crew: c, index: index*actorsEach + j, produces: index%2 == 0}
			all.Go(func() { exitOn(a.run(ctx, w)) })
		}
	}
	for in := bufio.NewScanner(os.Stdin); in.Scan(); {
		exitOn(c.obey(in.Text()))
		fmt.Println(in.Text())
	}
	stop()
	all.Wait()
	for _, s := range c.peers {
		err = errors.Join(err, s.Close())
	}
	return err
}

// obey returns once a command is carried out, and the command is then echoed. A crew begins paused.
func (c *crew) obey(command string) error {
	switch command {
	case "pause": // begin no more steps
		c.paused.Store(true)
	case "run", "hurry": // begin them again, in a hurry some with deadlines
		c.hasty.Store(command == "hurry")
		c.paused.Store(false)
	case "progress":
		goal := c.done.Load() + 2*actorsEach
		poll(func() bool { return c.done.Load() >= goal })
	case "drain": // after a pause
		poll(func() bool { return c.running.Load() == 0 })
	case "trap": // keep one goroutine in the middle of its step for ever
		sprung := make(chan struct{})
		c.trap.Store(&sprung)
		<-sprung
	case "mend":
		c.mend()
	case "check":
		return c.peers[rand.N(peersEach)].Check()
	default:
		return fmt.Errorf("there is no command %q", command)
	}
	return nil
}

func poll(done func() bool) {
	for !done() {
		time.Sleep(time.Millisecond)
	}
}

func (a *actor) run(ctx context.Context, w workload) error {
	for ctx.Err() == nil {
		if a.running.Add(1); a.paused.Load() {
			a.running.Add(-1)
			time.Sleep(2 * time.Millisecond)
			continue
		}
		if err := a.step(ctx, w); err != nil {
			return err
		}
		a.running.Add(-1)
	}
	return nil
}

func (a *actor) step(ctx context.Context, w workload) error {
	if a.ctx = ctx; a.hasty.Load() && chance(8) {
		var cancel context.CancelFunc
		a.ctx, cancel = context.WithTimeout(ctx, rand.N(5*time.Millisecond))
		defer cancel()
	}
	switch err := w.step(a); {
	case err == nil:
		a.done.Add(1)
	case !errors.Is(err, a.ctx.Err()) && !errors.Is(err, errIdle):
		return err
	}
	return nil
}

// errIdle is the result of a step that was sound, but is no progress.
var errIdle = errors.New("nothing to do")

func chance(n int) bool { return rand.N(n) == 0 }

// midway is where a death hurts most.
func (a *actor) midway() {
	if sprung := a.trap.Swap(nil); sprung != nil {
		close(*sprung)
		select {}
	}
	if chance(16) {
		time.Sleep(50 * time.Microsecond)
	}
}

// takeTurns slows each end of a channel in turn, so that all the goroutines of the other wait.
func (a *actor) takeTurns() {
	if a.produces == (time.Now().UnixMilli()/20%2 == 0) {
		time.Sleep(4 * time.Millisecond)
	}
}
