package apitest

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/shmsync"
)

// kept is the free pages that a segment may keep, and as much again for pages that are partly in use.
const kept = 2 * 128 << 10

// realSize returns the memory that the system has given to a segment.
func realSize(t require.TestingT, seg *waitq.Segment) int64 {
	return statOf(t, seg.Path()).Blocks * 512
}

func goHeap() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

// requireNoGrowth requires n uses of different texts to leave a segment, and this process, as a thousand do.
func requireNoGrowth(t *testing.T, seg *waitq.Segment, n int, use func(text string) error) {
	var before unix.Stat_t
	var heap int64
	for i := range n {
		if i == 1000 {
			before, heap = statOf(t, seg.Path()), goHeap()
		}
		if err := use(strconv.Itoa(1e8 + i)); err != nil {
			require.NoError(t, err, "use %d", i)
		}
	}
	after := statOf(t, seg.Path())
	assert.LessOrEqual(t, after.Size, before.Size)
	assert.LessOrEqual(t, after.Blocks, before.Blocks)
	assert.Less(t, goHeap()-heap, int64(1<<20))
}

func TestMillionNamesLeaveNothing(t *testing.T) {
	seg := checked(t)
	requireNoGrowth(t, seg, scaled(1_000_000), func(name string) error {
		if _, err := shmsync.OpenMutex(seg, name); err != nil {
			return err
		}
		seg.Release(name)
		return seg.Delete(name)
	})
}

func TestTenMillionKeysLeaveNothing(t *testing.T) {
	seg := checked(t)
	keys, err := shmsync.OpenLockTable(seg, "keys")
	require.NoError(t, err)
	requireNoGrowth(t, seg, scaled(scaled(10_000_000)), func(key string) error {
		lock, unlock := keys.Lock, keys.Unlock
		if strings.HasSuffix(key, "0") {
			lock, unlock = keys.RLock, keys.RUnlock
		}
		err := lock(context.Background(), key)
		if err == nil {
			unlock(key)
		}
		return err
	})
}

func TestDirectoryShrinksWithItsNames(t *testing.T) {
	seg, n := checked(t), scaled(30_000)
	before := realSize(t, seg)
	for i := range n {
		variable[int64](t, seg, strconv.Itoa(i))
	}
	for _, i := range rand.New(rand.NewPCG(1, 1)).Perm(n) {
		discard(t, seg, strconv.Itoa(i))
	}
	assert.LessOrEqual(t, realSize(t, seg), before+kept)
}

func TestChurnOfSizesStaysWithinTwiceItsPeak(t *testing.T) {
	seg, random := checked(t), rand.New(rand.NewPCG(2, 2))
	var objects [200][]byte
	var live, peak, most int64
	for range scaled(5000) {
		i := random.IntN(len(objects))
		name, mark := strconv.Itoa(i), byte(i+1)
		if old := objects[i]; old != nil {
			require.True(t, allAre(mark, old), "another object overlaps it")
			discard(t, seg, name)
			live -= int64(len(old))
		}
		size := int(math.Exp2(6 + 14*random.Float64()))
		mem, err := seg.Object("blob", name, size, nil)
		require.NoError(t, err)
		require.True(t, allAre(0, mem))
		require.Zero(t, reflect.ValueOf(mem).Pointer()%64)
		for n := copy(mem, []byte{mark}); n < size; n *= 2 {
			copy(mem[n:], mem[:n])
		}
		objects[i], live = mem, live+int64(size)
		peak, most = max(peak, live), max(most, realSize(t, seg))
	}
	t.Logf("at most %d bytes were live, in %d of memory and a file of %d", peak, most, statOf(t, seg.Path()).Size)
	assert.LessOrEqual(t, most, 2*peak)
}

// fillWith creates objects of one size until there is no room, and returns their names.
func fillWith(t require.TestingT, seg *waitq.Segment, size int) (names []string) {
	for {
		name := fmt.Sprint(size, "-", len(names))
		if _, err := seg.Object("blob", name, size, fill(0xff)); err != nil {
			require.ErrorIs(t, err, waitq.ErrNoSpace)
			require.ErrorIs(t, seg.Delete(name), fs.ErrNotExist, "the failure must take nothing")
			return names
		}
		names = append(names, name)
	}
}

func TestFreedMemoryServesOtherSizes(t *testing.T) {
	const limit = 4 << 20
	seg, random := checked(t, waitq.WithMaxSize(limit)), rand.New(rand.NewPCG(3, 3))
	fitted := map[int]int{}
	for _, size := range []int{100_000, 1000, 3 << 20, 64, 3 << 20, 100_000, 1000} {
		names := fillWith(t, seg, size)
		require.NotEmpty(t, names, "of %d bytes", size)
		require.GreaterOrEqual(t, len(names), fitted[size]*95/100, "of %d bytes", size)
		fitted[size] = len(names)
		for _, i := range random.Perm(len(names)) {
			discard(t, seg, names[i])
		}
		require.NoError(t, seg.Check())
	}
}

func TestFreePagesGoBackFromBetweenObjects(t *testing.T) {
	const n, size = 16, 1 << 20
	seg := checked(t)
	before := realSize(t, seg)
	var pins [][]byte
	for i := range n {
		blob(t, seg, fmt.Sprint("large ", i), size, 1)
		pins = append(pins, blob(t, seg, fmt.Sprint("pin ", i), 5000, 2))
	}
	require.Greater(t, realSize(t, seg), int64(n*size))
	for i := range n {
		discard(t, seg, fmt.Sprint("large ", i))
	}
	require.NoError(t, seg.Check()) // reading a page would bring it back
	assert.LessOrEqual(t, realSize(t, seg), before+kept+n*4*int64(os.Getpagesize()))
	for _, pin := range pins {
		assert.True(t, allAre(2, pin))
	}
}

func TestKilledCreatorLeaksNothing(t *testing.T) {
	seg := checked(t)
	blob(t, seg, "first", 1, 0)
	discard(t, seg, "first")
	before := realSize(t, seg)
	for i := range 3 {
		startUser(t, seg.Path(), lasting, fmt.Sprint("begin ", i)).Kill()
	}
	assert.Empty(t, open(t, seg.Path()).Objects())
	assert.LessOrEqual(t, realSize(t, seg), before+kept)
}

// recoverFromFull fills a segment to the last line, and sees that deleting needs no room and makes some.
func recoverFromFull(t require.TestingT, seg *waitq.Segment) {
	other, err := waitq.Open(seg.Path())
	require.NoError(t, err)
	defer other.Close()
	large := fillWith(t, seg, 100_000)
	small := append(fillWith(t, seg, 1000), fillWith(t, seg, 1)...)
	require.ErrorIs(t, errorOf(shmsync.OpenLockTable(seg, "keys")), waitq.ErrNoSpace)

	require.NoError(t, errorOf(other.Lookup("blob", large[0])), "what exists can still be opened")
	seg.Release(large[0])
	require.ErrorIs(t, seg.Delete(large[0]), waitq.ErrInUse)
	discard(t, other, large[0])
	discard(t, seg, large[1])
	blob(t, other, "new", 90_000, 1)
	discard(t, other, "new")
	for _, name := range append(small, large[2:]...) {
		discard(t, seg, name)
	}
	require.NoError(t, seg.Check())
}

func TestDeleteMakesRoomInAFullSegment(t *testing.T) {
	recoverFromFull(t, checked(t, waitq.WithMaxSize(1<<20)))
}

// A page that has gone back may be another file's by the time it is wanted again, and touching it then is SIGBUS.
var robbedRole = testproc.NewRole("robbed", func(c *testproc.Child) {
	dir := c.Args[0]
	require.NoError(c, unix.Mount("tmpfs", dir, "tmpfs", 0, "size=4m"))
	seg, err := waitq.Open(dir + "/segment")
	require.NoError(c, err)
	recoverFromFull(c, seg)

	keys, err := shmsync.OpenLockTable(seg, "keys")
	require.NoError(c, err)
	blob(c, seg, "hole", 2<<20, 1)
	pin := blob(c, seg, "pin", 500_000, 2)
	discard(c, seg, "hole")
	require.ErrorIs(c, os.WriteFile(dir+"/filler", make([]byte, 4<<20), 0o600), unix.ENOSPC)
	require.Greater(c, statOf(c, dir+"/filler").Size, int64(2<<20))

	require.ErrorIs(c, errorOf(seg.Object("blob", "large", 1<<20, nil)), waitq.ErrNoSpace)
	names := append(fillWith(c, seg, 10_000), fillWith(c, seg, 1)...)
	held := 0
	for ; err == nil; held++ {
		err = keys.Lock(context.Background(), strconv.Itoa(held))
	}
	require.ErrorIs(c, err, waitq.ErrNoSpace)
	for err = nil; err == nil; {
		_, err = waitq.Open(seg.Path())
	}
	require.ErrorIs(c, err, waitq.ErrNoSpace)
	require.Len(c, seg.Objects(), len(names)+2)
	require.NoError(c, seg.Check())
	require.True(c, allAre(2, pin))

	for i := range held - 1 {
		keys.Unlock(strconv.Itoa(i))
	}
	for _, name := range append(names, "pin") {
		discard(c, seg, name)
	}
	blob(c, seg, "medium", 300_000, 3)
	require.NoError(c, os.Remove(dir+"/filler"))
	blob(c, seg, "large", 2<<20, 4)
	require.NoError(c, seg.Check())
})

func TestFullFileSystemKeepsThePagesThatWentBack(t *testing.T) {
	needNamespace(t, unix.CLONE_NEWNS)
	private := func(cmd *exec.Cmd) { cmd.SysProcAttr.Unshareflags = unix.CLONE_NEWNS }
	robbedRole.StartWith(t, private, filepath.Dir(testproc.SegmentPath(t))).Wait()
}

// comeAndGo queues n waiters at once, and then takes them away.
func comeAndGo(q *waitq.Queue, n int) (err error) {
	for i := 0; i < n && err == nil; i++ {
		e := q.NewEntry()
		defer e.Finish()
		err = e.Add(context.Background())
	}
	return err
}

var doComeAndGo = newAction("come-and-go", func(_ context.Context, s *site, a args) error { return comeAndGo(s.q, a.N) })

// The segment has room for one crowd, and is never sealed.
func TestEntriesOfACrowdServeAnotherPeers(t *testing.T) {
	const crowd = 20_000
	w := newWorld(t, processes, waitq.WithMaxSize(2<<20))
	for _, p := range w.agents(3) {
		w.eventually("the last crowd's entries come back", func() bool {
			err := p.start(doComeAndGo, args{N: crowd}).err()
			if !errors.Is(err, waitq.ErrNoSpace) {
				require.NoError(t, err)
			}
			return err == nil
		})
	}
}

func TestEntriesOfACrowdGoBackToTheSystem(t *testing.T) {
	const crowd = 50_000
	for name, gather := range map[string]func(*agent){
		"gone":   func(p *agent) { p.do(doComeAndGo, args{N: crowd}) },
		"killed": func(p *agent) { p.do(doComeAndStay, args{N: crowd}); p.Kill() },
		"closed": func(p *agent) { p.do(doComeAndStay, args{N: crowd}); p.do(doClose, args{}) },
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, processes, waitq.WithMaxSize(4<<20))
			blob(t, w.seg, "seal", 1, 0)
			discard(t, w.seg, "seal")
			p := w.agent()
			stayer := w.sleeper(w.agent(), ordinary)
			before := realSize(t, w.seg)
			gather(p)
			w.eventually("the pages go back", func() bool { return realSize(t, w.seg) <= before+kept })
			blob(t, w.seg, "large", 3<<20, 0xff)

			w.Tokens.Store(1)
			w.q.Wake()
			stayer.returns(nil)
		})
	}
}

var doComeAndStay = newAction("come-and-stay", func(ctx context.Context, s *site, a args) (err error) {
	for i := 0; i < a.N && err == nil; i++ {
		err = s.q.NewEntry().Add(ctx)
	}
	return err
})
