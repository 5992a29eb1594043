package door

import (
	"os"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/testproc"
)

func TestDoorThatWasGivenUpOnIsNotKeptByACopy(t *testing.T) {
	segment, err := shm.Anonymous(shm.Settings{MaxSize: shm.InitialSize})
	require.NoError(t, err)
	defer segment.Close()
	open := func(name, line string) *Door {
		file, err := segment.Share()
		require.NoError(t, err)
		d := Of(file, name, line)
		t.Cleanup(d.Close)
		return d
	}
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
