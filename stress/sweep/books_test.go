//go:build killpoints

package sweep

import (
	"bytes"
	"cmp"
	"errors"
	"slices"
	"sync"
	"syscall"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/directory"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/store"
)

// This file is what every trial asks of a sealed segment's memory.

// usedSlots is how many slots of [sealedSegment] have a card, a desk and a block.
const usedSlots = 6

// sealedSegment is the bytes of a sealed segment that has only the register. Copying it saves each trial the sealing's
// wait. Its first slots have had peers, so one that joins puts nothing between the objects of a victim's set-up.
var sealedSegment = sync.OnceValue(func() []byte {
	first := must(waitq.Anonymous())
	file := must(first.File())
	defer file.Close()
	peers := []*waitq.Segment{first}
	for len(peers) < usedSlots {
		peers = append(peers, must(waitq.FromFile(file)))
	}
	p := &peer{Segment: first, reporter: reporter{func(err error) { panic(err) }}}
	use(p, "seal", 1)
	registerOf(p)
	for _, s := range peers {
		require.NoError(p, s.Close())
	}
	image := make([]byte, must(file.Stat()).Size())
	must(file.ReadAt(image, 0))
	return image
})

// quiet says whether the peers have done all that a death or a call of theirs began.
func (s *stage) quiet() bool { return s.inspect().Unfinished() == nil }

// canary is memory that was free while a child was stopped.
type canary struct {
	at   layout.Offset
	mem  []byte
	fill byte
}

// plantCanaries takes all the free memory, where a stopped child's late writes would do harm. Only an annex fits a run of any size.
func (d *director) plantCanaries(p *peer, at killpoint.Name) {
	// A late store or punch shows in anything but zeros. A transaction's late swap could succeed only on those.
	fill := byte(0xa5)
	if protocol(at) == "change" {
		fill = 0
	}
	st := store.Of(p.Segment)
	want := store.Want{Spec: directory.Spec{Kind: "canary", Name: "canary", Size: 1}}
	parent := must(st.Open(want, nil, func(*directory.Info) error { return nil }))
	runs := must(d.inspect().FreeRuns())
	slices.SortFunc(runs, func(a, b shm.Extent) int { return cmp.Compare(b.Size, a.Size) })
	for _, run := range runs {
		ref, mem, err := st.Annex(parent, shm.Request{Size: run.Size})
		if errors.Is(err, waitq.ErrNoSpace) { // a survivor has had the run meanwhile
			continue
		}
		require.NoError(d, err)
		mem = mem[shm.SizeOf[layout.Annex]():]
		copy(mem, bytes.Repeat([]byte{fill}, len(mem)))
		d.canaries = append(d.canaries, canary{ref.Offset(), mem, fill})
	}
}

// auditBooks ends every peer, deletes every object, and requires that all their memory has come back. The
// last peer is alone, so that no chore can be put off because of another, and it gets no second try.
func (d *director) auditBooks() {
	for _, c := range d.canaries {
		require.Equal(d, len(c.mem), bytes.Count(c.mem, []byte{c.fill}), "a late write has hit the canary at offset %d", c.at)
	}
	for _, p := range d.joined() {
		require.NoError(d, p.Close())
	}
	for _, c := range d.children() {
		c.end(syscall.SIGKILL)
	}
	p := d.join()
	for _, o := range p.Objects() {
		require.NoError(d, p.Delete(o.Name))
	}
	require.Empty(d, p.Objects())
	require.NoError(d, d.inspect().Remains())
	require.NoError(d, p.Check())

	// A peer that dies while it joins may leave one that no card names, for the next that needs a block.
	spare := 0
	if d.cold {
		spare = 1
	}
	require.LessOrEqual(d, must(d.inspect().Blocks()), d.inspect().Cards()+spare, "idle blocks were not culled")
}
