package main

import (
	"bytes"
	"cmp"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestEveryExhibitNamesARowAndItsSides(t *testing.T) {
	sides := map[string][]string{}
	for _, r := range rows() {
		sides[r.name] = []string{""}
		for _, s := range r.sides {
			sides[r.name] = append(sides[r.name], s.name)
		}
	}
	for _, s := range sections() {
		for _, e := range s.exhibits {
			assert.Subset(t, sides[e.row], []string{cmp.Or(e.of, ours), e.rival.side}, e.row)
		}
	}
}

func TestTableShowsNoChanceAsAWin(t *testing.T) {
	slow := times(40, 41, 42, 43, 44, 45)
	all := map[string]results{
		"RoundTrip/cpus=2":        {ours: times(1, 2, 3, 4, 5, 6), oursWithCancel: times(15, 16, 17, 17, 18, 19), "pthread_cond": slow},
		"RoundTrip/cpus=1":        {ours: times(10, 11, 12, 13, 90, 91), "pthread_cond": slow},
		"RoundTrip/cpus=2/hogs=2": {ours: times(1, 2, 85, 85, 90, 91), "pthread_cond": slow},
		"WakeSleeper":             {ours: times(1, 2, 3, 4, 5, 6), "bare-futex": slow},
		"Barrier/procs=2":         {ours: slow},
	}
	assert.Equal(t, "| Workload | waitq | Beside | Ratio | p99 | CPU |\n|---|---|---|---|---|---|\n"+
		"| **Empty loops** | | | | | |\n"+
		"| Wake and be woken, 2 CPUs | 17 ns | `pthread_cond`, 42.5 ns | 0.40× |  |  |\n"+
		"| Wake and be woken, 1 CPU | 12.5 ns | `pthread_cond`, 42.5 ns | level |  |  |\n"+
		"| Wake and be woken, beside 2 processes that only compute | 85 ns | `pthread_cond`, 42.5 ns | 2.00× |  |  |\n"+
		"| Wake a waiter that has slept for 1 ms | 3.5 ns | a bare futex in C, 42.5 ns | level |  |  |\n", table(all))
	drawn := chart(all)
	assert.Contains(t, string(drawn), ">0.40×<")
	assert.Equal(t, 2, bytes.Count(drawn, []byte(">level<")))
}

func TestPutTableKeepsTheRestOfThePage(t *testing.T) {
	file := filepath.Join(t.TempDir(), "page.md")
	require.NoError(t, putTable(file, "| a |\n"))
	assert.Equal(t, "| a |\n", string(must(os.ReadFile(file))))
	require.NoError(t, os.WriteFile(file, []byte("a | b\n\n| old |\n|---|\n\ntext\n\n| second |\n"), 0o600))
	require.NoError(t, putTable(file, "| new |\n"))
	assert.Equal(t, "a | b\n\n| new |\n\ntext\n\n| second |\n", string(must(os.ReadFile(file))))
}

func TestSavedResultsLoad(t *testing.T) {
	file, want := filepath.Join(t.TempDir(), "raw"), sample{metrics: map[unit]float64{wallTime: 1.5, p99Time: 2e9}}
	raw := bytes.NewBufferString("goos: linux\n")
	require.NoError(t, save(raw, "Row/n=1", ours, want))
	require.NoError(t, os.WriteFile(file, raw.Bytes(), 0o600))
	assert.Equal(t, map[string]results{"Row/n=1": {ours: {want}}}, must(load(file)))
	for text, cause := range map[string]string{
		"": "not a file of raw results", "\nBenchmarkOther 1 2 ns/op": "raw:2: it is not a result", "BenchmarkRow/impl=a 1 x ns/op": `parsing "x"`,
	} {
		require.NoError(t, os.WriteFile(file, []byte(text), 0o600))
		assert.ErrorContains(t, errOf(load(file)), cause)
	}
}
