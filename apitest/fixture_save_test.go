package apitest

import (
	"context"
	"flag"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/testproc"
)

var newSealedFixture = flag.String("new-sealed-fixture", "", "save a sealed fixture as `name`.segment.gz and name.fields, which must be new")

var everyScene = []scene{olderScene, crowdScene, newsScene, framesScene, netScene, bulkScene, keysScene, heapScene}

var casualtyRole = testproc.NewRole("casualty", func(c *testproc.Child) {
	s := &stage{TestingT: c, ctx: context.Background(), path: c.Args[0]}
	s.leave(everyScene)
	c.Say("holding")
	c.Hear()
})

// saveSealedFixture must run alone, since connections are numbered by the process.
func saveSealedFixture(t *testing.T, name string) {
	image := play(t, func(s *stage, _ []scene) {
		h := headerOf(s.owner)
		seated := h.Seated()
		casualty := casualtyRole.Start(t, s.path)
		casualty.Expect("holding")
		casualty.Kill()
		testproc.Eventually(t, "it is retired", func() bool { return h.Seated() == seated })
		require.NoError(t, s.join().Close()) // which does the chores that the death left
	}, everyScene...)
	image.Pack(t, name+".segment.gz")
	out, err := os.OpenFile(name+".fields", os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	require.NoError(t, err)
	require.NoError(t, errorOf(out.WriteString(strings.Join(fieldsIn(image.Copy(t)), "\n")+"\n")))
	require.NoError(t, out.Close())
}
