package main

import (
	"os/exec"
	"regexp"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestEveryPatchApplies(t *testing.T) {
	for _, b := range bugs {
		_, err := b.patched("../..")
		require.NoError(t, err)
		_, err = regexp.Compile(b.complaint)
		require.NoError(t, err)
	}
}

func TestStalePatchIsRefused(t *testing.T) {
	for _, old := range []string{"text that is not there", "func "} {
		_, err := bug{file: "waitqueue_linux.go", old: old}.patched("../..")
		require.ErrorContains(t, err, "no longer applies")
	}
}

func TestOnlyTheRightFailureCounts(t *testing.T) {
	exit := func(code string) error { return exec.Command("sh", "-c", "exit "+code).Run() }
	b, stall := bug{complaint: "stall"}, []byte("a stall")
	require.NoError(t, b.judge(stall, exit("1")))
	require.ErrorContains(t, b.judge(stall, exit("0")), "still passes")
	require.ErrorContains(t, b.judge(stall, exit("2")), "no verdict")
	require.ErrorContains(t, b.judge([]byte("something else"), exit("1")), "but not with")
}
