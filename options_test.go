package waitq

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestWithSpinBoundsEveryWayOfKeepingACPU(t *testing.T) {
	for limit, want := range map[time.Duration]pace{
		0:                {},
		time.Microsecond: {spin: time.Microsecond, burst: time.Microsecond, nap: time.Microsecond},
		time.Millisecond: {spin: time.Millisecond, burst: defaultPace.burst, nap: time.Millisecond},
		Forever:          {spin: Forever, burst: defaultPace.burst, nap: defaultPace.nap},
	} {
		s, err := settingsOf([]Option{WithSpin(limit)})
		require.NoError(t, err)
		assert.Equal(t, want, s.pace, limit)
	}
}
