package shape

import (
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"
)

// The rings are at any point of a lap, and then have a word damaged or a hint moved.
func TestShortcutsFindWhatTheSearchesDo(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	for range 5000 {
		capacity := 1 + random.IntN(20)
		mem := make([]byte, MailboxSize(capacity, 1))
		InitMailbox(mem, capacity, 1)
		m, err := MailboxIn(mem)
		require.NoError(t, err)
		r := &m.Free
		for range random.IntN(70) {
			front, _ := r.searchFront(r.Hints.Front.Load())
			end := r.Hints.End.Load()
			front.Slot.State.Put(Vacant.At(end))
			r.Cell(end).Put(r.Naming(front.Index, end))
			r.Hints.Front.Put(front.At + Step)
			r.Hints.End.Put(end + Step)
		}
		shift := Position(random.IntN(9)-4) * Step
		switch cell := r.Cell(r.Hints.End.Load() + shift); random.IntN(4) {
		case 0:
			cell.Put(cell.Load() ^ 1<<random.IntN(12))
		case 1:
			r.Hints.Front.Add(shift)
			r.Hints.End.Add(shift)
		}

		wantFront, wantErr := r.searchFront(r.Hints.Front.Load())
		front, err := r.Front()
		require.Equal(t, wantErr, err)
		require.Equal(t, wantFront, front)
		wantEnd, wantCell, wantErr := r.searchEnd(r.Hints.End.Load())
		end, cell, err := r.End()
		require.Equal(t, wantErr, err)
		require.Equal(t, wantEnd, end)
		require.Equal(t, wantCell, cell)
	}
}
