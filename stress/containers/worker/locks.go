package main

import (
	"context"
	"fmt"
	"strconv"
	"sync/atomic"
	"time"
)

func (p *peer) lockCommands() commands {
	return commands{
		"lock": p.lock,
		"unlock": func([]string) (string, error) {
			p.mutex.Unlock()
			return "", nil
		},
		"contend": p.contend,
		"count":   func([]string) (string, error) { return strconv.Itoa(*p.count), nil },
		"set":     func(args []string) (string, error) { return "", p.timer.Set(must(time.ParseDuration(args[0])), 0) },
		"next": func([]string) (string, error) {
			next, _ := p.timer.Get()
			return fmt.Sprint(int64(next)), nil
		},
		"tick": func(args []string) (string, error) {
			ctx, cancel := within(args)
			defer cancel()
			ticks, err := p.timer.Read(ctx)
			return fmt.Sprint(ticks), err
		},
	}
}

func (p *peer) lock(args []string) (string, error) {
	ctx, cancel := within(args)
	defer cancel()
	if err := p.mutex.Lock(ctx); err != nil || !p.mutex.OwnerDied() {
		return "", err
	}
	p.mutex.MarkConsistent()
	return "owner died", nil
}

// contend meets another worker, and then adds to a plain word under the lock until
// it has been throttled so many times. It answers with how much it has added.
func (p *peer) contend(args []string) (string, error) {
	ctx := context.Background()
	if _, err := p.start.Wait(ctx); err != nil {
		return "", err
	}
	var over atomic.Bool
	defer over.Store(true)
	go func() { // uses up the quota even while the caller sleeps
		for !over.Load() {
		}
	}()
	added := 0
	for goal := throttled() + number(args[0]); throttled() < goal; added++ {
		if err := p.mutex.Lock(ctx); err != nil {
			return "", err
		}
		before := *p.count
		throttled() // a long hold, in which a second holder would be bound to lose an addition
		*p.count = before + 1
		p.mutex.Unlock()
	}
	return strconv.Itoa(added), nil
}
