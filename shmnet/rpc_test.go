package shmnet_test

import (
	"errors"
	"net/rpc"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc"
)

type procedures struct{ child *testproc.Child }

func (procedures) Echo(request []byte, reply *[]byte) error { *reply = request; return nil }

func (procedures) Fail(text string, _ *int) error { return errors.New(text) }

func (p procedures) Hang(int, *int) error { p.child.Say("hanging"); select {} }

var rpcServer = newRole("rpc server", func(c *testproc.Child, s *waitq.Segment) {
	require.NoError(c, rpc.RegisterName("Test", procedures{c}))
	l := listen(c, s)
	c.Say("listening")
	rpc.Accept(l)
})

func TestRPC(t *testing.T) {
	t.Parallel()
	s := newSegment(t)
	server := rpcServer.Start(t, s.Path())
	server.Expect("listening")
	client := rpc.NewClient(dial(t, s))
	defer client.Close()

	hung := client.Go("Test.Hang", 0, new(int), nil)
	server.Expect("hanging")
	var calls []*rpc.Call
	for size := 1; size <= 2<<20; size *= 2 {
		calls = append(calls, client.Go("Test.Echo", noise(size), new([]byte), nil))
	}
	for _, call := range calls {
		require.NoError(t, (<-call.Done).Error)
		sameBytes(t, call.Args.([]byte), *call.Reply.(*[]byte))
	}
	assert.Equal(t, rpc.ServerError("no"), client.Call("Test.Fail", "no", new(int)))

	server.Kill()
	assert.ErrorIs(t, (<-hung.Done).Error, syscall.ECONNRESET)
	assert.ErrorIs(t, client.Call("Test.Fail", "no", new(int)), rpc.ErrShutdown)
}
