package main

import (
	"errors"
	"os"
	"os/signal"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/testproc"
)

func TestMain(m *testing.M) {
	runWorker()
	os.Exit(m.Run())
}

// BenchmarkRows runs every side of every row. Its times come from the
// worker processes, and leave out their start. Only the command interleaves the sides.
func BenchmarkRows(b *testing.B) {
	p, err := build(b.TempDir())
	require.NoError(b, err)
	ctx, stop := signal.NotifyContext(b.Context(), os.Interrupt, syscall.SIGTERM) // so that a sample cleans up
	defer stop()
	for _, r := range rows() {
		for _, s := range r.sides {
			require.NoError(b, ctx.Err())
			b.Run(r.name+"/impl="+s.name, func(b *testing.B) {
				if err := p.lacks(s); err != nil {
					b.Skip(err)
				}
				ops := b.N
				if r.ops != 0 && b.N > 1 {
					ops = r.ops
				}
				got, err := p.measure(ctx, r, s, ops)
				if errors.Is(err, errNoQuota) {
					testproc.Need(b, "a CPU quota", err)
				}
				if errors.Is(err, errOtherRouDi) {
					b.Skip(err)
				}
				require.NoError(b, err)
				b.ReportMetric(0, string(wallTime))
				for u, value := range got.metrics {
					b.ReportMetric(value, string(u))
				}
			})
		}
	}
}

func TestEveryTargetNamesItsSides(t *testing.T) {
	for _, r := range rows() {
		names := []string{""}
		for _, s := range r.sides {
			names = append(names, s.name)
		}
		require.NotEmpty(t, r.targets, r.name)
		for _, target := range r.targets {
			assert.Subset(t, names, []string{target.of, target.beside}, r.name)
		}
	}
}

func times(values ...float64) (samples []sample) {
	for _, v := range values {
		samples = append(samples, sample{metrics: map[unit]float64{wallTime: v}})
	}
	return samples
}

func TestVerdicts(t *testing.T) {
	got := results{ours: times(10, 900, 20), oursWithCancel: times(45), "other": times(40, 1, 50)}
	r := row{name: "Row", targets: []target{{beside: "other", must: 1, aim: 0.5}, {beside: "absent", must: 1}}}
	verdicts := judge(r, got)
	require.Len(t, verdicts, 2)
	assert.Equal(t, "aim", verdicts[0].outcome())
	assert.Equal(t, "MISSED", verdicts[1].outcome())
	assert.NoError(t, summarize(t.Output(), verdicts[:1]))
	assert.Error(t, summarize(t.Output(), verdicts))
}

func TestQuantiles(t *testing.T) {
	p := pool{10: 600, 20: 390, 30: 8, 40: 2}
	assert.Equal(t, []float64{10, 20, 40}, []float64{p.quantile(0.5), p.quantile(0.99), p.quantile(0.999)})
}
