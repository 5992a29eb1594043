package shmnet

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"os"
	"strconv"
	"syscall"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/life"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/store"
)

// This file is addresses, and the errors that carry them. Between them, an error's two name the listener and the segment.

const network = "waitq"

// listenerAddr is a listener's name.
type listenerAddr string

func (listenerAddr) Network() string { return network }

// String quotes a name that could pass for something else in a log.
func (a listenerAddr) String() string {
	if quoted := strconv.Quote(string(a)); quoted[1:len(quoted)-1] != string(a) {
		return quoted
	}
	return string(a)
}

// peerAddr stands for an end that has no name.
type peerAddr struct {
	segment string
	peer    waitq.PeerID
}

func addrOf(s *waitq.Segment, peer waitq.PeerID) peerAddr { return peerAddr{store.Of(s).Label(), peer} }

func (peerAddr) Network() string { return network }

func (a peerAddr) String() string { return fmt.Sprintf("peer %d of %s", a.peer, a.segment) }

// nameError is for a call on a listener's name.
func nameError(op string, o shape.Object, cause error) error {
	return &net.OpError{Op: op, Net: network, Source: addrOf(o.Segment, o.Self()), Addr: listenerAddr(o.Name), Err: explain(o.Segment, cause)}
}

// explain returns the Err of a [net.OpError]. Servers know that a listener has ended by [net.ErrClosed].
func explain(s *waitq.Segment, cause error) error {
	if err := s.Err(); errors.Is(err, waitq.ErrClosed) && !errors.Is(cause, net.ErrClosed) {
		return fmt.Errorf("%w: %w", net.ErrClosed, err)
	}
	return cause
}

// refusal returns the error of a system call, with the reason for it if there is one.
func refusal(call string, errno syscall.Errno, reason error) error {
	if reason != nil {
		return fmt.Errorf("%w: %w", os.NewSyscallError(call, errno), reason)
	}
	return os.NewSyscallError(call, errno)
}

// causeOf returns why a call in a state must fail, or nil.
func causeOf(s *waitq.Segment, state life.State) error {
	switch state {
	case life.Closed:
		return net.ErrClosed
	case life.Expired:
		return cmp.Or(s.Err(), os.ErrDeadlineExceeded)
	default:
		return s.Err()
	}
}
