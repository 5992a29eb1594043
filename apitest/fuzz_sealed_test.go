package apitest

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/directory"
	"github.com/waitq/waitq/internal/testproc/specimen"
	"github.com/waitq/waitq/internal/verify"
	"github.com/waitq/waitq/topic"
)

// A subject is a scene to damage, and the calls to make in it.
type subject struct {
	scene
	// before gets handles while the segment is sound, and returns what uses them once it is not.
	before func(t *testing.T, a, b *waitq.Segment) (after func())
	// use is for a peer that has no handle yet.
	use func(t *testing.T, seg *waitq.Segment)
}

var subjects = []subject{
	{heapScene, holdObjects, useHeap},
	{keysScene, holdKeys, useKeys},
	{netScene, holdConnections, useNet},
	{newsScene, holdTopic("news"), useTopic("news")},
	{framesScene, holdTopic("frames"), useTopic("frames")},
	{ticksScene, holdTopic("ticks"), useTopic("ticks")},
	{fullScene, holdObjects, useHeap},
	{unsealedScene, holdUnsealed, useHeap},
	{olderScene, holdOlder, useOlder},
}

// ticksScene has a topic whose log has wrapped round, and is full before its arena is.
var ticksScene = scene{set: func(s *stage) {
	ticks := must(topic.Open(s.owner, "ticks", topic.Config{Bytes: 64 << 10, History: 3}))
	for range 2000 {
		require.NoError(s, ticks.TryPublish(nil))
	}
	must(ticks.Subscribe())
	var err error
	for err == nil {
		err = ticks.TryPublish(nil)
	}
	require.ErrorIs(s, err, topic.ErrFull)
}}

// fullScene has no room but in free runs, where even a new peer must find its card and its desk.
var fullScene = scene{
	limit: 256 << 10,
	set: func(s *stage) {
		for i, name := range fillWith(s, s.owner, 20_000) {
			if s.owner.Release(name); i%2 == 0 {
				defer func() { require.NoError(s, s.owner.Delete(name)) }()
			}
		}
		h := headerOf(s.owner)
		s.takeInHand(s.guest, h.MaxSize-h.Top.Load())
	},
}

// unsealedScene is sealed by the first Delete after the damage. Its names share a tree of the first directory.
var unsealedScene = scene{unsealed: true, set: func(s *stage) {
	require.NoError(s, queue(s, s.owner, "jobs").NewEntry().Add(s.ctx))
	for _, name := range []string{"n3312", "n4328"} {
		blob(s, s.owner, name, 1000, 1)
		s.owner.Release(name)
	}
}}

// circumstances are those in which damage comes.
type circumstances struct {
	whileOpen bool // which is past the checks of Open
	revived   bool // the saved peers live until the end, so that what they hold counts
}

// FuzzDamagedSealedSegment is FuzzDamagedSegment for the heap and every kind of object. It changes whole fields of what is in use.
func FuzzDamagedSealedSegment(f *testing.F) {
	var images []specimen.Image
	for _, s := range subjects {
		images = append(images, play(f, closeCasualty, s.scene))
	}
	random := rand.NewChaCha8([32]byte{1})
	for i := range max(scaled(256), 8*len(subjects)) {
		round := i / len(subjects)
		f.Add(uint8(i%len(subjects)), round%2 == 0, round%4 < 2, specimen.RandomPatches(random, min(round/4, 1+round%3)))
	}
	f.Fuzz(func(t *testing.T, which uint8, whileOpen, revived bool, patches []byte) {
		i := int(which) % len(subjects)
		s := images[i].Copy(t)
		s.Watch(t, func() {
			subjects[i].try(t, s, circumstances{whileOpen, revived}, func() { s.Damage(s.Survey(), patches) })
			if len(patches) == 0 { // or a broken scene would pass for damage, and hide the rest
				require.NoError(t, verify.Segment(s.Mem, nil))
				require.Empty(t, must(directory.Objects(s.Mem)))
			}
		})
	})
}

func (sub subject) try(t *testing.T, s *specimen.Specimen, c circumstances, damage func()) {
	if c.revived {
		s.Revive()
	}
	visit := func(use func(*waitq.Segment)) error {
		seg, err := waitq.Open(s.Path, waitq.WithSpin(0))
		if tolerate(t, err) {
			use(seg)
			require.NoError(t, seg.Close())
		}
		return err
	}
	if c.whileOpen {
		a, b := must(waitq.Open(s.Path, waitq.WithSpin(0))), must(waitq.Open(s.Path, waitq.WithSpin(0), waitq.Temporary()))
		after := sub.before(t, a, b)
		damage()
		after()
		require.NoError(t, b.Close())
		sub.use(t, a)
		require.NoError(t, a.Close())
	} else {
		damage()
		before := must(os.ReadFile(s.Path))
		if err := visit(func(seg *waitq.Segment) { sub.use(t, seg) }); err != nil && !c.revived { // Open checks only what nobody has open
			require.True(t, bytes.Equal(before, must(os.ReadFile(s.Path))), "the file was changed, and refused with: %v", err)
		}
	}
	s.Kill()
	_ = visit(func(seg *waitq.Segment) {
		tolerate(t, seg.Check())
		for _, o := range seg.Objects() {
			tolerate(t, seg.Delete(o.Name), waitq.ErrInUse)
		}
	})
}

// impatient is a context that ends a moment after a call first prepares to sleep on it. So a
// call may wait for what damage withholds, but one that goes round and round is found to hang.
type impatient struct {
	context.Context
	countDown func()
}

func impatiently() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	return impatient{ctx, sync.OnceFunc(func() { time.AfterFunc(instant, cancel) })}
}

func (c impatient) Done() <-chan struct{} {
	c.countDown()
	return c.Context.Done()
}

// instant is how long a call may wait. No result depends on it.
const instant = 20 * time.Microsecond

// giveBack calls what releases a hold. Damage can make that look like the release of what is not held, which is misuse.
func giveBack(release func()) {
	defer func() {
		cause := recover()
		if message, _ := cause.(string); cause != nil && !strings.Contains(message, "does not hold") && !strings.Contains(message, "than this peer holds") {
			panic(cause)
		}
	}()
	release()
}

var errHandler = errors.New("the handler fails")
