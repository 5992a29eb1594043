package report

import (
	"encoding/json"
	"errors"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc/specimen"
)

// FuzzInspect requires that damage gives at worst an error. A report writes nothing, so one copy serves every input.
func FuzzInspect(f *testing.F) {
	shared := specimen.Unpack(f, sealedFixture).Copy(f)
	anatomy, random := shared.Survey(), rand.NewChaCha8([32]byte{})
	for i := range 40 {
		f.Add(i%2 == 0, specimen.RandomPatches(random, 1+i%3))
	}
	f.Fuzz(func(t *testing.T, revived bool, patches []byte) {
		s := shared.In(t)
		if revived {
			s.Revive()
			defer s.Kill()
		}
		defer s.Damage(anatomy, patches)()
		s.Watch(t, func() {
			r, err := Inspect(s.Path)
			if err == nil {
				assert.NotEmpty(t, r.String())
				_, err = json.Marshal(r)
			}
			for _, err := range []error{err, Check(s.Path)} {
				if !errors.Is(err, waitq.ErrCorrupt) && !errors.Is(err, waitq.ErrVersion) {
					assert.NoError(t, err)
				}
			}
		})
	})
}
