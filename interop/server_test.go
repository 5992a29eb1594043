package interop

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"strconv"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"
	pb "google.golang.org/grpc/interop/grpc_testing"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/shmnet"
)

func TestMain(m *testing.M) { testproc.Main(m) }

const name = "grpc"

// noise returns n bytes that depend only on n, and have no period that could hide a misplaced piece.
func noise(n int32) *pb.Payload {
	p := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(n), byte(n >> 8), byte(n >> 16)}).Read(p) // it never fails
	return &pb.Payload{Body: p}
}

// server stops gracefully when it hears a line.
var server = testproc.NewRole("server", func(c *testproc.Child) {
	segment, err := waitq.Open(c.Args[0])
	require.NoError(c, err)
	l, err := shmnet.Listen(segment, name)
	require.NoError(c, err)
	s := grpc.NewServer()
	pb.RegisterTestServiceServer(s, service{child: c})
	var serving sync.WaitGroup
	serving.Go(func() { require.NoError(c, s.Serve(l)) })
	c.Say("listening")
	c.Hear()
	s.GracefulStop()
	serving.Wait()
})

type service struct {
	pb.UnimplementedTestServiceServer
	child *testproc.Child
}

// EmptyCall lasts until its context ends.
func (s service) EmptyCall(ctx context.Context, _ *pb.Empty) (*pb.Empty, error) {
	_, limited := ctx.Deadline()
	s.child.Say("holding, deadline: %t", limited)
	<-ctx.Done()
	s.child.Say("released")
	return nil, ctx.Err()
}

// UnaryCall echoes, and names its process.
func (service) UnaryCall(_ context.Context, r *pb.SimpleRequest) (*pb.SimpleResponse, error) {
	return &pb.SimpleResponse{Payload: r.GetPayload(), ServerId: strconv.Itoa(os.Getpid())}, nil
}

// StreamingInputCall requires noise, and counts its bytes.
func (s service) StreamingInputCall(stream pb.TestService_StreamingInputCallServer) error {
	for total := int32(0); ; {
		r, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return stream.SendAndClose(&pb.StreamingInputCallResponse{AggregatedPayloadSize: total})
		} else if err != nil {
			return err
		}
		size := int32(len(r.GetPayload().GetBody()))
		requireNoise(s.child, size, r.GetPayload())
		total += size
	}
}

// StreamingOutputCall sends noise of each size.
func (service) StreamingOutputCall(r *pb.StreamingOutputCallRequest, stream pb.TestService_StreamingOutputCallServer) error {
	for _, wanted := range r.GetResponseParameters() {
		if err := stream.Send(&pb.StreamingOutputCallResponse{Payload: noise(wanted.GetSize())}); err != nil {
			return err
		}
	}
	return nil
}

// FullDuplexCall echoes.
func (service) FullDuplexCall(stream pb.TestService_FullDuplexCallServer) error {
	for {
		r, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if err := stream.Send(&pb.StreamingOutputCallResponse{Payload: r.GetPayload()}); err != nil {
			return err
		}
	}
}
