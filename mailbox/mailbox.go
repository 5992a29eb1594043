// Package mailbox is a bounded queue of whole messages between processes: first in, first out, for
// any number of senders and receivers. While both sides are busy it makes no system call,
// unless its users outnumber the CPUs: then competing senders or receivers yield their CPUs to each other.
//
// Any peer may be killed at any instruction. A message whose [Mailbox.Send] returned nil stays,
// [Mailbox.Receive] delivers it at most once, and [Mailbox.Process] at least once. A peer that is
// slow or stopped while it copies or handles a message holds up only that message.
//
// A running caller may overtake one that sleeps, but nobody starves: once a waiter has been
// overtaken, later calls leave it the last message, or the last room.
package mailbox

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"runtime"
	"strings"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/life"
	"github.com/waitq/waitq/internal/precedence"
	"github.com/waitq/waitq/internal/race"
	"github.com/waitq/waitq/internal/shape"
)

var (
	// ErrStopped means that [Mailbox.Stop] has been called and, for a receiver, that no message is left.
	ErrStopped = errors.New("mailbox: stopped")
	// ErrFull means that [Mailbox.TrySend] found no room.
	ErrFull = errors.New("mailbox: full")
	// ErrEmpty means that [Mailbox.TryReceive] found no message.
	ErrEmpty = errors.New("mailbox: empty")
	// ErrTooLarge means that a message is longer than [Config.MaxSize].
	ErrTooLarge = errors.New("the message is too large")
)

// Config is a mailbox's size, which its creator fixes. It takes a little more than Capacity × MaxSize bytes
// of the segment. A zero field means the existing mailbox's value, or else the default.
type Config struct {
	Capacity int // how many messages may be queued or being handled; default 256
	MaxSize  int // the length of the longest message, in bytes; default 4,096
}

var defaults = Config{Capacity: 256, MaxSize: 4096}

// or fills c's zero fields from other.
func (c Config) or(other Config) Config {
	return Config{Capacity: cmp.Or(c.Capacity, other.Capacity), MaxSize: cmp.Or(c.MaxSize, other.MaxSize)}
}

func (c Config) check() error {
	if c.Capacity < 0 || c.Capacity > shape.MailboxMaxCapacity {
		return fmt.Errorf("%w: its Capacity is %d, and must be 1 to %d", fs.ErrInvalid, c.Capacity, shape.MailboxMaxCapacity)
	}
	if c.MaxSize < 0 || c.MaxSize > shape.MailboxMaxSize {
		return fmt.Errorf("%w: its MaxSize is %d, and must be 1 to %d", fs.ErrInvalid, c.MaxSize, shape.MailboxMaxSize)
	}
	return nil
}

// differences says how a mailbox with c is not what want asks for.
func (c Config) differences(want Config) string {
	var found []string
	if want.Capacity != c.Capacity {
		found = append(found, fmt.Sprintf("its Capacity is %d messages, not %d", c.Capacity, want.Capacity))
	}
	if want.MaxSize != c.MaxSize {
		found = append(found, fmt.Sprintf("its MaxSize is %d bytes, not %d", c.MaxSize, want.MaxSize))
	}
	return strings.Join(found, ", and ")
}

// Message is one delivery.
type Message struct {
	Body    []byte
	From    waitq.PeerID // the sender, which may have gone
	Attempt int          // 1, and one more for each handler that has failed on it
}

// Mailbox is one peer's handle on a mailbox. It is safe for concurrent use.
// It is one opening of the mailbox, until [Mailbox.Close] or the end of its peer.
type Mailbox struct {
	obj                shape.Object
	self               waitq.PeerID
	box                shape.Mailbox
	senders, receivers side
	race               race.Sync
	life               life.Life
}

// Open returns the mailbox with a name, and creates it if need be. Its kind is "mailbox".
// A field of cfg that is neither zero nor the existing mailbox's gives [waitq.ErrMismatch].
func Open(s *waitq.Segment, name string, cfg Config) (*Mailbox, error) {
	m := &Mailbox{obj: shape.Object{Segment: s, Kind: shape.KindMailbox, Name: name}, self: s.Self(), race: race.For(name)}
	if err := cfg.check(); err != nil {
		return nil, m.explain(err)
	}
	c := cfg.or(defaults)
	mem, err := m.obj.Memory(shape.MailboxSize(c.Capacity, c.MaxSize), func(mem []byte) { shape.InitMailbox(mem, c.Capacity, c.MaxSize) })
	if err != nil {
		return nil, err
	}
	box, err := shape.MailboxIn(mem)
	if err != nil {
		return nil, m.obj.Refuse(err)
	}
	m.box = *box // one load nearer
	if has := (Config{Capacity: m.box.Capacity, MaxSize: m.box.MaxSize}); cfg.or(has) != has {
		return nil, m.obj.Refuse(fault.Mismatchf("%s", has.differences(cfg.or(has))))
	}
	if err := m.senders.bind(s, &m.box.Free, &m.box.Senders, &m.box.SenderClaim); err != nil {
		return nil, m.obj.Undo(err)
	}
	if err := m.receivers.bind(s, &m.box.Queued, &m.box.Receivers, &m.box.ReceiverClaim); err != nil {
		return nil, m.obj.Undo(err)
	}
	m.box.Users.Join(m.self)
	killpoint.At("mailbox/joined")
	if err := s.Err(); err != nil {
		return nil, m.obj.Undo(err)
	}
	m.life.Begin(&shape.Opening{Object: m.obj, Mem: mem}, &m.senders.calls, &m.receivers.calls)
	return m, nil
}

// Close ends this handle's calls, and later ones, with [waitq.ErrClosed]. Messages stay, and other handles go on.
// It waits for those calls to leave the mailbox, and then releases it, as [waitq.Segment.Release] does.
//
// It does not wait for a handler of [Mailbox.Process], and may be called from one. That keeps its Body, its result counts
// as usual, and the last such call makes the release as it returns. Close may be repeated, and always returns nil.
func (m *Mailbox) Close() error {
	m.life.Close(func() {})
	return nil
}

func (m *Mailbox) errClosed() error { return m.explain(fault.ErrClosedHandle) }

// Stop ends the mailbox for all peers, for good. Sends fail at once with [ErrStopped].
// Receivers get what is left, and then ErrStopped when no message is queued or being handled.
// After [Mailbox.Close] it does nothing.
func (m *Mailbox) Stop() {
	pass := m.senders.calls.Enter()
	if pass.Refused() {
		return
	}
	defer m.senders.calls.Leave(pass)
	m.race.Release()
	m.box.Stopped.Store(1)
	killpoint.At("mailbox/stopped")
	_ = m.seal() // the receivers will find the same damage
	m.wakeAll()
}

func (m *Mailbox) stopped() bool { return m.box.Stopped.Load() != 0 }

// Len returns the number of queued messages. Those being handled do not count. After [Mailbox.Close] it is zero.
func (m *Mailbox) Len() int {
	pass := m.receivers.calls.Enter()
	if pass.Refused() {
		return 0
	}
	defer m.receivers.calls.Leave(pass)
	_, _ = m.reclaim() // damage is for the calls that can report it
	n, _ := m.box.Len()
	return n
}

// await calls try until it is done, and sleeps among s in between.
func (m *Mailbox) await(ctx context.Context, s *side, try func(began clock.Time) (done bool, err error)) error {
	m.standBack(s)
	var done bool
	var result error
	// try takes no notice of this handle's Close, or a waiter could use up a wake-up and leave the message.
	state, err := m.life.Wait(ctx, func(ctx context.Context) error {
		return s.Await(ctx, waitq.WaitOption{}, func(began clock.Time) bool {
			done, result = try(began)
			return done
		})
	})
	if done {
		return result // even beside a Close: the message has moved
	}
	if state == life.Closed {
		return m.errClosed()
	}
	return err
}

func (s *side) bind(segment *waitq.Segment, ring *shape.Ring, head *waitq.Head, claim *shape.Claim) error {
	s.ring = ring
	taken := func() uint64 { return uint64(ring.Hints.Front.Load()) }
	return s.Bind(segment, precedence.Stock{Head: head, Claim: claim, Offer: s.offer, Taken: taken})
}

// leaves says whether a call must leave the slot at the front of its ring, as the last, to a waiter that has a claim.
func (s *side) leaves(front shape.Position, began clock.Time) bool {
	return s.ring.Peek(front+shape.Step) == nil && s.GivesWay(began)
}

// offer wakes a waiter if the ring has a slot, or damage to report.
func (s *side) offer() {
	if front, err := s.ring.Front(); front.Slot != nil || err != nil {
		s.Wake()
	}
	runtime.KeepAlive(s)
}

func (m *Mailbox) wakeAll() { shape.WakeBoth(m.senders.Queue, m.receivers.Queue) }

func (m *Mailbox) explain(err error) error { return m.obj.Errorf("%w", err) }
