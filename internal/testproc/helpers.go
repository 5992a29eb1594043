package testproc

import (
	"context"
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/backstop"
)

// Patience is how long a test waits for what should happen at once, before it calls that a hang.
const Patience = 30 * time.Second

// Context returns a context that ends with the test, or when Patience has run out.
func Context(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), Patience)
	t.Cleanup(cancel)
	return ctx
}

// Eventually waits until cond holds. Unlike testify's, it runs cond on the caller's goroutine.
func Eventually(t require.TestingT, what string, cond func() bool) {
	if h, ok := t.(interface{ Helper() }); ok {
		h.Helper()
	}
	start := time.Now()
	for !cond() {
		waited := time.Since(start)
		require.Less(t, waited, Patience, "never happened: %s", what)
		time.Sleep(min(waited/4+20*time.Microsecond, 10*time.Millisecond))
	}
}

// SegmentPath returns an unused path in shared memory, which is removed when the test ends.
func SegmentPath(t testing.TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("/dev/shm", "waitq-test-")
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, os.RemoveAll(dir)) })
	return filepath.Join(dir, "segment")
}

// Need skips the test if err says that this machine lacks what it needs. Where CI is set, it fails.
func Need(t testing.TB, what string, err error) {
	t.Helper()
	if err == nil {
		return
	}
	if os.Getenv("CI") != "" {
		t.Fatalf("needs %s: %v", what, err)
	}
	t.Skipf("needs %s: %v", what, err)
}

// NeedRoot is [Need] for the superuser's rights.
func NeedRoot(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 {
		Need(t, "root", os.ErrPermission)
	}
}

// Backstops turns on just some backstops, in this process and in the children that it starts, until the test ends.
// The test cannot be parallel.
func Backstops(t testing.TB, on backstop.Set) {
	t.Setenv(backstopVariable, strconv.Itoa(int(on)))
	before := backstop.Use(on)
	t.Cleanup(func() { backstop.Use(before) })
}
