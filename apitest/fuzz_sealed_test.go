package apitest

import (
	"context"
	"errors"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc/specimen"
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
	{olderScene, holdOlder, useOlder},
}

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
	for i := range max(scaled(240), 4*len(subjects)) {
		round := i / len(subjects)
		f.Add(uint8(i%len(subjects)), round%2 == 0, round%4 < 2, specimen.RandomPatches(random, min(round/4, 1+round%3)))
	}
	f.Fuzz(func(t *testing.T, which uint8, whileOpen, revived bool, patches []byte) {
		i := int(which) % len(subjects)
		s := images[i].Copy(t)
		s.Watch(t, func() {
			subjects[i].try(t, s, circumstances{whileOpen, revived}, func() { s.Damage(s.Survey(), patches) })
		})
	})
}

func (sub subject) try(t *testing.T, s *specimen.Specimen, c circumstances, damage func()) {
	if c.revived {
		s.Revive()
	}
	visit := func(use func(*waitq.Segment)) {
		if seg, err := waitq.Open(s.Path, waitq.WithSpin(0)); tolerate(t, err) {
			use(seg)
			require.NoError(t, seg.Close())
		}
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
		visit(func(seg *waitq.Segment) { sub.use(t, seg) })
	}
	s.Kill()
	visit(func(seg *waitq.Segment) {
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
