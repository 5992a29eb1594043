package apitest

import (
	"fmt"
	"io/fs"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc"
)

func TestTemporaryGoesWithItsLastOpening(t *testing.T) {
	for kind, o := range openers {
		t.Run(kind, func(t *testing.T) {
			seg := checked(t)
			creator := open(t, seg.Path(), waitq.Temporary())
			for _, undo := range []func(){o.must(t, creator, "it"), o.must(t, seg, "it"), o.must(t, creator, "it"), o.must(t, seg, "it")} {
				require.ErrorIs(t, seg.Delete("it"), waitq.ErrInUse)
				undo()
			}
			assert.Empty(t, seg.Objects())
			assert.ErrorIs(t, seg.Delete("it"), fs.ErrNotExist)
		})
	}
}

func TestOnlyTheCreatorMakesAnObjectTemporary(t *testing.T) {
	founder := checked(t, waitq.Temporary())
	seg, o := open(t, founder.Path()), openers["Var"]
	o.must(t, founder, "it")()
	require.Empty(t, seg.Objects())

	// Neither the segment nor the name remembers.
	o.must(t, seg, "it")()
	o.must(t, founder, "it")()
	startUser(t, seg.Path(), temporary, "Var it").Kill()
	assert.Equal(t, []string{"it"}, namesIn(open(t, seg.Path())))
}

func TestEveryWayOfOpeningTakesTemporary(t *testing.T) {
	first, err := waitq.Anonymous(modest(waitq.Temporary())...)
	require.NoError(t, err)
	defer first.Close()
	file, err := first.File()
	require.NoError(t, err)
	defer file.Close()
	second, err := waitq.FromFile(file, waitq.Temporary())
	require.NoError(t, err)
	defer second.Close()
	for _, seg := range []*waitq.Segment{first, second} {
		openers["Queue"].must(t, seg, "it")()
		assert.Empty(t, seg.Objects())
	}
}

func TestTemporaryOutlivesItsCreatorWhileInUse(t *testing.T) {
	eachDeparture(t, func(t *testing.T, depart func(*user)) {
		seg := checked(t)
		creator := startUser(t, seg.Path(), temporary, "Object it")
		fill(7)(blob(t, seg, "it", 100, 0))
		stopped := startUser(t, seg.Path(), lasting, "Object it")
		stopped.Stop()
		seg.Release("it")
		depart(creator)

		late := open(t, seg.Path())
		require.True(t, allAre(7, blob(t, late, "it", 100, 0)))
		late.Release("it")
		stopped.Continue()
		stopped.do("release it")
		assert.Empty(t, seg.Objects())
	})
}

func TestTemporaryGoesOnceItsLastUsersDepartureIsSettled(t *testing.T) {
	eachDeparture(t, func(t *testing.T, depart func(*user)) {
		w := newWorld(t, processes)
		before := w.seg.Objects()
		creator, last := startUser(t, w.seg.Path(), temporary), startUser(t, w.seg.Path(), lasting)
		for kind := range openers {
			creator.do(kind + " " + kind)
			last.do(kind + " " + kind)
		}
		creator.do("occupy own")
		last.do("occupy Queue")
		depart(creator)
		w.awaitRetirement(creator.id)
		require.Len(t, w.seg.Objects(), len(before)+len(openers))
		depart(last)
		w.awaitRetirement(last.id)
		assert.Equal(t, before, w.seg.Objects())
	})
}

func TestTemporaryGoesWhenTheNextPeerOpens(t *testing.T) {
	path := testproc.SegmentPath(t)
	users := []*user{startUser(t, path, temporary, "occupy it", "Mailbox box", "Topic news"), startUser(t, path, lasting, "Queue it", "Var kept")}
	for _, u := range users {
		u.Stop() // so that neither settles the other's death
	}
	for _, u := range users {
		u.Kill()
	}
	seg := open(t, path)
	assert.Equal(t, []string{"kept"}, namesIn(seg))
	assert.False(t, queue(t, seg, "it").OwnerDied())
	assert.NoError(t, seg.Check())
}

func TestOpeningRacesWithTheEndOfATemporary(t *testing.T) {
	assert.Equal(t, []string{"rivalry"}, namesIn(open(t, runRivals(t, temporary).Path())))
}

// Each client's mailbox takes a quarter of the segment.
func TestRestartingClientsNeverFillASegment(t *testing.T) {
	seg := checked(t, waitq.WithMaxSize(5<<20))
	for client := range 20 {
		startUser(t, seg.Path(), temporary, fmt.Sprint("Mailbox replies to ", client)).Kill()
	}
	assert.Empty(t, open(t, seg.Path()).Objects())
}
