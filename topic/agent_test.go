package topic

import (
	"bytes"
	"context"
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc"
)

// agent obeys one command a line, and answers with its outcome.
var agent = testproc.NewRole("agent", func(c *testproc.Child) {
	a := servant{Child: c, peer: join(c, c.Args[0], Config{})}
	c.Say("%d", a.seg.Self())
	for {
		command, argument, _ := strings.Cut(c.Hear(), " ")
		c.Say("%s", a.obey(command, argument))
	}
})

// servant is an agent's state.
type servant struct {
	*testproc.Child
	peer
	subs []*Subscriber // a command for one means the first
}

func (a *servant) obey(command, argument string) (answer string) {
	defer func() {
		if cause := recover(); cause != nil {
			answer = fmt.Sprint("panic: ", cause)
		}
	}()
	ctx := context.Background()
	n, _ := strconv.Atoi(argument)
	switch command {
	case "ordinary", "lossy":
		for range max(n, 1) {
			sub, err := a.Subscribe(kinds[command])
			if err != nil {
				return outcome(err)
			}
			a.subs = append(a.subs, sub)
		}
		return "ok"
	case "publish":
		return outcome(a.Publish(ctx, spell(argument)))
	case "try":
		return outcome(a.TryPublish(spell(argument)))
	case "compose":
		want := spell(argument)
		return outcome(a.Compose(ctx, len(want), func(body []byte) error {
			half := copy(body, want[:len(want)/2])
			err := a.asTold(func() string { return "filling" })
			copy(body[half:], want[half:])
			return err
		}))
	case "flood":
		for body := spell(argument); ; {
			if err := a.Publish(ctx, body); err != nil {
				return outcome(err)
			}
		}
	case "stream":
		return outcome(a.stream(ctx, n))
	case "follow":
		return a.follow(ctx, n)
	case "skim":
		return outcome(a.skim(ctx))
	case "receive":
		return describe(a.subs[0].Receive(ctx, nil))
	case "poll":
		return describe(a.subs[0].TryReceive(nil))
	case "all": // how many subscribers got what
		got := map[string]int{}
		for _, sub := range a.subs {
			got[describe(sub.Receive(ctx, nil))]++
		}
		return fmt.Sprint(got)
	case "process":
		return outcome(a.subs[0].Process(ctx, func(m Message) error {
			return a.asTold(func() string { return describe(m, nil) })
		}))
	case "await":
		return outcome(a.WaitSubscribers(ctx, n))
	case "lock":
		return outcome(a.queues[argument].Lock(ctx))
	case "close":
		return outcome(map[string]func() error{
			"subscriber": func() error { return a.subs[0].Close() }, "topic": a.Close, "segment": a.seg.Close,
		}[argument]())
	}
	return "unknown command " + command
}

// skim reads up to the message "end", and requires each earlier one to be one byte repeated.
func (a *servant) skim(ctx context.Context) (err error) {
	for last := (Message{}); err == nil && last.Body == nil; {
		err = a.subs[0].Process(ctx, func(m Message) error {
			if string(m.Body) == "end" {
				last.Body = m.Body
			} else if m.Seq != last.Seq+m.Missed+1 || len(m.Body) > 0 && bytes.Count(m.Body, m.Body[:1]) != len(m.Body) {
				return fmt.Errorf("%s follows %d", describe(m, nil), last.Seq)
			}
			last.Seq = m.Seq
			return nil
		})
	}
	return err
}

// asTold is the rest of a fill or a handler. It reports, and obeys commands until it hears how to end.
func (a *servant) asTold(report func() string) error {
	for a.Say("%s", report()); ; {
		switch command, argument, _ := strings.Cut(a.Hear(), " "); command {
		case "return":
			return nil
		case "fail":
			return errCaller
		case "panic":
			panic("told to")
		case "report":
			a.Say("%s", report())
		default:
			a.Say("%s", a.obey(command, argument))
		}
	}
}

// child is the test's end of an agent.
type child struct {
	*testproc.Process
	scene scene
	id    waitq.PeerID
}

// start runs an agent in a new process, and gives it commands that must succeed.
func (s scene) start(commands ...string) child {
	s.t.Helper()
	c := child{Process: agent.Start(s.t, s.path), scene: s}
	require.NoError(s.t, errOf(fmt.Sscan(c.Hear(), &c.id)))
	c.do(commands...)
	return c
}

func (c child) do(commands ...string) {
	c.scene.t.Helper()
	for _, command := range commands {
		c.ask(command, "ok")
	}
}

func (c child) ask(command, want string) child {
	c.scene.t.Helper()
	c.Say("%s", command)
	require.Equal(c.scene.t, want, c.Hear(), command)
	return c
}

// block gives a command that must go to sleep in a queue.
func (c child) block(queue, command string) child {
	c.scene.t.Helper()
	before := c.scene.queues[queue].Len()
	c.Say("%s", command)
	c.scene.asleep(queue, before+1)
	return c
}

// eachDeparture runs a test once for each way in which a child's subscriber can go.
func eachDeparture(t *testing.T, test func(t *testing.T, depart func(child))) {
	t.Run("killed", func(t *testing.T) { test(t, child.Kill) })
	for _, what := range []string{"subscriber", "topic", "segment"} {
		t.Run(what+" closed", func(t *testing.T) { test(t, func(c child) { c.do("close " + what) }) })
	}
}
