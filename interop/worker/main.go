// Command worker runs the benchmarks' rows for gRPC, with its default settings. Package bench has its arguments.
package main

import (
	"context"
	"errors"
	"io"
	"log"
	"net"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	pb "google.golang.org/grpc/interop/grpc_testing"

	"github.com/waitq/waitq/internal/bench"
)

const (
	unarySize  = 64
	streamSize = 1 << 20
)

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}

func main() {
	if len(os.Args) != 7 {
		log.Fatal("usage: worker ROW SIDE PATH INDEX PROCS OPS")
	}
	row, network, ops := os.Args[1], bench.NetworkOf(os.Args[2], os.Args[3]), must(strconv.Atoi(os.Args[6]))
	if os.Args[4] == "1" {
		serve(must(network.Listen()))
	}
	conn := must(grpc.NewClient("passthrough:///server", grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithContextDialer(func(context.Context, string) (net.Conn, error) { return network.Connect(), nil })))
	client := pb.NewBenchmarkServiceClient(conn)
	must(client.UnaryCall(context.Background(), request(unarySize))) // which connects
	timed, epilogue := func() { stream(client, ops) }, func() {}
	if _, callers, unary := strings.Cut(row, "callers="); unary {
		timed, epilogue = call(client, must(strconv.Atoi(callers)), ops)
	}
	bench.Serve(func() {
		timed()
		must(client.UnaryCall(context.Background(), &pb.SimpleRequest{}))
	}, epilogue)
}

func request(size int) *pb.SimpleRequest {
	body := make([]byte, size)
	for i := range body {
		body[i] = byte(i)
	}
	return &pb.SimpleRequest{Payload: &pb.Payload{Body: body}}
}

// call has callers share out the unary calls, on one connection.
func call(client pb.BenchmarkServiceClient, callers, ops int) (timed, epilogue func()) {
	latencies := make([]bench.Histogram, callers)
	timed = func() {
		var made atomic.Int64
		var all sync.WaitGroup
		for i := range latencies {
			all.Go(func() {
				for r := request(unarySize); made.Add(1) <= int64(ops); {
					began := time.Now()
					must(client.UnaryCall(context.Background(), r))
					latencies[i].Add(time.Since(began))
				}
			})
		}
		all.Wait()
	}
	return timed, func() {
		for i := range latencies {
			latencies[i].Report("")
		}
	}
}

func stream(client pb.BenchmarkServiceClient, ops int) {
	s, r := must(client.StreamingFromClient(context.Background())), request(streamSize)
	for range ops {
		must(0, s.Send(r))
	}
	must(s.CloseAndRecv())
}

// server echoes unary calls, and swallows streams. An empty call says that the client has finished.
type server struct {
	pb.UnimplementedBenchmarkServiceServer
	finished chan struct{}
}

func serve(listener net.Listener) {
	s, service := grpc.NewServer(), &server{finished: make(chan struct{})}
	pb.RegisterBenchmarkServiceServer(s, service)
	go func() { must(0, s.Serve(listener)) }()
	bench.Serve(func() { <-service.finished }, func() {})
}

func (s *server) UnaryCall(_ context.Context, r *pb.SimpleRequest) (*pb.SimpleResponse, error) {
	if r.GetPayload() == nil {
		close(s.finished)
	}
	return &pb.SimpleResponse{Payload: r.GetPayload()}, nil
}

func (*server) StreamingFromClient(s grpc.ClientStreamingServer[pb.SimpleRequest, pb.SimpleResponse]) error {
	for {
		if _, err := s.Recv(); errors.Is(err, io.EOF) {
			return s.SendAndClose(&pb.SimpleResponse{})
		} else if err != nil {
			return err
		}
	}
}
