package main

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/topic"
)

// flood is more lines than a small topic and a subscriber's next write hold together.
const flood = 5000

// awaitPage returns the first report that matches.
func (d *desk) awaitPage(format string, args ...any) (page string) {
	d.t.Helper()
	pattern := regexp.MustCompile(fmt.Sprintf(format, args...))
	testproc.Eventually(d.t, pattern.String(), func() bool {
		page = output(d.t, "inspect", d.seg)
		return pattern.MatchString(page)
	})
	return page
}

// stuckSub starts a subscriber of topic t that is stopped, or whose pipe is full. resume lets it go on, and returns both its outputs.
func (d *desk) stuckSub(stopped bool, flags string) (sub *session, resume func() io.Reader) {
	r, w, err := os.Pipe()
	require.NoError(d.t, err)
	d.t.Cleanup(func() { _ = r.Close() })
	defer w.Close()
	filler := []byte{}
	if !stopped {
		filler = make([]byte, must(unix.FcntlInt(w.Fd(), unix.F_GETPIPE_SZ, 0)))
		must(w.Write(filler))
	}
	d.ok("waitq pub $SEG t --bytes 4K < /dev/null")
	cmd := d.command("exec waitq sub $SEG t " + flags)
	cmd.Stdout, cmd.Stderr = w, w
	sub = must(startSession(cmd))
	d.t.Cleanup(sub.kill)
	d.awaitPage("waiter 1: PID %d, .* for data", sub.Process.Pid)
	if stopped {
		require.NoError(d.t, sub.Process.Signal(unix.SIGSTOP))
		awaitStop(d.t, sub)
	}
	return sub, func() io.Reader {
		require.NoError(d.t, sub.Process.Signal(unix.SIGCONT))
		must(io.ReadFull(r, filler))
		return r
	}
}

func eachWayOfBeingStuck(t *testing.T, test func(t *testing.T, d *desk, stopped bool)) {
	for name, stopped := range map[string]bool{"stopped": true, "blocked on its output": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := newDesk(t)
			d.ok(fmt.Sprintf("seq %d > numbers", flood))
			test(t, d, stopped)
		})
	}
}

func TestStuckSubHoldsUpPubAndMissesNothing(t *testing.T) {
	t.Parallel()
	eachWayOfBeingStuck(t, func(t *testing.T, d *desk, stopped bool) {
		sub, resume := d.stuckSub(stopped, fmt.Sprint("--count ", flood))
		other := d.start(fmt.Sprintf("waitq sub $SEG t --count %d > other", flood))
		pub := d.start("waitq pub $SEG t --subscribers 2 < numbers")
		page := d.awaitPage(`subscriber: PID %d[^,]*, \d+ messages behind \(.*\), holds up the publishers\n +subscriber: PID %d, up to date\n`, sub.Process.Pid, other.Process.Pid)
		assert.Equal(t, stopped, strings.Contains(page, fmt.Sprintf("Warning: PID %d, subscriber of topic t, is stopped (1 waiting)\n", sub.Process.Pid)), page)

		want := d.read("numbers")
		assert.True(t, want == string(must(io.ReadAll(resume()))))
		for _, s := range []*session{sub, other, pub} {
			assert.True(t, s.finish().Success(), s.String())
		}
		assert.True(t, want == d.read("other"))
	})
}

func TestStuckLossySubHoldsUpNobodyAndCountsWhatItMissed(t *testing.T) {
	t.Parallel()
	eachWayOfBeingStuck(t, func(t *testing.T, d *desk, stopped bool) {
		sub, resume := d.stuckSub(stopped, "--lossy")
		d.ok("waitq pub $SEG t --timeout 0 < numbers")
		page := d.awaitPage(`lossy subscriber: PID %d`, sub.Process.Pid)
		assert.NotContains(t, page, "subscriber of topic")
		assert.NotContains(t, page, "holds up")

		seen, gaps := 0, 0
		for lines := bufio.NewScanner(resume()); seen < flood && lines.Scan(); {
			var missed int
			if _, err := fmt.Sscanf(lines.Text(), "waitq: missed %d message", &missed); err == nil {
				seen, gaps = seen+missed, gaps+1
				continue
			}
			seen++
			require.Equal(t, strconv.Itoa(seen), lines.Text())
		}
		assert.Equal(t, flood, seen)
		assert.Positive(t, gaps)
	})
}

func TestEndOfABlockedSubFreesPub(t *testing.T) {
	t.Parallel()
	for signal, status := range map[unix.Signal]int{unix.SIGTERM: 143, unix.SIGKILL: -1} {
		d := newDesk(t)
		sub, _ := d.stuckSub(false, "")
		r := d.run(fmt.Sprintf("seq %d > numbers; waitq pub $SEG t --timeout 50ms < numbers", flood))
		assert.Equal(t, 124, r.status)
		assert.Regexp(t, `^waitq: stopped before line \d+ of standard input: timed out after 50ms waiting for room in topic "t"\n$`, r.stderr)
		assert.NotContains(t, output(t, "inspect", d.seg), "holds up")

		pub := d.start("waitq pub $SEG t < numbers")
		d.awaitPage("holds up the publishers")
		require.NoError(t, sub.Process.Signal(signal))
		assert.Equal(t, status, sub.finish().ExitCode())
		assert.True(t, pub.finish().Success())
		assert.NotContains(t, output(t, "inspect", d.seg), "subscriber")
	}
}

func TestSubsThatShareAPipeKeepLinesWhole(t *testing.T) {
	t.Parallel()
	d := newDesk(t)
	assert.Equal(t, "3000 2\n", d.ok(`seq -f %0300g 3000 | waitq pub $SEG t --bytes 1M --history 3000
		{ waitq sub $SEG t --count 3000 & waitq sub $SEG t --count 3000; wait; } | sort | uniq -c | awk '{ n[$1]++ } END { for (k in n) print n[k], k }'`))
}

// A publisher may wait outside the segment, but a subscriber would miss messages there.
func TestCrowdAtATopic(t *testing.T) {
	t.Parallel()
	d := newDesk(t)
	d.ok("waitq pub $SEG x --bytes 4K < /dev/null")
	d.inCrowd("topic")
	jobs := []*session{d.start("waitq pub $SEG x --subscribers 2 m")}
	d.awaitLine(1, 0)
	jobs = append(jobs, d.start("waitq pub $SEG x --subscribers 2 m"))
	d.awaitLine(1, 1)
	jobs = append(jobs, d.start("waitq sub $SEG x --count 3 > first"))
	d.ok("waitq pub $SEG x --subscribers 1 early")
	jobs = append(jobs, d.start("waitq sub $SEG x --count 2 > second"))
	for _, job := range jobs {
		assert.True(t, job.finish().Success(), job.String())
	}
	assert.Equal(t, []string{"early\nm\nm\n", "m\nm\n"}, []string{d.read("first"), d.read("second")})
}

func TestShellAndGoShareATopic(t *testing.T) {
	t.Parallel()
	path := testproc.SegmentPath(t)
	news := must(topic.Open(join(t, path), "t", topic.Config{Bytes: 4096, History: 1}))
	sub := must(news.Subscribe())
	output(t, "pub", path, "t", "to Go")
	assert.Equal(t, "to Go", string(must(sub.TryReceive(nil)).Body))
	require.NoError(t, news.TryPublish([]byte("a\x1b[2J\u202e\nb")))
	assert.Equal(t, `a\x1b[2J\u202e\nb`, startInTerminal(t, "sub", path, "t").expect("\r\n"))
}
