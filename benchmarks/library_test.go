package main

import (
	"bytes"
	"log"
	"os"
	"os/exec"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/testproc"
)

// measureOurs takes one short sample of a row's every side, requires that only ours ran, and returns what was logged.
func measureOurs(t *testing.T, p programs, others ...side) string {
	var logged bytes.Buffer
	defer log.SetOutput(log.Writer())
	log.SetOutput(&logged)
	p.self = must(os.Executable())
	r := topicRows()[0]
	r.ops, r.sides = 10, slices.Concat(others, r.sides[:1])
	got, err := p.measureRow(t.Context(), r, 1)
	require.NoError(t, err)
	assert.Len(t, got, 1)
	assert.Len(t, got[ours], 1)
	return logged.String()
}

func TestMissingLibraryLeavesOutOnlyItsSides(t *testing.T) {
	_, err := exec.LookPath("g++")
	testproc.Need(t, "g++", err)
	noHeader, noDaemon := *zeroMQ, *iceoryx
	noHeader.header = "waitq-absent.h"
	noDaemon.header, noDaemon.daemon = glibc.header, "waitq-absent"
	var p programs
	require.NoError(t, p.buildPeers(t.TempDir(), &noHeader, &noDaemon))
	logged := measureOurs(t, p, side{name: "a", peer: "a", library: &noHeader}, side{name: "b", peer: "b", library: &noDaemon})
	assert.Contains(t, logged, "apt-get install libzmq3-dev")
	assert.Contains(t, logged, "apt-get install iceoryx libiceoryx-posh-dev")
}

func TestMissingCompilerIsNamed(t *testing.T) {
	t.Setenv("PATH", t.TempDir())
	var p programs
	require.NoError(t, p.buildPeers(t.TempDir(), glibc, boost))
	assert.ErrorContains(t, p.lacks(side{peer: "mutex"}), "apt-get install g++")
	assert.ErrorContains(t, p.lacks(side{peer: "message-queue", library: boost}), "apt-get install g++ libboost-dev")
	assert.NoError(t, p.lacks(side{name: ours}))
}
