package shape

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

// traffic moves a mailbox's slots at random, and knows which are in neither ring.
type traffic struct {
	*Mailbox
	t      *testing.T
	random *rand.Rand
	held   []int
}

func (m *traffic) step() {
	phase := []SlotPhase{Vacant, Sent, Returned}[m.random.IntN(3)]
	r := m.RingOf(phase)
	if m.random.IntN(8) < len(m.held) {
		i := m.random.IntN(len(m.held))
		at, _, err := r.End()
		require.NoError(m.t, err)
		m.Slot(m.held[i]).State.Put(phase.At(at))
		if m.random.IntN(4) > 0 { // or else it stays a proposal
			r.Cell(at).Put(r.Naming(m.held[i], at))
			m.held = slices.Delete(m.held, i, i+1)
		}
		return
	}
	front, err := r.Front()
	require.NoError(m.t, err)
	if front.Slot != nil {
		front.Slot.State.Put(Handling.OwnedBy(1))
		m.held = append(m.held, front.Index)
	}
	if m.random.IntN(200) == 0 { // so the hints mostly lag
		r.Hints.Front.Put(front.At)
	}
}

func TestCensusMissesNoSlotWhileOthersMove(t *testing.T) {
	for _, capacity := range []int{5, 300, 512} {
		mem := make([]byte, MailboxSize(capacity, 1))
		InitMailbox(mem, capacity, 1)
		box, err := MailboxIn(mem)
		require.NoError(t, err)
		m, traced := &traffic{Mailbox: box, t: t, random: rand.New(rand.NewPCG(1, 0))}, 0
		for range 3000 {
			m.step()
			census, err := m.Census()
			require.NoError(t, err)
			require.Equal(t, capacity-len(m.held), census.Free()+census.Queued())
			want, got := slices.Clone(m.held), []int{}
			for i := range census.Others() {
				if got = append(got, i); len(got) < 6 {
					m.step()
					m.step()
				}
			}
			for _, i := range want {
				require.True(t, slices.Contains(got, i), "slot %d of %d", i, capacity)
			}
			if len(got) < capacity {
				traced++
			}
		}
		require.Positive(t, traced)
	}
}
