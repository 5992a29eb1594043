package shmnet

import (
	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/shape"
)

// This file lets the tests see what a Conn hides.

// Outflow returns the flow that c writes.
func (c *Conn) Outflow() *shape.Flow { return c.out.Flow }

// Queues returns those on which c's Read and Write wait.
func (c *Conn) Queues() (reads, writes *waitq.Queue) { return c.in.readers, c.out.writers }

// Shared returns the listener's object.
func (l *Listener) Shared() *shape.Listener { return l.backlog.shared }

// Queues returns those on which Accept and Dial wait.
func (l *Listener) Queues() (accepts, dials *waitq.Queue) { return l.acceptors, l.dialers }

// SkipTo puts a new flow where it would be after so many bytes.
func SkipTo(at shape.Place, from, to *Conn) {
	from.out.at, from.out.read, to.in.at = at, at, at
	from.out.Read.Store(at)
	from.out.Tip.Store(shape.NewTip(at, shape.Level(0).Only()))
}

// Shrink does what the reader's timer may at any moment.
func (c *Conn) Shrink() bool {
	c.in.review.Lock()
	defer c.in.review.Unlock()
	return c.in.shrink()
}
