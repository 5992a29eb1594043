package report

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

// The whole segment's report has both peers in its first cycle, and so never shows the second.
func TestCyclesThroughAnObject(t *testing.T) {
	one, two := Who{ID: 1}, Who{ID: 2}
	viaX, back, viaZ := Link{Who: one, Object: "x", On: two}, Link{Who: two, Object: "y", On: one}, Link{Who: one, Object: "z", On: two}
	g := waitGraph{}
	for _, l := range []Link{viaX, back, viaZ, {Who: Who{ID: 3}, Object: "tail", On: one}} {
		g.add(l)
	}
	through := func(name string) []Cycle { return g.cyclesBy(func(l Link) bool { return l.Object == name }) }
	assert.Equal(t, []Cycle{{viaX, back}}, g.cycles())
	assert.Equal(t, []Cycle{{viaZ, back}}, through("z"))
	assert.Equal(t, []Cycle{{back, viaX}}, through("y"))
	assert.Empty(t, through("tail"))
}
