package recipes

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/topic"
)

func TestMain(m *testing.M) { testproc.Main(m) }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func newSegment(t *testing.T) *waitq.Segment {
	seg := must(waitq.Open(testproc.SegmentPath(t)))
	t.Cleanup(func() { assert.NoError(t, seg.Close()) })
	return seg
}

func TestThePageShowsThisCode(t *testing.T) {
	var code strings.Builder
	for _, file := range must(filepath.Glob("*.go")) {
		if !strings.HasSuffix(file, "_test.go") {
			code.Write(must(os.ReadFile(file)))
		}
	}
	blocks := regexp.MustCompile("(?s)```go\n(.*?)```").FindAllSubmatch(must(os.ReadFile("../../docs/recipes.md")), -1)
	require.NotEmpty(t, blocks)
	for _, block := range blocks {
		assert.True(t, strings.Contains(code.String(), string(block[1])), "no file here has this block of the page:\n%s", block[1])
	}
}

var updater = testproc.NewRole("updater", func(c *testproc.Child) {
	locks := must(openLocks(must(waitq.Open(c.Args[0]))))
	require.NoError(c, update(context.Background(), locks, "a", nil, func() error {
		c.Say("changing")
		c.Hear()
		return nil
	}))
})

func TestAKeyIsRepairedOnceAfterItsHolderIsKilled(t *testing.T) {
	seg, ctx := newSegment(t), testproc.Context(t)
	locks := must(openLocks(seg))
	var steps []string
	step := func(name string, err error) func() error {
		return func() error { steps = append(steps, name); return err }
	}

	holder := updater.Start(t, seg.Path())
	holder.Expect("changing")
	require.False(t, locks.TryLock("a"))
	require.NoError(t, update(ctx, locks, "b", step("repair b", nil), step("change b", nil)))
	holder.Kill()

	require.ErrorIs(t, update(ctx, locks, "a", step("fail", io.EOF), step("change a", nil)), io.EOF)
	for range 2 {
		require.NoError(t, update(ctx, locks, "a", step("repair a", nil), step("change a", nil)))
	}
	assert.Equal(t, []string{"change b", "fail", "repair a", "change a", "change a"}, steps)
}

var httpServer = testproc.NewRole("HTTP server", func(c *testproc.Child) {
	require.NoError(c, serveHTTP(must(waitq.Open(c.Args[0])), http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/hang" {
			c.Say("hanging")
			<-r.Context().Done()
			c.Say("cancelled")
		}
		fmt.Fprint(w, "hello")
	})))
})

var httpClient = testproc.NewRole("HTTP client", func(c *testproc.Child) {
	_, err := post(newClient(must(waitq.Open(c.Args[0]))), "/hang")
	c.Say("reset: %t", errors.Is(err, syscall.ECONNRESET))
})

func post(client *http.Client, path string) (string, error) {
	reply, err := client.Post("http://api"+path, "text/plain", nil)
	if err != nil {
		return "", err
	}
	defer reply.Body.Close()
	body, err := io.ReadAll(reply.Body)
	return string(body), err
}

func TestHTTPThroughKillsOfEitherSide(t *testing.T) {
	seg := newSegment(t)
	client := newClient(seg)
	defer client.CloseIdleConnections()
	_, err := post(client, "/")
	require.ErrorIs(t, err, syscall.ECONNREFUSED)

	for range 2 { // the second server takes the name of the first
		server := httpServer.Start(t, seg.Path())
		testproc.Eventually(t, "an answer", func() bool { body, _ := post(client, "/"); return body == "hello" })

		caller := httpClient.Start(t, seg.Path())
		server.Expect("hanging")
		caller.Kill()
		server.Expect("cancelled")

		caller = httpClient.Start(t, seg.Path())
		server.Expect("hanging")
		server.Kill()
		caller.Expect("reset: true")
		caller.Wait()
	}
}

// A callServer tells each question to the test, and answers with what that says.
var callServer = testproc.NewRole("call server", func(c *testproc.Child) {
	seg, requests, err := openForCalls(c.Args[0])
	require.NoError(c, err)
	require.NoError(c, serveCalls(context.Background(), seg, requests, func(question string) string {
		c.Say("%s", question)
		return c.Hear()
	}))
})

var callClient = testproc.NewRole("call client", func(c *testproc.Child) {
	seg, requests, err := openForCalls(c.Args[0])
	require.NoError(c, err)
	c.Say("%s", must(call(context.Background(), seg, requests, c.Args[1])))
})

func TestCallsByMailboxThroughKillsOfEitherSide(t *testing.T) {
	seg := newSegment(t)
	client := callClient.Start(t, seg.Path(), "first question")
	server := callServer.Start(t, seg.Path())
	server.Expect("first question")
	server.Kill()

	server = callServer.Start(t, seg.Path())
	server.Expect("first question")
	server.Say("first answer")
	client.Expect("first answer")
	client.Wait()

	client = callClient.Start(t, seg.Path(), "second question")
	server.Expect("second question")
	client.Kill()
	server.Say("for nobody")
	testproc.Eventually(t, "only the requests to be left", func() bool { return len(seg.Objects()) == 1 })
}

var follower = testproc.NewRole("follower", func(c *testproc.Child) {
	require.NoError(c, follow(context.Background(), must(waitq.Open(c.Args[0])), func(m topic.Message) error {
		c.Say("%d %s", m.Seq, m.Body)
		return nil
	}))
})

func TestEverySubscriberGetsEachEvent(t *testing.T) {
	seg, ctx := newSegment(t), testproc.Context(t)
	first, second := follower.Start(t, seg.Path()), follower.Start(t, seg.Path())
	require.NoError(t, announce(ctx, seg, 2, []string{"a", "b"}))
	for _, p := range []*testproc.Process{first, second} {
		p.Expect("1 a")
		p.Expect("2 b")
	}
	first.Kill()
	require.NoError(t, announce(ctx, seg, 1, []string{"c"}))
	second.Expect("3 c")
}

var worker = testproc.NewRole("worker", func(c *testproc.Child) {
	require.NoError(c, work(context.Background(), must(waitq.Open(c.Args[0])), func(job string) error {
		c.Say("%s", job)
		c.Hear()
		return nil
	}))
})

func TestJobsOutliveTheirWorker(t *testing.T) {
	seg, ctx := newSegment(t), testproc.Context(t)
	require.NoError(t, submit(ctx, seg, []string{"interrupted", "good", "bad"}))
	first := worker.Start(t, seg.Path())
	first.Expect("interrupted")
	first.Kill()

	runs := map[string]int{}
	require.NoError(t, work(ctx, seg, func(job string) error {
		if runs[job]++; job == "bad" {
			return errors.New("a bad job")
		}
		return nil
	}))
	assert.Equal(t, map[string]int{"interrupted": 1, "good": 1, "bad": 3}, runs)
}
