package main

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"sync/atomic"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/shm"
)

// A parcel is an object that can tell whether anything but its users has written to it.
type parcel struct {
	*parcelHeader
	body []byte // its birth, over and over
}

type parcelHeader struct {
	head  waitq.Head
	birth birth
	size  int
	dirty bool // its memory was not zero when it was handed out

	token              atomic.Uint64 // the peer that has it
	hasLock, withToken atomic.Uint64
}

const parcelKind = "parcel"

var parcelHeaderSize = int(shm.SizeOf[parcelHeader]())

// birth tells a parcel from every other, and has the number of its name in its low byte.
type birth uint64

func newBirth(serial uint64, number int) birth { return birth(serial<<8) | birth(number) }

func (b birth) number() int { return int(b & 0xff) }

func parcelOf(mem []byte) parcel {
	return parcel{shm.As[parcelHeader](mem[:parcelHeaderSize]), mem[parcelHeaderSize:]}
}

// stampParcel is a new parcel's init.
func stampParcel(mem []byte, b birth) {
	dirty, p := bytes.Count(mem, []byte{0}) != len(mem), parcelOf(mem)
	p.birth, p.size, p.dirty = b, len(p.body), dirty
	for n := copy(p.body, binary.NativeEndian.AppendUint64(nil, uint64(b))); n < len(p.body); n *= 2 {
		copy(p.body[n:], p.body[:n])
	}
}

func (p parcel) whole(name string, b birth) error {
	switch {
	case p.birth != b || b == 0 || p.size != len(p.body):
		return fmt.Errorf("%q was opened with birth %#x and a body of %d bytes, and says %#x and %d", name, b, len(p.body), p.birth, p.size)
	case p.dirty:
		return fmt.Errorf("%q was made of memory that was not zero", name)
	case len(p.body) > 0 && (birth(binary.NativeEndian.Uint64(p.body)) != b || !bytes.Equal(p.body[8:], p.body[:len(p.body)-8])):
		return fmt.Errorf("the %d bytes of %q have changed while it was open", len(p.body), name)
	}
	return nil
}

// occupy takes the lock of the parcel's queue, or waits in it for the token, so that the killed leave traces there.
func (p parcel) occupy(a *actor, s *waitq.Segment) error {
	q, err := s.Bind(&p.head)
	if err != nil {
		return err
	}
	if a.chance(2) {
		if err := q.Lock(a.ctx); err != nil {
			return err
		}
		defer q.Unlock()
		return exclusively(s, &p.hasLock, a.dawdle)
	}
	err = q.Wait(a.ctx, func() bool {
		owner := p.token.Load()
		return !s.Alive(waitq.PeerID(owner)) && p.token.CompareAndSwap(owner, uint64(s.Self()))
	}, waitq.Exclusive())
	if err != nil {
		return err
	}
	defer q.Wake()
	defer p.token.Store(0)
	return exclusively(s, &p.withToken, a.dawdle)
}
