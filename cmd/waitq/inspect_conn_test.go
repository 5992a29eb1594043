package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/cmd/waitq/internal/report"
	"github.com/waitq/waitq/internal/directory"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/store"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/shmnet"
)

// server listens on "web", and does as it is told with the listener or with its newest connection.
var server = testproc.NewRole("server", func(c *testproc.Child) {
	l := must(shmnet.Listen(must(waitq.Open(c.Args[0])), "web"))
	var conn net.Conn
	for {
		c.Say("ready")
		switch c.Hear() {
		case "accept":
			conn = must(l.Accept())
		case "read":
			go func(conn net.Conn) { _, _ = io.Copy(io.Discard, conn) }(conn) // until it is killed
		case "close":
			require.NoError(c, conn.Close())
		case "leave":
			require.NoError(c, l.Close())
		}
	}
})

func startServer(t *testing.T, path string) (p *testproc.Process, tell func(orders ...string)) {
	p = server.Start(t, path)
	p.Expect("ready")
	return p, func(orders ...string) {
		for _, order := range orders {
			p.Say("%s", order)
			p.Expect("ready")
		}
	}
}

func dial(t *testing.T, seg *waitq.Segment, name, says string) *shmnet.Conn {
	c := must(shmnet.Dial(t.Context(), seg, name))
	must(io.WriteString(c, says))
	return c
}

func connections(t *testing.T, args ...string) []report.Connection {
	var r struct{ Connections []report.Connection }
	require.NoError(t, json.Unmarshal([]byte(output(t, append([]string{"inspect", "--json"}, args...)...)), &r))
	return r.Connections
}

func phases(all []report.Connection) (states []report.Phase) {
	for _, c := range all {
		states = append(states, c.State)
	}
	return states
}

func TestConnections(t *testing.T) {
	t.Parallel()
	path := testproc.SegmentPath(t)
	p, tell := startServer(t, path)
	seg := join(t, path)
	dial(t, seg, "web", "")
	tell("accept", "read")
	require.NoError(t, dial(t, seg, "web", "hello").CloseWrite())
	dial(t, seg, "web", "")
	flooded := dial(t, seg, "web", "")
	dial(t, seg, "web", "hi")
	tell("accept", "accept", "close", "accept")
	var writing sync.WaitGroup
	defer writing.Wait()
	defer flooded.Close()
	writing.Go(func() {
		_, err := flooded.Write(make([]byte, 1<<20))
		assert.ErrorIs(t, err, net.ErrClosed)
	})

	var page string
	testproc.Eventually(t, "a reader and a writer", func() bool {
		page = output(t, "inspect", path)
		return strings.Count(page, ", waits ") == 2 && strings.Contains(page, "320 KiB unread") // the writer first waits in a smaller ring
	})
	_, page, _ = strings.Cut(page, "\n\nOBJECT")
	page = regexp.MustCompile(`(?m)^\d+\.\d+ +|^ {12}(  +a)`).ReplaceAllString("OBJECT"+page, "ID          $1")
	page = regexp.MustCompile(`waits \S+`).ReplaceAllString(page, "waits 1s")
	page = regexp.MustCompile(`PID \d+`).ReplaceAllStringFunc(page, func(pid string) string {
		return map[string]string{fmt.Sprint("PID ", p.PID()): "PID 7", fmt.Sprint("PID ", os.Getpid()): "PID 8"}[pid]
	})
	assert.Equal(t, `OBJECT  KIND      STATE
web     listener  listening, 1 of 4096 in the backlog
                  temporary, open in PID 7
                  owner: PID 7

5 connections to web: 2 open, 1 unaccepted, 1 half-closed, 1 closed; 320 KiB unread in 338 KiB of buffers
CONNECTION  STATE        END       UNREAD   BUFFER   PEER
ID          open         dialer    0 B      2.0 KiB  PID 8, waits 1s for room
ID                       acceptor  320 KiB  320 KiB  PID 7
ID          half-closed  dialer    0 B      2.0 KiB  PID 8, closed for writing
ID                       acceptor  5 B      2.0 KiB  PID 7
ID          unaccepted   dialer    0 B      2.0 KiB  PID 8
ID                       acceptor  2 B      2.0 KiB  PID 7
ID          closed       dialer    0 B      2.0 KiB  PID 8
ID                       acceptor  0 B      2.0 KiB  PID 7, closed
ID          open         dialer    0 B      2.0 KiB  PID 8
ID                       acceptor  0 B      2.0 KiB  PID 7, waits 1s for data
`, page)

	fields := inspectJSON(t, path)
	assert.Contains(t, string(fields["objects"]), fmt.Sprintf(
		`"state":{"listening":true,"backlog":1,"capacity":4096},"holders":[{"peer":4096,"pid":%d,"state":"running","role":"owner","count":1}]`, p.PID()))
	var each []json.RawMessage
	require.NoError(t, json.Unmarshal(fields["connections"], &each))
	all := connections(t, path)
	require.Equal(t, []report.Phase{"open", "half-closed", "closed", "open", "unaccepted"}, phases(all))
	assert.JSONEq(t, fmt.Sprintf(`{"id": %q, "listener": "web", "state": "half-closed", "accepted": true,
		"dialer": {"peer": %d, "pid": %d, "state": "running", "unread": 0, "buffer": 2048, "write_closed": true, "closed": false, "waiters": []},
		"acceptor": {"peer": 4096, "pid": %d, "state": "running", "unread": 5, "buffer": 2048, "write_closed": false, "closed": false, "waiters": []}
	}`, all[1].ID, seg.Self(), os.Getpid(), p.PID()), string(each[1]))
	assert.Equal(t, path+": ok\n", output(t, "check", path))

	p.Stop()
	assert.Contains(t, output(t, "inspect", path), fmt.Sprintf(`

Warning: PID %[1]d, owner of listener web, is stopped
Warning: PID %[1]d, acceptor of 4 connections to web, is stopped (1 waiting)

`, p.PID()))
}

func TestConnectionsOutliveTheirListener(t *testing.T) {
	t.Parallel()
	path := testproc.SegmentPath(t)
	p, tell := startServer(t, path)
	startLocker(t, path, "other")
	seg := join(t, path)
	accepted, unaccepted := dial(t, seg, "web", ""), dial(t, seg, "web", "")
	tell("accept", "leave")
	assert.Equal(t, []report.Phase{"open", "reset"}, phases(connections(t, path, "web")))
	assert.Empty(t, connections(t, path, "other"))
	page := output(t, "inspect", path, "web")
	assert.Contains(t, page, "No objects.\n\n2 connections to web: 1 open, 1 reset;")
	assert.Equal(t, 2, strings.Count(page, "running"), "only the two ends have a part")
	assert.Contains(t, output(t, "__complete", "inspect", path, ""), "other\nweb\n:")
	assert.NotContains(t, output(t, "__complete", "delete", path, ""), "web")

	p.Kill()
	assert.Equal(t, []report.Phase{"peer-gone", "reset"}, phases(connections(t, path, "web")))
	page = output(t, "inspect", path, "web")
	assert.Regexp(t, fmt.Sprintf(`(?s)4096 +%[1]d +dead.*acceptor .* PID %[1]d \(dead\)\n`, p.PID()), page)
	assert.NotContains(t, page, "Warning")

	require.NoError(t, unaccepted.Close())
	require.NoError(t, accepted.Close())
	require.NoError(t, seg.Close())
	testproc.Eventually(t, "the name to go", func() bool {
		require.NoError(t, must(waitq.Open(path)).Close()) // which clears up after the dead
		return runWaitq(t, "inspect", path, "web").status == 1
	})
}

func TestListenerThatDied(t *testing.T) {
	t.Parallel()
	path := testproc.SegmentPath(t)
	p, _ := startServer(t, path)
	seg := join(t, path)
	must(seg.Object("listener", "web", int(shm.SizeOf[shape.Listener]()), nil)) // keeps the object, as a Dial does for a moment
	dial(t, seg, "web", "")
	p.Kill()
	page := output(t, "inspect", path)
	assert.Regexp(t, `web +listener +not listening\n`, page)
	assert.Contains(t, page, fmt.Sprintf("Warning: PID %d, owner of listener web, is dead\n", p.PID()))
	assert.Contains(t, page, "1 connection to web: 1 reset;")
}

func TestListenersWaitersAndAFullBacklog(t *testing.T) {
	t.Parallel()
	path := testproc.SegmentPath(t)
	seg := join(t, path)
	idle := must(shmnet.Listen(seg, "idle"))
	full := must(shmnet.Listen(seg, "full"))
	for range shape.MaxBacklog - 1 {
		dial(t, seg, "full", "")
	}
	dial(t, seg, "full", "the last")
	ctx, cancel := context.WithCancel(t.Context())
	var waiting sync.WaitGroup
	defer waiting.Wait()
	defer idle.Close()
	defer cancel()
	waiting.Go(func() { _, err := idle.Accept(); assert.ErrorIs(t, err, net.ErrClosed) })
	waiting.Go(func() {
		_, err := shmnet.Dial(ctx, seg, full.Addr().String())
		assert.ErrorIs(t, err, context.Canceled)
	})

	page := inspectUntil(t, path, 2)
	assert.Regexp(t, `(?s)full +listener +listening, 4096 of 4096 in the backlog\n.* for room\nidle .* for a connection\n`, page)
	assert.Regexp(t, `4096 connections to full: 4096 unaccepted; 8 B unread in 16 MiB of buffers\n.*\n.*\n +acceptor +8 B`, page)
	assert.Contains(t, page, "\nand 4086 more, which --json lists\n")
	assert.Less(t, strings.Count(page, "\n"), 45)
}

func TestNamesThatWereDialled(t *testing.T) {
	t.Parallel()
	const odd = "a b\x1b[2J\n\u202e"
	path := testproc.SegmentPath(t)
	seg := join(t, path)
	for i := range 23 {
		name := fmt.Sprint(odd, i)
		l := must(shmnet.Listen(seg, name))
		dial(t, seg, name, "")
		require.NoError(t, l.Close())
	}
	page := output(t, "inspect", path)
	assert.Contains(t, page, `1 connection to "a b\x1b[2J\n\u202e0": 1 reset;`)
	assert.True(t, strings.HasSuffix(page, "\nAnd 3 connections to other names, which --json lists\n"), page)
	assert.False(t, strings.ContainsAny(page+output(t, "inspect", path, "--json"), "\x1b\u202e"))
	assert.Len(t, connections(t, path), 23)
	assert.Equal(t, odd+"7", connections(t, path, odd+"7")[0].Listener)
}

func TestOwnKindsOfTheSameNamesAreOpaque(t *testing.T) {
	t.Parallel()
	path := testproc.SegmentPath(t)
	seg := join(t, path)
	must(seg.Object("listener", "a", 8, nil))
	must(seg.Object("connection", "b", 16, nil))
	assert.Regexp(t, `a +listener +8 B\n.*\nb +connection +16 B\n.*\n$`, output(t, "inspect", path))
	assert.Equal(t, path+": ok\n", output(t, "check", path))
}

func TestDamagedConnection(t *testing.T) {
	t.Parallel()
	path := testproc.SegmentPath(t)
	seg := join(t, path)
	l := must(shmnet.Listen(seg, "web"))
	dial(t, seg, "web", strings.Repeat("x", 4096))
	must(l.Accept())
	all := must(directory.Objects(store.Of(seg).Mem()))
	o := all[slices.IndexFunc(all, func(o directory.Info) bool { return o.Kind == "connection" })]
	sound, copied := must(os.ReadFile(path)), path+"-copy" // in which every peer is dead
	damage := func(change func(c *shape.Connection)) {
		damaged := bytes.Clone(sound)
		change(shm.As[shape.Connection](damaged[o.At:]))
		require.NoError(t, os.WriteFile(copied, damaged, 0o600))
	}
	for fault, c := range map[string]struct {
		change func(*shape.Connection)
		want   report.Phase
	}{
		"do not fit in rings":        {func(c *shape.Connection) { c.Flows[0].Read.Put(5000) }, "damaged"},
		"is not its buffer":          {func(c *shape.Connection) { c.Flows[0].Rings[0].Put(o.Ref) }, "peer-gone"},
		"is not the one in its name": {func(c *shape.Connection) { c.Peers[0] = ^waitq.PeerID(0) }, "peer-gone"},
	} {
		damage(c.change)
		assert.Equal(t, c.want, connections(t, copied)[0].State, fault)
		r := runWaitq(t, "check", copied)
		assert.Equal(t, 1, r.status)
		assert.Regexp(t, `connection "[\d.]+" to "web": .*`+fault, r.stderr)
	}

	random := rand.New(rand.NewPCG(1, 2))
	for range 50 {
		damage(func(c *shape.Connection) {
			mem := unsafe.Slice((*byte)(unsafe.Pointer(c)), unsafe.Offsetof(c.Flows)+unsafe.Offsetof(c.Flows[0].Inline))
			for range 40 {
				mem[random.IntN(len(mem))] = byte(random.Uint32())
			}
		})
		r := must(report.Inspect(copied))
		require.Contains(t, r.String(), "1 connection to ")
		require.LessOrEqual(t, r.Connections[0].Acceptor.Unread, r.Connections[0].Acceptor.Buffer)
		if err := report.Check(copied); err != nil {
			require.ErrorIs(t, err, waitq.ErrCorrupt)
		}
	}
}

func TestLookingAtConnectionsThatComeAndGo(t *testing.T) {
	t.Parallel()
	path := testproc.SegmentPath(t)
	client, l := join(t, path), must(shmnet.Listen(join(t, path), "web"))
	dial(t, client, "web", "steady")
	must(l.Accept())
	var stop atomic.Bool
	var rounds atomic.Int64
	var churning sync.WaitGroup
	defer churning.Wait()
	defer stop.Store(true)
	churning.Go(func() {
		for buf := make([]byte, 40<<10); !stop.Load(); rounds.Add(1) {
			n := rand.IntN(len(buf))
			out, in := dial(t, client, "web", string(buf[:n])), must(l.Accept())
			assert.NoError(t, out.Close())
			must(io.ReadFull(in, buf[:n]))
			assert.NoError(t, in.Close())
		}
	})
	for looks := 0; looks < 100 || rounds.Load() < 500; looks++ {
		r := must(report.InspectObject(path, "web"))
		require.Equal(t, 6, r.Connections[0].Acceptor.Unread)
		require.Subset(t, []report.Phase{"unaccepted", "open", "half-closed", "closed"}, phases(r.Connections))
		require.NoError(t, report.Check(path))
	}
}
