// Package reuse finds out whether a handle touches its object after it has released it.
package reuse

import (
	"bytes"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc"
)

// poison makes nonsense of every count, lock and link, so that a read shows too.
const poison = 0xa5

// Place is where an object lies in one peer's mapping.
type Place struct {
	segment *waitq.Segment
	name    string
	mem     []byte
}

// Ready comes before the object is created. One from before a segment's first Delete has another header, and so another place.
func Ready(t testing.TB, s *waitq.Segment) {
	t.Helper()
	_, err := s.Queue("ready")
	require.NoError(t, err)
	s.Release("ready")
	require.NoError(t, s.Delete("ready"))
}

// Of finds an object, and leaves no opening of it.
func Of(t testing.TB, s *waitq.Segment, kind, name string) Place {
	t.Helper()
	mem, err := s.Lookup(kind, name)
	require.NoError(t, err)
	s.Release(name)
	return Place{s, name, mem}
}

// Take deletes the object, and puts a canary in its memory. check requires that to be untouched, and deletes it.
func (p Place) Take(t testing.TB) (check func()) {
	t.Helper()
	require.NoError(t, p.segment.Delete(p.name))
	return p.plant(t)
}

// TakeWhenFree is Take for an object whose last user is about to release it.
func (p Place) TakeWhenFree(t testing.TB) (check func()) {
	t.Helper()
	testproc.Eventually(t, "the object is released", func() bool { return p.segment.Delete(p.name) == nil })
	return p.plant(t)
}

func (p Place) plant(t testing.TB) (check func()) {
	t.Helper()
	canary, err := p.segment.Object("canary", p.name, len(p.mem), nil)
	require.NoError(t, err)
	apart := int(uintptr(unsafe.Pointer(&canary[0])) - uintptr(unsafe.Pointer(&p.mem[0])))
	require.Zero(t, apart, "the canary is not in the object's place")
	want := bytes.Repeat([]byte{poison}, len(canary))
	copy(canary, want)
	return func() {
		t.Helper()
		require.True(t, bytes.Equal(want, canary), "the memory was written after its release")
		require.NoError(t, p.segment.Err())
		p.segment.Release(p.name)
		require.NoError(t, p.segment.Delete(p.name))
	}
}
