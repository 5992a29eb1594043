// Package specimen works on saved segments for tests: it unpacks them, revives their peers, finds their structures and damages those.
package specimen

import (
	"bytes"
	"compress/gzip"
	"io"
	"os"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/testproc"
)

// Image is the bytes of a segment.
type Image []byte

// Unpack reads a fixture.
func Unpack(t testing.TB, fixture string) Image {
	packed, err := os.ReadFile(fixture)
	require.NoError(t, err)
	z, err := gzip.NewReader(bytes.NewReader(packed))
	require.NoError(t, err)
	image, err := io.ReadAll(z)
	require.NoError(t, err)
	return image
}

// Pack saves a fixture, and refuses to replace one.
func (i Image) Pack(t testing.TB, fixture string) {
	out, err := os.OpenFile(fixture, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	require.NoError(t, err)
	z, err := gzip.NewWriterLevel(out, gzip.BestCompression)
	require.NoError(t, err)
	_, err = z.Write(i)
	require.NoError(t, err)
	require.NoError(t, z.Close())
	require.NoError(t, out.Close())
}

// Specimen is a copy of a segment, and a view of it that is no peer. Its saved peers count as dead, as after a reboot.
type Specimen struct {
	Path string
	Mem  *shm.Mapping

	t       testing.TB
	file    *os.File
	changes []string // by Damage, for the report of a failure
}

// Copy makes a specimen that lasts until the test ends. Pages of zeros are left as holes.
func (i Image) Copy(t testing.TB) *Specimen {
	s := &Specimen{Path: testproc.SegmentPath(t), t: t}
	var err error
	s.file, err = os.OpenFile(s.Path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, s.file.Close()) })
	require.NoError(t, s.file.Truncate(int64(len(i))))
	at, zeros := layout.Offset(0), make([]byte, shm.Page)
	for page := range slices.Chunk(i, len(zeros)) {
		if !bytes.Equal(page, zeros) {
			s.write(at, page)
		}
		at += shm.Page
	}
	observed, err := shm.Observe(s.Path)
	require.NoError(t, err)
	t.Cleanup(observed.Close)
	s.Mem, err = observed.Map()
	require.NoError(t, err)
	t.Cleanup(s.Mem.Unmap)
	return s
}

// In returns the same copy for a subtest, which is to fail if it cannot be used.
func (s Specimen) In(t testing.TB) *Specimen {
	s.t = t
	return &s
}

// Revive makes the saved peers count as alive and stopped, by taking their locks. It must come before any peer opens the copy.
func (s *Specimen) Revive() { s.lock(unix.F_WRLCK, int64(s.Mem.Header.Births.Load())) }

// Kill undoes Revive. No hint comes, so only a peer that has the segment to itself is sure to notice as it opens.
func (s *Specimen) Kill() { s.lock(unix.F_UNLCK, 0) }

func (s *Specimen) lock(kind int16, serials int64) {
	require.NoError(s.t, unix.FcntlFlock(s.file.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: kind, Start: 1, Len: serials}))
}

func (s *Specimen) read(at, size layout.Offset) []byte {
	data := make([]byte, size)
	_, err := s.file.ReadAt(data, int64(at))
	require.NoError(s.t, err)
	return data
}

func (s *Specimen) write(at layout.Offset, data []byte) {
	_, err := s.file.WriteAt(data, int64(at))
	require.NoError(s.t, err)
}
