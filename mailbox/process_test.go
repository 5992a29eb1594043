package mailbox

import (
	"context"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/delivery"
	"github.com/waitq/waitq/internal/testproc"
)

// judge takes a message, calls Blame with each of its arguments, and keeps the message.
var judge = testproc.NewRole("judge", func(c *testproc.Child) {
	require.NoError(c, delivery.Process(context.Background(), join(c, c.Args[0], Config{}), func(d delivery.Delivery) error {
		for _, arg := range c.Args[1:] {
			d.Blame(arg == "true")
		}
		c.Say("judged")
		c.Hear()
		return nil
	}))
})

func TestDeliveryCountsOnlyWhileItIsBlamed(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		blames []bool
		want   string
	}{{nil, "a#2"}, {[]bool{false}, "a#2"}, {[]bool{true}, "a#3"}, {[]bool{true, true}, "a#3"}, {[]bool{true, false}, "a#2"}} {
		blame := func(d delivery.Delivery) {
			for _, counts := range c.blames {
				d.Blame(counts)
			}
		}
		s := newScene(t, Config{Capacity: 2})
		for _, fail := range []func(){
			func() {
				require.ErrorIs(t, delivery.Process(s.ctx, s.Mailbox, func(d delivery.Delivery) error { blame(d); return errHandler }), errHandler)
			},
			func() {
				require.Panics(t, func() {
					_ = delivery.Process(s.ctx, s.Mailbox, func(d delivery.Delivery) error { blame(d); panic(errHandler) })
				})
			},
			func() {
				args := []string{s.path}
				for _, counts := range c.blames {
					args = append(args, strconv.FormatBool(counts))
				}
				p := judge.Start(t, args...)
				p.Expect("judged")
				p.Kill()
			},
		} {
			s.post("a")
			require.ErrorIs(t, s.Process(s.ctx, func(Message) error { return errHandler }), errHandler)
			fail()
			s.expect(c.want)
		}
		s.requireWhole()
	}
}

func TestDeliveryFinishesAMessageAndAllocatesNothing(t *testing.T) {
	s := newScene(t, Config{Capacity: 2})
	assert.Zero(t, testing.AllocsPerRun(100, func() {
		if s.TrySend(nil) != nil || delivery.Process(s.ctx, s.Mailbox, func(d delivery.Delivery) error { d.Blame(true); return nil }) != nil {
			t.Fail()
		}
	}))
	s.requireWhole()
	require.NoError(t, s.Close())
	assert.ErrorIs(t, delivery.Process(s.ctx, s.Mailbox, func(delivery.Delivery) error { return nil }), waitq.ErrClosed)
}
