package mailbox

import (
	"bytes"
	"context"
	"errors"
	"fmt"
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

const name = "box"

var errHandler = errors.New("the handler failed")

// join opens the mailbox as a new peer.
func join(t require.TestingT, path string, cfg Config, opts ...waitq.Option) *Mailbox {
	s, err := waitq.Open(path, opts...)
	require.NoError(t, err)
	if t, ok := t.(testing.TB); ok {
		t.Cleanup(func() { require.NoError(t, s.Close()) })
	}
	m, err := Open(s, name, cfg)
	require.NoError(t, err)
	return m
}

// scene is a test's own peer of a new mailbox.
type scene struct {
	*Mailbox
	t    *testing.T
	ctx  context.Context
	path string
}

func newScene(t *testing.T, cfg Config) scene {
	path := testproc.SegmentPath(t)
	return scene{join(t, path, cfg), t, testproc.Context(t), path}
}

func (s scene) post(bodies ...string) {
	s.t.Helper()
	for _, body := range bodies {
		require.NoError(s.t, s.Send(s.ctx, []byte(body)))
	}
}

// expect receives messages, as describe gives them.
func (s scene) expect(want ...string) {
	s.t.Helper()
	for _, w := range want {
		require.Equal(s.t, w, describe(s.Receive(s.ctx, nil)))
	}
}

// requireWhole requires an empty mailbox that has lost none of its capacity.
func (s scene) requireWhole() {
	s.t.Helper()
	require.Zero(s.t, s.Len())
	for range s.box.Capacity {
		require.NoError(s.t, s.TrySend(nil))
	}
	require.ErrorIs(s.t, s.TrySend(nil), ErrFull)
	require.NoError(s.t, s.obj.Check())
}

func (s scene) state() shape.MailboxState {
	mem, err := s.obj.Lookup(string(shape.KindMailbox), name)
	require.NoError(s.t, err)
	state, err := shape.DecodeMailbox(mem)
	require.NoError(s.t, err)
	return state
}

// start runs an agent in a new process, and gives it a command.
func (s scene) start(command string) *testproc.Process {
	p := agent.Start(s.t, s.path)
	p.Expect("ready")
	p.Say("%s", command)
	return p
}

// block is start for a command that must come to wait on q.
func (s scene) block(q *waitq.Queue, command string) *testproc.Process {
	before := q.Len()
	p := s.start(command)
	s.awaitLen(q, before+1)
	return p
}

func (s scene) awaitLen(q *waitq.Queue, n int) {
	s.t.Helper()
	remote.AwaitQueued(s.t, s.path, q, n)
}

// stopInCopy stops a flooding sender while it has a slot, and empties the mailbox.
func (s scene) stopInCopy(sender *testproc.Process) {
	for {
		time.Sleep(time.Millisecond)
		sender.Stop()
		// A stop in one of the queues is another test's matter.
		caught := len(s.state().Copiers) == 1 && s.receivers.Holder() == 0 && s.senders.Holder() == 0 && s.senders.Len() == 0
		if s.drain(); caught {
			return
		}
		sender.Continue()
	}
}

// describe gives a message as "body#attempt", or else the error.
func describe(msg Message, err error) string {
	if err != nil {
		return outcome(err)
	}
	return fmt.Sprintf("%s#%d", msg.Body, msg.Attempt)
}

func outcome(err error) string {
	if err != nil {
		return err.Error()
	}
	return "ok"
}

// uniform says whether body is one byte repeated, as a flood's messages are.
func uniform(body []byte) bool { return len(body) > 0 && bytes.Count(body, body[:1]) == len(body) }

// agent obeys one command a line, and answers with its outcome.
var agent = testproc.NewRole("agent", func(c *testproc.Child) {
	m, ctx := join(c, c.Args[0], Config{}), context.Background()
	c.Say("ready")
	for {
		switch command, body, _ := strings.Cut(c.Hear(), " "); command {
		case "self":
			c.Say("%d", m.self)
		case "send":
			c.Say("%s", outcome(m.Send(ctx, []byte(body))))
		case "flood":
			var err error
			bodies := [][]byte{bytes.Repeat([]byte{1}, m.box.MaxSize), bytes.Repeat([]byte{2}, m.box.MaxSize), bytes.Repeat([]byte{3}, m.box.MaxSize)}
			for i := 0; err == nil; i++ {
				err = m.Send(ctx, bodies[i%len(bodies)])
			}
			c.Say("%s", outcome(err))
		case "receive":
			c.Say("%s", describe(m.Receive(ctx, nil)))
		case "process":
			c.Say("%s", outcome(processAsTold(c, m)))
		case "lock":
			require.NoError(c, errors.Join(m.senders.Lock(ctx), m.receivers.Lock(ctx)))
			c.Say("locked")
			c.Hear()
			m.senders.Unlock()
			m.receivers.Unlock()
		case "close":
			c.Say("%s", outcome(m.obj.Close()))
		}
	}
})

// processAsTold describes its message, and then hears how the handler is to end.
func processAsTold(c *testproc.Child, m *Mailbox) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("panic: %v", cause)
		}
	}()
	return m.Process(context.Background(), func(msg Message) error {
		c.Say("%s", describe(msg, nil))
		switch c.Hear() {
		case "fail":
			return errHandler
		case "panic":
			panic("told to")
		case "close":
			return m.obj.Close()
		}
		return nil
	})
}
