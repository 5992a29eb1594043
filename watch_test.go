package waitq

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// A ring is lost only if it falls between two steps of one system call, which no test can arrange.
func TestWatcherListensToTheAlarmBeforeItComparesOtherWords(t *testing.T) {
	s, err := Anonymous()
	require.NoError(t, err)
	defer func() { assert.NoError(t, s.Close()) }()
	targets, _ := s.watcher.look(nil)
	assert.Same(t, &s.watcher.mem.Header.Alarm, targets[0].word)
	assert.Same(t, &s.watcher.mem.Header.Joins, targets[1].word)
}
