package report

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/testproc/specimen"
)

const sealedFixture = "../../../../apitest/testdata/format1-sealed.segment.gz"

func TestSealedFixture(t *testing.T) {
	s := specimen.Unpack(t, sealedFixture).Copy(t)
	require.NoError(t, Check(s.Path))
	s.Revive()
	r, err := Inspect(s.Path)
	require.NoError(t, err)
	require.NoError(t, Check(s.Path))
	assert.Len(t, r.Objects, 33)

	var lines []string
	for _, o := range r.Objects {
		for _, w := range o.Waiters {
			if o.Name != "crowded" {
				lines = append(lines, fmt.Sprintf("%s: %d waits for %s", o.Name, w.ID, w.For))
			}
		}
		for _, k := range o.Keys {
			lines = append(lines, fmt.Sprintf("%s: %.10q locked %t, died %t, readers %d, waiters %d", o.Name, k.Key, k.Locked, k.OwnerDied, k.Readers, len(k.Waiters)))
		}
	}
	for _, c := range r.Connections {
		lines = append(lines, fmt.Sprintf("%s: %s %s, unread %d and %d", c.Listener, c.ID, c.State, c.Dialer.Unread, c.Acceptor.Unread))
	}
	assert.Equal(t, []string{
		`idle: 4096 waits for connection`,
		`keys: "" locked true, died false, readers 0, waiters 0`,
		`keys: "awaited" locked false, died false, readers 1, waiters 1`,
		`keys: "died" locked false, died true, readers 0, waiters 0`,
		`keys: "just taken" locked true, died false, readers 0, waiters 0`,
		`keys: "long/long/" locked true, died false, readers 0, waiters 0`,
		`keys: "read" locked false, died false, readers 3, waiters 0`,
		`keys: "written" locked true, died false, readers 0, waiters 1`,
		`left keys: "died" locked false, died true, readers 0, waiters 0`,
		`news: 4096 waits for room`,
		`news: 4096 waits for data`,
		`news: 4096 waits for data`,
		`news: 8193 waits for subscribers`,
		`queue: 4096 waits for wake`,
		`temporary queue: 8193 waits for wake`,
		`variable: 4096 waits for wake`,
		`written: 8193 waits for lock`,
		`api: 8193.1 open, unread 100 and 1500`,
		`api: 8193.2 half-closed, unread 26000 and 10`,
		`api: 8193.3 closed, unread 0 and 20`,
		`api: 8193.4 open, unread 0 and 0`,
		`api: 8193.5 unaccepted, unread 0 and 30`,
		`api: 8193.6 unaccepted, unread 0 and 3000`,
		`api: 278531.1 unaccepted, unread 0 and 40`,
		`bulk: 8193.8 open, unread 0 and 450000`,
		`gone: 8193.7 reset, unread 0 and 0`,
	}, lines)
}
