package apitest

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io/fs"
	"math/rand/v2"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/internal/testproc/specimen"
)

// savedSegment returns the bytes of a segment in use: three peers, waiters of each kind, a held
// lock and an abandoned entry. Every structure is at the same offset each time, which the seeds rely on.
func savedSegment(t testing.TB) []byte {
	path, ctx := testproc.SegmentPath(t), t.Context()
	var sites []*site
	for range 3 {
		seg := open(t, path, waitq.WithMaxSize(64<<20))
		defer seg.Close()
		sites = append(sites, siteOf(t, seg))
	}
	var last *waitq.Entry
	for i := range 9 {
		s := sites[i%len(sites)]
		for _, q := range []*waitq.Queue{embeddedQueue(t, s.seg), s.q} {
			last = q.NewEntry(args{Exclusive: i%2 == 0, WatchExits: i == 3, Key: uint64(i)}.options()...)
			require.NoError(t, last.Add(ctx))
		}
	}
	for _, name := range []string{"n3312", "n4328"} { // all below "jobs" in the directory
		require.NoError(t, errorOf(sites[1].seg.Object("blob", name, 10_000, nil)))
	}
	sites[0].q.Wake()
	require.True(t, sites[0].q.TryLock())
	last.Finish()

	image := edited(readFile(t, path), func(*layout.Header) {})
	for slot := range sites {
		card := shm.As[layout.Card](image[shm.As[layout.Header](image).Cards[slot].Load().Offset():])
		clear(card.Command[:]) // its length differs from run to run
	}
	return image
}

func embeddedQueue(t require.TestingT, seg *waitq.Segment) *waitq.Queue {
	q, err := seg.Bind(variable[waitq.Head](t, seg, "head"))
	require.NoError(t, err)
	return q
}

// usedLines returns the offsets of the lines that hold more than a fresh entry does.
func usedLines(image []byte) (used []int) {
	for at := 0; at < len(image); at += layout.Line {
		line := image[at : at+layout.Line]
		if at < int(layout.HeapStart) && bytes.Count(line, []byte{0}) < len(line) || at < 6*layout.Line ||
			bytes.Count(line[:layout.Line-4], []byte{0}) < layout.Line-4 {
			used = append(used, at)
		}
	}
	return used
}

const patchSize = 8

// applyPatches reads each patch as: what to write, a used line, a byte in it, and a value.
func applyPatches(patches []byte, used []int, size int, write func(at int, data []byte)) {
	le := binary.LittleEndian
	for p := range slices.Chunk(patches[:len(patches)/patchSize*patchSize], patchSize) {
		at := used[int(le.Uint16(p[1:]))%len(used)] + int(p[3])%layout.Line
		value := le.Uint32(p[4:])
		target := layout.Offset(used[int(value)%len(used)])
		switch p[0] % 8 {
		case 0:
			write(at, p[4:5])
		case 1:
			write(at&^3, p[4:])
		case 2:
			write(at&^3, le.AppendUint32(nil, uint32(target.Ref())))
		case 3:
			write(at&^7, le.AppendUint64(nil, uint64(target)))
		case 4:
			write(at&^7, le.AppendUint64(nil, uint64(layout.NewPeerID(uint64(p[4]%8), int(p[5]%4)))<<(p[6]%2*12)|uint64(p[7]%4)<<56))
		case 5:
			write(at&^7, bytes.Repeat([]byte{-(p[4] % 2)}, 8))
		case 6:
			write(at&^3, le.AppendUint32(nil, value%64))
		case 7:
			write(int(value)%size, p[1:2])
		}
	}
}

// tolerate fails unless err is one that damage may cause, and says whether there was none.
func tolerate(t *testing.T, err error, also ...error) bool {
	t.Helper()
	for _, known := range append(also,
		nil, waitq.ErrCorrupt, waitq.ErrVersion, waitq.ErrNoSpace, waitq.ErrMismatch, fs.ErrNotExist, context.DeadlineExceeded, context.Canceled,
	) {
		if errors.Is(err, known) {
			return err == nil
		}
	}
	t.Errorf("an error of no documented kind: %v", err)
	return false
}

// exercise makes every kind of call.
func exercise(t *testing.T, seg *waitq.Segment) {
	var queues []*waitq.Queue
	for _, name := range []string{"jobs", "new"} {
		if q, err := seg.Queue(name); tolerate(t, err) {
			queues = append(queues, q)
		}
	}
	if head, err := waitq.Var[waitq.Head](seg, "head"); tolerate(t, err) {
		if q, err := seg.Bind(head); tolerate(t, err) {
			queues = append(queues, q)
		}
	}
	for _, q := range queues {
		exerciseQueue(t, q)
	}
	for _, o := range seg.Objects() {
		if mem, err := seg.Lookup(o.Kind, o.Name); tolerate(t, err) && o.Kind == "blob" {
			mem[0], mem[len(mem)-1] = mem[len(mem)-1], mem[0]
		}
	}
	tolerate(t, errorOf(seg.Object("blob", "grows the file", 70_000, fill(1))))
	for _, p := range seg.Peers() {
		seg.Alive(p.ID)
	}
	tolerate(t, seg.Check())
}

func exerciseQueue(t *testing.T, q *waitq.Queue) {
	ctx, cancel := context.WithTimeout(context.Background(), 20*time.Millisecond)
	defer cancel()
	_, _, _, _ = q.Len(), q.Waiters(), q.Holder(), q.OwnerDied()
	first, second := q.NewEntry(waitq.Exclusive()), q.NewEntry(waitq.Exclusive())
	defer second.Finish()
	tolerate(t, errors.Join(first.Add(ctx), second.Prepare(ctx)))
	if stop, err := q.Notify(make(chan struct{}, 1)); tolerate(t, err) {
		defer stop()
	}
	q.Wake()
	tolerate(t, errorOf(q.WaitTimeout(ctx, 20*time.Microsecond, never)))
	first.Finish()
	if tolerate(t, q.Lock(ctx)) {
		q.WakeLocked(waitq.All, waitq.Matching(3))
		q.MarkConsistent()
		q.Unlock()
	}
}

// useDamagedFile damages a saved segment, and opens it.
func useDamagedFile(t *testing.T, path string, image []byte) {
	require.NoError(t, os.WriteFile(path, image, 0o600))
	seg, err := waitq.Open(path, waitq.WithSpin(0))
	if !tolerate(t, err) {
		require.True(t, bytes.Equal(image, readFile(t, path)), "the file was changed, and refused with: %v", err)
		return
	}
	exercise(t, seg)
	require.NoError(t, seg.Close())
}

// useDamagedMemory damages a segment under two peers that have waiters, which is past the checks of Open.
func useDamagedMemory(t *testing.T, path string, saved []byte, damage func(write func(int, []byte))) {
	require.NoError(t, os.WriteFile(path, saved, 0o600))
	sites := []*site{siteOf(t, open(t, path, waitq.WithSpin(0))), siteOf(t, open(t, path))}
	for i := range 6 {
		q := []*waitq.Queue{sites[i%2].q, embeddedQueue(t, sites[i%2].seg)}[i/4]
		require.NoError(t, q.NewEntry(args{Exclusive: i%3 != 0}.options()...).Add(t.Context()))
	}
	sleeper := spawn(func() error { return sites[0].q.Wait(context.Background(), never) })
	testproc.Eventually(t, "it sleeps", func() bool { return sleepersOf(sites[0].q) == 1 })

	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	require.NoError(t, err)
	defer f.Close()
	damage(func(at int, data []byte) { require.NoError(t, errorOf(f.WriteAt(data, int64(at)))) })

	exercise(t, sites[1].seg)
	if late, err := waitq.Open(path); tolerate(t, err) {
		require.NoError(t, sites[1].seg.Close())
		exercise(t, late)
		require.NoError(t, late.Close())
	}
	require.NoError(t, sites[1].seg.Close())
	require.NoError(t, sites[0].seg.Close())
	require.Error(t, <-sleeper)
}

// FuzzDamagedSegment requires that damage gives at worst an error: no fault, hang or runaway allocation.
func FuzzDamagedSegment(f *testing.F) {
	saved := savedSegment(f)
	used := usedLines(saved)
	random := rand.NewChaCha8([32]byte{})
	for i := range scaled(200) {
		patches := make([]byte, patchSize*(i%4))
		_, _ = random.Read(patches) // it never fails
		f.Add(patches, uint32(i%50/49*i*500), i%8 < 4)
	}
	f.Fuzz(func(t *testing.T, patches []byte, cut uint32, whileOpen bool) {
		patches = patches[:min(len(patches), 32*patchSize)]
		path := testproc.SegmentPath(t)
		specimen.Watch(t, func() {
			if whileOpen {
				useDamagedMemory(t, path, saved, func(write func(int, []byte)) { applyPatches(patches, used, len(saved), write) })
				return
			}
			image := bytes.Clone(saved)
			applyPatches(patches, used, len(saved), func(at int, data []byte) { copy(image[at:], data) })
			useDamagedFile(t, path, image[:len(image)-int(cut)%len(image)])
		})
		require.Less(t, statOf(t, path).Blocks*512, int64(2<<20))
	})
}
