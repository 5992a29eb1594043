package watch

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/peer"
	"github.com/waitq/waitq/internal/shm"
)

// pauper is the estate of a peer that opens nothing.
type pauper struct{}

func (pauper) Begin()         {}
func (pauper) End(*peer.View) {}

// A ring is lost only if it falls between two steps of one system call, which no test can arrange.
func TestWatcherListensToTheAlarmBeforeItComparesOtherWords(t *testing.T) {
	file, err := shm.Anonymous(shm.Settings{MaxSize: 1 << 20})
	require.NoError(t, err)
	defer file.Close()
	mem, err := file.Map()
	require.NoError(t, err)
	w, err := Start(file, &peer.View{Mem: mem, Peer: &peer.Peer{Heap: mem}}, pauper{})
	require.NoError(t, err)
	defer w.Stop()
	targets, _ := w.look(nil)
	assert.Same(t, &w.Mem.Header.Alarm, targets[0].Word)
	assert.Same(t, &w.Mem.Header.Joins, targets[1].Word)
}
