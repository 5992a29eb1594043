package fence_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/backstop"
	"github.com/waitq/waitq/internal/fence"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/testproc"
)

// A handle that is used no more may have been released, and its notice may be another object's memory.
func TestOnlyCountStoresTheNotice(t *testing.T) {
	testproc.NeedMembarrier(t)
	testproc.Backstops(t, backstop.Light)
	var idle, busy fence.Light
	var released, notice fence.Notice
	for range fence.Often {
		require.False(t, idle.On())
		idle.Count(&released)
		busy.Count(&notice)
	}
	released.Store(layout.No)
	testproc.Eventually(t, "releases drop their fence", func() bool { busy.Count(&notice); return busy.On() })
	require.Equal(t, layout.Yes, notice.Load())
	require.Equal(t, layout.No, released.Load())
}
