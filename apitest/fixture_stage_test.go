package apitest

import (
	"cmp"
	"context"
	"encoding/binary"
	"os"
	"reflect"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/heap"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/store"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/internal/testproc/specimen"
)

// This file plays scenes in a segment, and copies it while their calls are under way.

// A scene leaves some kinds of state in a segment. Its steps run in this order, and the last two may be nil.
type scene struct {
	unsealed bool
	limit    int64 // of the segment, if it must be small
	set      func(*stage)
	leave    func(*stage, *waitq.Segment) // for the casualty, a peer that goes while it holds things
	last     func(*stage)                 // for what any later step would tidy away
}

// The peers of every stage.
const (
	ownerID waitq.PeerID = 1 << 12
	guestID waitq.PeerID = 2<<12 | 1 // what it creates is temporary
)

type stage struct {
	require.TestingT
	ctx          context.Context
	path         string
	limit        int64
	owner, guest *waitq.Segment
	peers        []*waitq.Segment
	calls        sync.WaitGroup
	sleepers     int
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// pattern returns the bytes that a stream or an object has from a place on. They pack well.
func pattern(from, size int) []byte {
	text := make([]byte, size)
	for i := range text {
		text[i] = byte((from+i)%251 + 1)
	}
	return text
}

func (s *stage) join(opts ...waitq.Option) *waitq.Segment {
	seg := must(waitq.Open(s.path, append(opts, waitq.WithMaxSize(cmp.Or(s.limit, 64<<20)), waitq.WithSpin(0))...))
	s.peers = append(s.peers, seg)
	return seg
}

// paused starts a call, and returns once that has called pause, which lasts until the stage ends.
func (s *stage) paused(call func(pause func() error) error) {
	reached := make(chan error, 2)
	s.calls.Go(func() {
		reached <- call(func() error { reached <- nil; <-s.ctx.Done(); return s.ctx.Err() })
	})
	require.NoError(s, <-reached)
}

// asleep starts a call that will wait until the stage ends, and returns once it sleeps.
func (s *stage) asleep(call func() error) {
	s.calls.Go(func() { _ = call() }) // only the stage's end ends it
	s.sleepers++
	s.settle()
}

func (s *stage) settle() {
	testproc.Eventually(s, "the stage is still", func() bool {
		n := 0
		require.NoError(s, arena.Entries(viewOf(s.owner).Mem, func(e arena.Entry) {
			if asleep(e.State.Load()) {
				n++
			}
		}))
		return n == s.sleepers
	})
}

// interrupt runs a step, and takes back the writing out of its last transaction, as if seg had been killed just after the commit.
// That peer must do nothing more.
func (s *stage) interrupt(seg *waitq.Segment, domain *layout.Word64[layout.Revision], step func()) {
	before, mem := readFile(s, s.path), viewOf(seg).Mem
	step()
	log := &must(heap.DeskOf(mem, seg.Self().Slot())).Log
	require.Equal(s, log.Revision.Load()&^layout.Author, domain.Load())
	for i := range log.Count.Load() {
		at := log.At[i].Load()
		must(shm.Word[uint64](mem, at)).Store(binary.NativeEndian.Uint64(before[at:]))
	}
	log.Domain.Store(shm.PlaceOf(mem, domain))
	domain.Store(log.Revision.Load())
}

// takeInHand leaves seg as if it had just begun to make an object. That peer must do nothing more.
func (s *stage) takeInHand(seg *waitq.Segment, size layout.Offset) {
	own := *within[*heap.Heap](reflect.ValueOf(store.Of(seg)), "heap")
	_, _, err := own.Hands[0].Take(shm.Request{Size: size})
	require.NoError(s, err)
}

func (s *stage) leave(scenes []scene) *waitq.Segment {
	casualty := s.join()
	for _, sc := range scenes {
		if sc.leave != nil {
			sc.leave(s, casualty)
		}
	}
	return casualty
}

// closeCasualty leaves the same as a death, and needs no process.
func closeCasualty(s *stage, scenes []scene) { require.NoError(s, s.leave(scenes).Close()) }

// play returns a copy of a segment with the scenes in it.
func play(t testing.TB, casualty func(*stage, []scene), scenes ...scene) specimen.Image {
	ctx, cancel := context.WithCancel(t.Context())
	s := &stage{TestingT: t, ctx: ctx, path: testproc.SegmentPath(t), limit: scenes[0].limit}
	defer func() {
		for _, seg := range s.peers {
			require.NoError(t, seg.Close())
		}
		cancel()
		s.calls.Wait()
	}()
	s.owner, s.guest = s.join(), s.join(waitq.Temporary())
	variable[fixtureVar](t, s.owner, "before the sealing").Count.Store(7)
	if !scenes[0].unsealed {
		queue(t, s.guest, "temporary queue")
	}
	for _, sc := range scenes {
		sc.set(s)
	}
	casualty(s, scenes)
	s.settle()
	for _, sc := range scenes {
		if sc.last != nil {
			sc.last(s)
		}
	}
	image, err := os.ReadFile(s.path)
	require.NoError(t, err)
	return anonymized(image)
}

// anonymized leaves nothing in the cards of the processes that were there.
func anonymized(image []byte) specimen.Image {
	image = edited(image, func(*layout.Header) {})
	h := shm.As[layout.Header](image)
	for slot := range h.Cards {
		if at := h.Cards[slot].Load().Offset(); at >= layout.HeapStart {
			card := shm.As[layout.Card](image[at:])
			clear(card.Command[:])
			card.Command[0].Store(binary.NativeEndian.Uint64([]byte("fixture\x00")))
			card.PID.Store(uint32(100 + slot))
			card.PIDSpace.Store(1)
		}
	}
	return image
}
