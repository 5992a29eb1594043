package interop

import (
	"bytes"
	"context"
	"io"
	"net"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/credentials/insecure"
	pb "google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/status"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/internal/testproc/remote"
	"github.com/waitq/waitq/shmnet"
)

// sizes go from nothing to several times what a connection holds.
var sizes = []int32{0, 1, 2047, 70_001, 3<<20 + 1, 5, 1 << 20}

func requireNoise(t require.TestingT, size int32, got *pb.Payload) {
	require.True(t, bytes.Equal(noise(size).GetBody(), got.GetBody()), "%d bytes are not the %d that were sent", len(got.GetBody()), size)
}

func errorOf[T any](_ T, err error) error { return err }

// scene is a client, and the process that serves it.
type scene struct {
	*testing.T
	pb.TestServiceClient
	ctx    context.Context
	path   string
	conn   *grpc.ClientConn
	server *testproc.Process
}

func newScene(t *testing.T) *scene {
	t.Parallel()
	s := &scene{T: t, ctx: testproc.Context(t), path: testproc.SegmentPath(t)}
	segment, err := waitq.Open(s.path)
	require.NoError(t, err)
	t.Cleanup(func() {
		assert.NoError(t, segment.Check())
		assert.NoError(t, segment.Close())
	})
	s.conn, err = grpc.NewClient("passthrough:///"+name,
		grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithContextDialer(func(ctx context.Context, name string) (net.Conn, error) { return shmnet.Dial(ctx, segment, name) }),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: time.Millisecond, Multiplier: 1, MaxDelay: time.Millisecond},
			MinConnectTimeout: testproc.Patience,
		}))
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, s.conn.Close()) })
	s.TestServiceClient = pb.NewTestServiceClient(s.conn)
	s.startServer()
	return s
}

func (s *scene) startServer() {
	s.server = server.Start(s.T, s.path)
	s.server.Expect("listening")
}

// answers requires an answer from the present server.
func (s *scene) answers() {
	s.Helper()
	reply, err := s.UnaryCall(s.ctx, &pb.SimpleRequest{}, grpc.WaitForReady(true))
	require.NoError(s, err)
	require.Equal(s, strconv.Itoa(s.server.PID()), reply.GetServerId())
}

// echoes requires a message to come back on a stream.
func (s *scene) echoes(stream pb.TestService_FullDuplexCallClient, size int32) {
	s.Helper()
	require.NoError(s, stream.Send(&pb.StreamingOutputCallRequest{Payload: noise(size)}))
	reply, err := stream.Recv()
	require.NoError(s, err)
	requireNoise(s, size, reply.GetPayload())
}

func (s *scene) duplex(ctx context.Context) pb.TestService_FullDuplexCallClient {
	s.Helper()
	stream, err := s.FullDuplexCall(ctx)
	require.NoError(s, err)
	return stream
}

// awaitLoss waits until the client knows that its connection takes no more calls.
func (s *scene) awaitLoss() {
	s.Helper()
	require.True(s, s.conn.WaitForStateChange(s.ctx, connectivity.Ready))
}

func TestUnaryCallsSideBySide(t *testing.T) {
	s := newScene(t)
	replies, errs := make([]*pb.SimpleResponse, len(sizes)), make([]error, len(sizes))
	var calls sync.WaitGroup
	for i, size := range sizes {
		calls.Go(func() { replies[i], errs[i] = s.UnaryCall(s.ctx, &pb.SimpleRequest{Payload: noise(size)}) })
	}
	calls.Wait()
	for i, size := range sizes {
		require.NoError(t, errs[i])
		requireNoise(t, size, replies[i].GetPayload())
	}
}

func TestClientStream(t *testing.T) {
	s := newScene(t)
	stream, err := s.StreamingInputCall(s.ctx)
	require.NoError(t, err)
	var total int32
	for _, size := range sizes {
		require.NoError(t, stream.Send(&pb.StreamingInputCallRequest{Payload: noise(size)}))
		total += size
	}
	reply, err := stream.CloseAndRecv()
	require.NoError(t, err)
	assert.Equal(t, total, reply.GetAggregatedPayloadSize())
}

func TestServerStream(t *testing.T) {
	s, request := newScene(t), &pb.StreamingOutputCallRequest{}
	for _, size := range sizes {
		request.ResponseParameters = append(request.ResponseParameters, &pb.ResponseParameters{Size: size})
	}
	stream, err := s.StreamingOutputCall(s.ctx, request)
	require.NoError(t, err)
	requireAllSizes(t, stream)
}

func requireAllSizes(t *testing.T, stream pb.TestService_StreamingOutputCallClient) {
	for _, size := range sizes {
		reply, err := stream.Recv()
		require.NoError(t, err)
		requireNoise(t, size, reply.GetPayload())
	}
	require.Equal(t, io.EOF, errorOf(stream.Recv()))
}

func TestBothStreamsAtOnce(t *testing.T) {
	s := newScene(t)
	stream := s.duplex(s.ctx)
	var sending sync.WaitGroup
	defer sending.Wait()
	sending.Go(func() {
		for _, size := range sizes {
			assert.NoError(t, stream.Send(&pb.StreamingOutputCallRequest{Payload: noise(size)}))
		}
		assert.NoError(t, stream.CloseSend())
	})
	requireAllSizes(t, stream)
}

func TestDeadlineEndsACall(t *testing.T) {
	s := newScene(t)
	s.answers()
	ctx, cancel := context.WithTimeout(s.ctx, 20*time.Millisecond)
	defer cancel()
	assert.Equal(t, codes.DeadlineExceeded, status.Code(errorOf(s.EmptyCall(ctx, &pb.Empty{}))))
	s.answers()
}

// The server takes nothing, so the call's bytes wait in the connection, or for room in it.
func TestDeadlineHoldsWhileTheServerIsStopped(t *testing.T) {
	s := newScene(t)
	stream := s.duplex(s.ctx)
	s.echoes(stream, 3<<20) // which widens gRPC's windows
	s.server.Stop()
	request := &pb.SimpleRequest{Payload: noise(3 << 20)}
	ctx, cancel := context.WithTimeout(s.ctx, 20*time.Millisecond)
	defer cancel()
	assert.Equal(t, codes.DeadlineExceeded, status.Code(errorOf(s.UnaryCall(ctx, request))))
	s.server.Continue()
	s.echoes(stream, 70_001)
}

func TestCancellationReachesTheHandler(t *testing.T) {
	s := newScene(t)
	ctx, cancel := context.WithCancel(s.ctx)
	ended := make(chan error, 1)
	go func() { ended <- errorOf(s.EmptyCall(ctx, &pb.Empty{})) }()
	s.server.Expect("holding, deadline: true")
	cancel()
	assert.Equal(t, codes.Canceled, status.Code(<-ended))
	s.server.Expect("released")
	s.answers()
}

func TestGracefulStopFinishesItsCalls(t *testing.T) {
	s := newScene(t)
	stream := s.duplex(s.ctx)
	s.echoes(stream, 1)
	s.server.Say("stop")
	s.awaitLoss()
	err := errorOf(s.UnaryCall(s.ctx, &pb.SimpleRequest{}))
	assert.Equal(t, codes.Unavailable, status.Code(err))
	assert.ErrorContains(t, err, "connection refused")

	s.echoes(stream, 1<<20)
	require.NoError(t, stream.CloseSend())
	assert.Equal(t, io.EOF, errorOf(stream.Recv()))
	s.server.Wait()
}

// Each server dies in the middle of a stream.
func TestClientOutlivesAHundredServers(t *testing.T) {
	s := newScene(t)
	remote.RequireNoGrowth(t, s.path, 100, func(round int) {
		if round > 0 {
			s.startServer()
		}
		s.ctx = testproc.Context(t)
		s.answers()
		stream := s.duplex(s.ctx)
		s.echoes(stream, 10_000) // one frame, so the buffers that it needs do not depend on the reader's pace
		s.server.Kill()
		require.Equal(t, codes.Unavailable, status.Code(errorOf(stream.Recv())))
		s.awaitLoss()
	})
}
