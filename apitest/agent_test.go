package apitest

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os/exec"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc"
)

// An action is something that an agent can do, in whichever process it is.
type action string

var actions = map[action]func(context.Context, *site, args) error{}

func newAction(name action, run func(context.Context, *site, args) error) action {
	actions[name] = run
	return name
}

// args are the parameters of an action.
type args struct {
	ID, N   int
	Peer    waitq.PeerID
	Timeout time.Duration

	Exclusive, Uninterruptible, WatchExits bool
	Key                                    uint64 // zero is the default key
}

var ordinary, exclusive = args{}, args{Exclusive: true}

func (a args) options() []waitq.WaitOption {
	opts := make([]waitq.WaitOption, 4)
	if a.Exclusive {
		opts[0] = waitq.Exclusive()
	}
	if a.Uninterruptible {
		opts[1] = waitq.Uninterruptible()
	}
	if a.WatchExits {
		opts[2] = waitq.WatchExits()
	}
	if a.Key != 0 {
		opts[3] = waitq.Key(a.Key)
	}
	return opts
}

var (
	doWait = newAction("wait", func(ctx context.Context, s *site, a args) error {
		return s.q.Wait(ctx, s.cond(a.ID), a.options()...)
	})
	doWaitTimeout = newAction("wait-timeout", func(ctx context.Context, s *site, a args) error {
		_, err := s.q.WaitTimeout(ctx, a.Timeout, s.cond(a.ID), a.options()...)
		return err
	})
	doWakeN  = newAction("wake", func(_ context.Context, s *site, a args) error { s.q.WakeN(a.N); return nil })
	doLock   = newAction("lock", func(ctx context.Context, s *site, _ args) error { return s.q.Lock(ctx) })
	doUnlock = newAction("unlock", func(_ context.Context, s *site, _ args) error { s.q.Unlock(); return nil })
	doClose  = newAction("close", func(_ context.Context, s *site, _ args) error { return s.seg.Close() })
)

// stall holds an action up until its context is cancelled.
func (s *site) stall(ctx context.Context) {
	s.Stuck.Add(1)
	<-ctx.Done()
}

// agent is a party to a scenario, which does actions on request, each on its own goroutine.
type agent struct {
	*testproc.Process // nil if it is in the test's process

	w     *world
	id    waitq.PeerID
	local *site
	calls sync.Map // by serial
	last  int      // serial
}

type agentConfig struct {
	Path    string
	NoSpin  bool
	Mode    fs.FileMode
	Refused []uintptr // system calls that fail with Errno
	Errno   unix.Errno
}

type request struct {
	Serial int
	Action action // or, if empty, cancel that call
	Args   args
}

type reply struct {
	Serial int
	Known  int // an index in knownErrors, or -1
	Text   string
}

var knownErrors = []error{nil, context.Canceled, context.DeadlineExceeded, waitq.ErrClosed, waitq.ErrNoSpace, errOwnerDied}

var agentRole = testproc.NewRole("agent", func(c *testproc.Child) {
	var config agentConfig
	require.NoError(c, json.Unmarshal([]byte(c.Args[0]), &config))
	if config.Refused != nil {
		require.NoError(c, testproc.Refuse(config.Errno, config.Refused))
	}
	opts := make([]waitq.Option, 2)
	if config.NoSpin {
		opts[0] = waitq.WithSpin(0)
	}
	if config.Mode != 0 {
		opts[1] = waitq.WithMode(config.Mode)
	}
	seg, err := waitq.Open(config.Path, opts...)
	require.NoError(c, err)
	s := siteOf(c, seg)
	c.Say("%d", seg.Self())
	for cancels := map[int]func(){}; ; {
		var r request
		require.NoError(c, json.Unmarshal([]byte(c.Hear()), &r))
		if r.Action == "" {
			cancels[r.Serial]()
			continue
		}
		ctx, cancel := context.WithCancel(context.Background())
		cancels[r.Serial] = cancel
		go func() { c.Say("%s", encode(c, replyOf(r.Serial, actions[r.Action](ctx, s, r.Args)))) }()
	}
})

func replyOf(serial int, err error) reply {
	for i, known := range knownErrors {
		if errors.Is(err, known) {
			return reply{Serial: serial, Known: i}
		}
	}
	return reply{Serial: serial, Known: -1, Text: err.Error()}
}

func encode(t require.TestingT, v any) string {
	text, err := json.Marshal(v)
	require.NoError(t, err)
	return string(text)
}

// agent adds a party in the world's place.
func (w *world) agent() *agent {
	w.t.Helper()
	switch w.place {
	case goroutines:
		return &agent{w: w, id: w.seg.Self(), local: w.site}
	case peers:
		seg := open(w.t, w.config.Path, waitq.WithSpin(0))
		return &agent{w: w, id: seg.Self(), local: siteOf(w.t, seg)}
	}
	return w.process(func(*exec.Cmd) {})
}

func (w *world) agents(n int) (all []*agent) {
	w.t.Helper()
	for range n {
		all = append(all, w.agent())
	}
	return all
}

func (w *world) process(change func(*exec.Cmd)) *agent {
	w.t.Helper()
	p := &agent{w: w, Process: agentRole.StartWith(w.t, change, encode(w.t, w.config))}
	id, err := strconv.ParseUint(p.Hear(), 10, 64)
	require.NoError(w.t, err)
	p.id = waitq.PeerID(id)
	go p.collect()
	return p
}

func (p *agent) collect() {
	for line := range p.Lines() {
		var r reply
		if json.Unmarshal([]byte(line), &r) != nil {
			continue // cut short by a kill
		}
		err := errors.New(r.Text)
		if r.Known >= 0 {
			err = knownErrors[r.Known]
		}
		c, _ := p.calls.Load(r.Serial)
		c.(*call).result <- err
	}
}

// call is an action in progress.
type call struct {
	t      *testing.T
	name   string
	args   args
	result chan error
	cancel func()
}

func (p *agent) start(a action, in args) *call {
	t := p.w.t
	t.Helper()
	c := &call{t: t, name: fmt.Sprintf("%s %+v", a, in), args: in, result: make(chan error, 1)}
	if p.local != nil {
		ctx, cancel := context.WithCancel(t.Context())
		c.cancel = cancel
		go func() { c.result <- actions[a](ctx, p.local, in) }()
		return c
	}
	p.last++
	serial := p.last
	p.calls.Store(serial, c)
	c.cancel = func() { p.Say("%s", encode(t, request{Serial: serial})) }
	p.Say("%s", encode(t, request{serial, a, in}))
	return c
}

// do requires an action to succeed.
func (p *agent) do(a action, in args) {
	p.w.t.Helper()
	p.start(a, in).returns(nil)
}

// stallIn starts an action, and returns once that has stalled.
func (p *agent) stallIn(a action, in args) *call {
	p.w.t.Helper()
	before := p.w.Stuck.Load()
	c := p.start(a, in)
	p.w.eventually("the action stalls", func() bool { return p.w.Stuck.Load() > before })
	return c
}

// err waits for the call to end.
func (c *call) err() error {
	c.t.Helper()
	select {
	case err := <-c.result:
		return err
	case <-time.After(testproc.Patience):
		require.FailNow(c.t, "it never returned", c.name)
		return nil
	}
}

func (c *call) returns(want error) {
	c.t.Helper()
	require.ErrorIs(c.t, c.err(), want, c.name)
}

func (c *call) ended() bool { return len(c.result) > 0 }

func allReturn(want error, calls ...*call) {
	for _, c := range calls {
		c.t.Helper()
		c.returns(want)
	}
}
