package pipe

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/internal/testproc/remote"
)

func TestMain(m *testing.M) { testproc.Main(m) }

const name = "pipe"

func openSegment(t require.TestingT, path string) *waitq.Segment {
	s, err := waitq.Open(path)
	require.NoError(t, err)
	if t, ok := t.(testing.TB); ok {
		t.Cleanup(func() { require.NoError(t, s.Close()) })
	}
	return s
}

func reader(t require.TestingT, s *waitq.Segment) *Reader {
	r, err := OpenReader(s, name)
	require.NoError(t, err)
	return r
}

func writer(t require.TestingT, s *waitq.Segment) *Writer {
	w, err := OpenWriter(s, name)
	require.NoError(t, err)
	return w
}

// scene is a test's view of a new pipe, of which neither end has been opened.
type scene struct {
	*handle
	t    *testing.T
	ctx  context.Context
	path string
}

func newScene(t *testing.T, capacity int) scene {
	s := scene{&handle{}, t, testproc.Context(t), testproc.SegmentPath(t)}
	require.NoError(t, s.open(s.peer(), name, []Option{WithCapacity(capacity)}))
	return s
}

func (s scene) peer() *waitq.Segment { return openSegment(s.t, s.path) }
func (s scene) reader() *Reader      { return reader(s.t, s.obj.Segment) }
func (s scene) writer() *Writer      { return writer(s.t, s.obj.Segment) }

func (s scene) soon() context.Context {
	ctx, cancel := context.WithTimeout(s.ctx, 2*time.Millisecond)
	s.t.Cleanup(cancel)
	return ctx
}

func (s scene) state() shape.PipeState {
	mem, err := s.obj.Lookup(string(shape.KindPipe), name)
	require.NoError(s.t, err)
	state, err := shape.DecodePipe(mem)
	require.NoError(s.t, err)
	return state
}

func (s scene) put(w *Writer, text string) {
	s.t.Helper()
	require.Equal(s.t, strconv.Itoa(len(text)), wrote(w.WriteContext(s.ctx, []byte(text))))
}

// get makes one read, and returns its text or its error.
func get(ctx context.Context, r *Reader, size int) string {
	buf := make([]byte, size)
	n, err := r.ReadContext(ctx, buf)
	if err != nil {
		return string(buf[:n]) + err.Error()
	}
	return string(buf[:n])
}

func wrote(n int, err error) string {
	if err != nil {
		return fmt.Sprint(n, " ", err)
	}
	return strconv.Itoa(n)
}

// start opens one end, "reader" or "writer", in a new process.
func (s scene) start(end string) *testproc.Process {
	p := agent.Start(s.t, s.path, end)
	p.Expect("ready")
	return p
}

// block gives p a command that must come to wait on q.
func (s scene) block(p *testproc.Process, q *waitq.Queue, command string) *testproc.Process {
	before := q.Len()
	p.Say("%s", command)
	s.awaitLen(q, before+1)
	return p
}

func (s scene) awaitLen(q *waitq.Queue, n int) {
	s.t.Helper()
	remote.AwaitQueued(s.t, s.path, q, n)
}

// end makes p go by "close", which closes its end, by "leave", which closes only its segment, or by "kill".
func (s scene) end(p *testproc.Process, how string) {
	p.Say("self")
	id, err := strconv.ParseUint(p.Hear(), 10, 64)
	require.NoError(s.t, err)
	if how == "kill" {
		p.Kill()
		require.NoError(s.t, s.obj.WaitExit(s.ctx, waitq.PeerID(id)))
	} else {
		p.Say("%s", how)
		p.Expect("<nil>")
	}
}

// agent has one end open. It obeys one command a line, and answers with its outcome.
var agent = testproc.NewRole("agent", func(c *testproc.Child) {
	s, ctx := openSegment(c, c.Args[0]), context.Background()
	var r *Reader
	var w *Writer
	var end io.Closer
	if c.Args[1] == "reader" {
		r = reader(c, s)
		end = r
	} else {
		w = writer(c, s)
		end = w
	}
	c.Say("ready")
	for {
		command, text, _ := strings.Cut(c.Hear(), " ")
		switch n, _ := strconv.Atoi(text); command {
		case "self":
			c.Say("%d", s.Self())
		case "read":
			c.Say("%s", get(ctx, r, n))
		case "write":
			c.Say("%s", wrote(w.Write([]byte(text))))
		case "fill":
			c.Say("%s", wrote(w.Write(bytes.Repeat([]byte("f"), n))))
		case "flood":
			c.Say("%v", flood(w, n))
		case "lock":
			require.NoError(c, errors.Join(w.h.readers.Lock(ctx), w.h.writers.Lock(ctx)))
			c.Say("locked")
			c.Hear()
			w.h.readers.Unlock()
			w.h.writers.Unlock()
		case "close":
			c.Say("%v", end.Close())
		case "leave":
			c.Say("%v", s.Close())
		}
	}
})

// flood writes n records, each of one byte repeated, or for ever if n is zero.
func flood(w *Writer, n int) (err error) {
	var records [][]byte
	for i := range 7 {
		records = append(records, bytes.Repeat([]byte{byte(1 + 7*w.h.self.Slot() + i)}, atomicSize))
	}
	for i := 0; err == nil && (n == 0 || i < n); i++ {
		_, err = w.Write(records[i%len(records)])
	}
	return err
}

// readRecord reads one record of a flood, and requires that it is whole.
func (s scene) readRecord(r *Reader) error {
	record := make([]byte, atomicSize)
	n, err := r.ReadContext(s.ctx, record)
	if err == nil && (n != atomicSize || bytes.Count(record, record[:1]) != atomicSize) {
		s.t.Errorf("a record of %d bytes is torn", n)
	}
	return err
}
