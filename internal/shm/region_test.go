package shm

import (
	"io/fs"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
)

func TestEmptyZoneIsInsideTheWidestGap(t *testing.T) {
	assert.Equal(t, plot{0x3000, 0x9000}, emptyZone(
		"1000-2000 r-xp 0 0:0 1 /a-b c\na000-b000 rw-p 0 0:0 0\nc000-d000 rw-p 0 0:0 0\nffffffffff600000-ffffffffff601000 --xp 0 0:0 0\n"))
	assert.Zero(t, emptyZone(""))
}

func TestPlotsAreTakenLowestFirst(t *testing.T) {
	const unit = plotAlignment
	p := planner{zone: plot{unit - 1, 11 * unit}}
	take := func(units layout.Offset) uintptr { return p.take(units*unit) / unit }
	assert.Equal(t, []uintptr{1, 5, 0}, []uintptr{take(4), take(4), take(4)})
	p.shrink(unit, 1)
	assert.Equal(t, []uintptr{0, 2, 9}, []uintptr{take(4), take(3), take(2)})
	p.shrink(5*unit, 0)
	p.avoid(6 * unit)
	assert.Equal(t, []uintptr{0, 6}, []uintptr{take(4), take(3)})
}

// sparseFile returns a segment's file of a length, nearly all of it a hole.
func sparseFile(t *testing.T, length, maxSize layout.Offset) *File {
	f, err := Anonymous(Settings{MaxSize: maxSize})
	require.NoError(t, err)
	t.Cleanup(f.Close)
	require.NoError(t, f.data.Truncate(int64(length)))
	return f
}

// smallZone returns a planner that has size bytes of addresses.
func smallZone(t *testing.T, size layout.Offset) *planner {
	start := addresses().take(size)
	require.NotZero(t, start)
	t.Cleanup(func() { addresses().shrink(start, 0) })
	return &planner{zone: plot{start, start + uintptr(size)}}
}

// asNeeded maps f as a process under ulimit -v does.
func asNeeded(t *testing.T, f *File, plan *planner) *Mapping {
	var before unix.Rlimit
	require.NoError(t, unix.Getrlimit(unix.RLIMIT_AS, &before))
	require.NoError(t, unix.Setrlimit(unix.RLIMIT_AS, &unix.Rlimit{Cur: min(before.Cur, 1<<60), Max: before.Max}))
	m, err := f.mapIn(plan)
	require.NoError(t, unix.Setrlimit(unix.RLIMIT_AS, &before))
	require.NoError(t, err)
	t.Cleanup(m.Unmap)
	return m
}

// occupy maps a page for a stranger, which fails unless the address is free.
func occupy(t *testing.T, address uintptr) []byte {
	p, err := unix.MmapPtr(-1, 0, pointerAt(address), 1, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	require.NoError(t, err)
	t.Cleanup(func() { munmap(uintptr(p), 1) })
	require.Equal(t, address, uintptr(p))
	return bytesAt(address, 1)
}

func TestGrowingMappingShowsTheSameFileAsAWholeMapping(t *testing.T) {
	const length = 64<<20 + layout.Line
	f := sparseFile(t, length, length)
	whole, err := f.Map()
	require.NoError(t, err)
	defer whole.Unmap()
	m, random := asNeeded(t, f, addresses()), rand.New(rand.NewPCG(1, 2))
	for i := range 1000 {
		at := layout.HeapStart + layout.Offset(random.IntN(int(length-layout.HeapStart)))
		size := min(1+layout.Offset(random.IntN(1<<random.IntN(21))), length-at)
		mine, err := m.Body(at, size)
		require.NoError(t, err)
		theirs, err := whole.Body(at, size)
		require.NoError(t, err)
		mine[0], mine[size/2], mine[size-1] = byte(i), byte(i), byte(i)
		require.Equal(t, []byte{byte(i), byte(i), byte(i)}, []byte{theirs[0], theirs[size/2], theirs[size-1]})
	}
	_, err = m.Body(layout.HeapStart, length-layout.HeapStart)
	require.NoError(t, err)
	assert.EqualValues(t, length, m.limit.Load(), "the fast path serves it all")
}

func TestStrangerInTheWayIsLeftAlone(t *testing.T) {
	m := asNeeded(t, sparseFile(t, 64<<20, 1<<30), smallZone(t, 1<<30))
	stranger := occupy(t, m.region.address(32<<20))
	stranger[0] = 7
	_, err := m.Head(32 << 20)
	assert.ErrorIs(t, err, fault.ErrNoSpace)
	assert.NotErrorIs(t, err, fs.ErrExist)
	before, err := m.Body(16<<20, 1)
	require.NoError(t, err)
	before[0] = 1

	require.NoError(t, m.Detach())
	assert.Zero(t, before[0])
	_, err = m.Head(24 << 20)
	assert.Error(t, err, "a detached mapping shows no more of the file")
	m.Unmap()
	assert.EqualValues(t, 7, stranger[0])
}

func TestDetachGivesBackTheTail(t *testing.T) {
	plan := smallZone(t, 1<<30)
	m, err := sparseFile(t, InitialSize, 1<<30).mapIn(plan)
	require.NoError(t, err)
	require.NoError(t, m.Detach())
	stranger := occupy(t, m.region.address(InitialSize))
	m.Unmap()
	stranger[0] = 1
	occupy(t, m.region.address(0))
	assert.Empty(t, plan.plots)
}

func TestMappingStepsRoundAStranger(t *testing.T) {
	plan := smallZone(t, 2<<30)
	start := plan.zone.start
	occupy(t, start+1<<20)
	m, err := sparseFile(t, InitialSize, 1<<30).mapIn(plan)
	require.NoError(t, err)
	defer m.Unmap()
	assert.Equal(t, start+1<<30, m.region.address(0))
}

func TestSmallAddressSpaceServesUntilItIsOutgrown(t *testing.T) {
	f := sparseFile(t, 64<<20, 1<<30)
	m := asNeeded(t, f, smallZone(t, 40<<20))
	_, err := m.Head(16 << 20)
	assert.NoError(t, err)
	_, err = m.Head(48 << 20)
	assert.ErrorIs(t, err, fault.ErrNoSpace)
	_, err = m.Head(64 << 20)
	assert.ErrorIs(t, err, fault.ErrCorrupt)

	_, err = asNeeded(t, f, &planner{}).Head(48 << 20)
	assert.NoError(t, err, "without a zone, the kernel places it whole")
}
