package main

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestMain(m *testing.M) {
	if os.Getenv(roleVariable) != "" {
		main()
		return
	}
	m.Run()
}

// How many the viewer skips depends on the machine's speed.
func TestTheRecorderMissesNoneAndTheViewerAccountsForAll(t *testing.T) {
	for _, frames := range []int{0, 24} {
		var out strings.Builder
		require.NoError(t, run(&out, frames))
		var sent, kept, missed, shown, skipped int
		var sentSum, keptSum uint32
		_, err := fmt.Sscanf(out.String(),
			"source: sent %d frames, checksum %x\nrecorder: kept %d frames, checksum %x, missed %d\nviewer: showed %d frames, skipped %d\n",
			&sent, &sentSum, &kept, &keptSum, &missed, &shown, &skipped)
		require.NoError(t, err, out.String())
		assert.Equal(t, []int{frames, frames, 0, frames}, []int{sent, kept, missed, shown + skipped})
		assert.Equal(t, sentSum, keptSum)
	}
}
