package shape

import (
	"fmt"
	"math/rand/v2"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/shm"
)

// docs/format-sync.md is the pin: a field that moves no longer matches its row there.
func TestSyncFormatIsAsDocumented(t *testing.T) {
	page, err := os.ReadFile("../../docs/format-sync.md")
	require.NoError(t, err)
	for _, zero := range []any{
		&Mutex{}, &Cond{}, &SleepTable{}, &Ledger{}, &Account{}, &RWMutex{}, &Semaphore{}, &Claim{}, &Completion{}, &Barrier{}, &Timer{}, &Setting{},
	} {
		shape := reflect.TypeOf(zero).Elem()
		heading := fmt.Sprintf("## %s: %d bytes\n", shape.Name(), shape.Size())
		_, section, found := strings.Cut(string(page), heading)
		require.True(t, found, heading)
		section, _, _ = strings.Cut(section, "\n#")
		for field := range shape.Fields() {
			if field.IsExported() {
				require.Contains(t, section, fmt.Sprintf("| %d | %d | `%s` |", field.Offset, field.Type.Size(), field.Name))
			}
		}
	}
}

func TestSyncEncodingsArePinned(t *testing.T) {
	require.Equal(t, []int{0, 39, 15, 24}, []int{BucketOf(0), BucketOf(1), BucketOf(2), BucketOf(1<<64 - 1)})
	require.Equal(t, []Toll{0, 3, 4}, []Toll{Free, Barred, Drained})
	require.Equal(t, []Done{1<<40 - 1, 1 << 40, 0xfffffe << 40}, []Done{DonePending, DoneAll, DoneEra})
	require.Equal(t, []Phase{1<<20 - 1, 1 << 20, 0x7fff << 21, 0xfffffff << 36}, []Phase{PhaseArrived, PhaseBroken, PhaseEra, PhaseRound})
	require.Equal(t, PhaseEra, (PhaseRound | PhaseEra | 5).NextRound())
	require.Equal(t, PhaseRound, (^Phase(0)).NextEra())
	require.Equal(t, Choice(2<<11|7), Choice(1<<11|3).Then(7))
	var l Ledger
	for slot, index := range map[int]int{0: 0, 1: 2, 511: 1022, 512: 1, 1023: 1023} {
		require.Same(t, &l.Accounts[index], l.account(slot))
	}
}

func noise[T any](t *testing.T, random *rand.ChaCha8) *T {
	mem := shm.Scratch(int(shm.SizeOf[T]()))
	_, _ = random.Read(mem) // it cannot fail
	_, err := View[T](mem[1:])
	require.ErrorIs(t, err, waitq.ErrCorrupt)
	view, err := View[T](mem)
	require.NoError(t, err)
	return view
}

func TestSyncStatesSurviveDamage(t *testing.T) {
	random := rand.NewChaCha8([32]byte{})
	for range 20 {
		require.LessOrEqual(t, len(noise[RWMutex](t, random).State().Readers), Slots)
		require.LessOrEqual(t, len(noise[Semaphore](t, random).State().Holders), Slots)
		require.LessOrEqual(t, len(noise[Barrier](t, random).State().Members), Slots)
		require.GreaterOrEqual(t, noise[Completion](t, random).State().Pending, int64(0))
		require.GreaterOrEqual(t, noise[Timer](t, random).State().Next, time.Duration(0))
	}
}
