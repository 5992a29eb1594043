package directory

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/testproc"
)

// The values are part of the format.
func TestHashAndChecksumNeverChange(t *testing.T) {
	for name, want := range map[string]uint64{"jobs": 0xea5a2a22c07a541d, "a": 0x82b19d9cce9b625c, "\xff\x00": 0xb992f2bedf78e2cf} {
		assert.Equal(t, want, hash(name), "%q", name)
	}
	assert.Equal(t, uint32(0x74be171), Spec{Kind: "var", Name: "jobs", Size: 8, Layout: 5}.checksum())
	assert.Equal(t, []layout.Offset{64, 64, 128, 320}, []layout.Offset{prefix(1), prefix(24), prefix(25), prefix(255)})
}

// seated returns the creators of two live peers of a new segment.
func seated(t *testing.T) (m *shm.Mapping, first, second *Creator) {
	f, err := shm.Anonymous(shm.Settings{MaxSize: 16 << 20})
	require.NoError(t, err)
	t.Cleanup(f.Close)
	m, err = f.Map()
	require.NoError(t, err)
	t.Cleanup(m.Unmap)
	seat := func(slot int) *Creator {
		id := layout.NewPeerID(uint64(slot+1), slot)
		m.Header.Seats[slot].Store(layout.Seat(id))
		return NewCreator(m, id)
	}
	return m, seat(0), seat(1)
}

// These two names have the same root, and the second is this child of the first.
const parentName, childName, root, child = "jobs", "n3312", 29, 3

func twoLevels(t *testing.T) (m *shm.Mapping, parent *layout.Name) {
	m, c, _ := seated(t)
	for _, name := range []string{parentName, childName} {
		require.NoError(t, c.Create(Spec{Kind: "blob", Name: name, Size: 1}, nil))
	}
	parent, text, err := readName(m, m.Header.Names[root].Load())
	require.NoError(t, err)
	require.Equal(t, parentName, string(text))
	return m, parent
}

func TestNamesArePlacedByTheirHash(t *testing.T) {
	m, parent := twoLevels(t)
	_, text, err := readName(m, parent.Children[child].Load())
	require.NoError(t, err)
	assert.Equal(t, childName, string(text))
}

func TestCircleEndsASearchAndAWalk(t *testing.T) {
	m, parent := twoLevels(t)
	for i := range parent.Children {
		parent.Children[i].Store(m.Header.Names[root].Load())
	}
	_, err := Find(m, childName)
	assert.ErrorIs(t, err, fault.ErrCorrupt)
	assert.ErrorIs(t, WalkFirst(m, 0, func(Node) {}), fault.ErrCorrupt)
}

var blob = Spec{Kind: "blob", Name: "b", Size: 1 << 20}

// halfBuild leaves blob as c would if it went no further than filling its draft.
func halfBuild(t *testing.T, c *Creator) (*layout.Name, []byte) {
	node, err := c.node(blob.Name)
	require.NoError(t, err)
	require.True(t, c.claim(node))
	_, mem, err := c.draft(node, prefix(len(blob.Kind))+layout.Offset(blob.Size), func() {})
	require.NoError(t, err)
	mem[len(mem)-1] = 0xff
	found, err := Find(c.mem, blob.Name)
	require.NoError(t, err)
	require.Zero(t, found)
	return node, mem
}

// openBlob creates blob if need be.
func openBlob(t *testing.T, c *Creator, content []byte) (o Object) {
	require.NoError(t, c.Create(blob, content))
	var err error
	o.Info, err = Find(c.mem, blob.Name)
	require.NoError(t, err)
	o.Mem, err = o.Memory(c.mem)
	require.NoError(t, err)
	return o
}

func TestDeadCreatorsDraftIsClearedAndUsed(t *testing.T) {
	m, dead, heir := seated(t)
	halfBuild(t, dead)
	m.Header.Seats[dead.self.Slot()].Store(0)
	top := m.Header.Top.Load()
	o := openBlob(t, heir, nil)
	assert.Zero(t, o.Mem[blob.Size-1])
	assert.Equal(t, top, m.Header.Top.Load())
}

func TestStoppedCreatorIsOvertakenAndKeepsItsDraft(t *testing.T) {
	_, stopped, rival := seated(t)
	node, draft := halfBuild(t, stopped)
	o := openBlob(t, rival, append(make([]byte, blob.Size-1), 1))

	draft[len(draft)-1] = 2
	require.NoError(t, stopped.build(node, blob, nil))
	found := openBlob(t, stopped, nil)
	assert.Equal(t, o.At, found.At)
	assert.EqualValues(t, 1, found.Mem[blob.Size-1])
}

func TestStoppedCreatorIsOvertakenInABubble(t *testing.T) {
	_, stopped, rival := seated(t)
	halfBuild(t, stopped)
	testproc.InBubble(t, func(t *testing.T) {
		assert.NoError(t, rival.Create(blob, nil))
	})()
}
