package door

import (
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/testproc"
)

// doors returns a new segment, and a function that opens its doors.
func doors(t *testing.T) (*shm.File, func(name, line string) *Door) {
	segment, err := shm.Anonymous(shm.Settings{MaxSize: shm.InitialSize})
	require.NoError(t, err)
	t.Cleanup(segment.Close)
	return segment, func(name, line string) *Door {
		file, err := segment.Share()
		require.NoError(t, err)
		d := Of(file, name, line)
		t.Cleanup(d.Close)
		return d
	}
}

// A count from /proc/locks fails this. The kernel resumes that list by position, so it skips and repeats entries when others move.
func TestCountIgnoresOtherLocksOnTheHost(t *testing.T) {
	const lines, each = 20, 3
	segment, open := doors(t)
	var holders []*Door
	var background sync.WaitGroup
	for i := range lines {
		holders = append(holders, open("x", strconv.Itoa(i)))
		require.True(t, holders[i].Try())
		for range each {
			d := open("x", strconv.Itoa(i))
			background.Go(func() { d.Take(); d.Close() })
		}
	}
	testproc.Eventually(t, "the lines", func() bool { return Count(segment).At("x") == lines*each })

	_, openOther := doors(t)
	other := openOther("x", "")
	var done atomic.Bool
	background.Go(func() {
		for !done.Load() && other.Try() {
			assert.NoError(t, shm.Control(other.File, unlock))
		}
	})
	counts := map[int]int{}
	for range 500 {
		counts[Count(segment).At("x")]++
	}
	done.Store(true)
	assert.Equal(t, map[int]int{lines * each: 500}, counts)

	for _, d := range holders {
		d.Close()
	}
	background.Wait()
	assert.Empty(t, Count(segment))
}

func TestDoorThatWasGivenUpOnIsNotKeptByACopy(t *testing.T) {
	segment, open := doors(t)
	holder, late := open("x", ""), open("x", "")
	require.True(t, holder.Try())
	require.False(t, late.Try())
	assert.True(t, open("x", "key").Try() && open("y", "").Try())

	late.Attend()
	taken := make(chan struct{})
	go func() { late.Take(); close(taken) }()
	testproc.Eventually(t, "a line", func() bool { return Count(segment).At("x") == 1 })
	assert.True(t, Attended(segment, "x"))
	assert.False(t, Attended(segment, "y"))

	inKeeper, err := unix.Dup(int(late.File.Fd()))
	require.NoError(t, err)
	defer os.NewFile(uintptr(inKeeper), "copy").Close()
	late.Close()
	assert.False(t, Attended(segment, "x"))
	holder.Close()
	<-taken
	assert.True(t, open("x", "").Try())
}

func TestDoorWithoutAFileLetsEverybodyThrough(t *testing.T) {
	first, second := Of(nil, "x", ""), Of(nil, "x", "")
	first.Take()
	assert.True(t, second.Try())
	first.Close()
}

func TestAnotherProgramsLockIsNoLine(t *testing.T) {
	for _, length := range []int64{0, 2, 1 << 40} {
		segment, open := doors(t)
		require.NoError(t, fcntl(int(open("x", "").File.Fd()), unix.F_OFD_SETLK, unix.F_WRLCK, placesOf("x"), length))
		assert.Empty(t, Count(segment))
	}
}
