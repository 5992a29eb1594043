// Package bench is the worker's side of the benchmarks, for the Go programs that run their workloads.
//
// A worker's arguments are ROW SIDE PATH INDEX PROCS OPS. It speaks this protocol on its standard input and output:
//
//	worker: ready
//	parent: START                       a CLOCK_MONOTONIC time, in nanoseconds
//	worker: metric UNIT VALUE           any number of these
//	worker: latency NS COUNT [SERIES]   and of these
//	worker: done BEGAN ENDED CPU
//
// It then stays until its input closes, so that its exit disturbs nobody.
package bench

import (
	"bufio"
	"context"
	"fmt"
	"log"
	"net"
	"os"
	"runtime/pprof"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/shmnet"
)

// profileVariable, if it is set, names the files in which workers save CPU profiles. Each adds its process ID.
const profileVariable = "WAITQ_BENCHMARK_PROFILE"

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}

// ReadClock is clock_gettime.
func ReadClock(id int32) time.Duration {
	var ts unix.Timespec
	must(0, unix.ClockGettime(id, &ts))
	return time.Duration(ts.Nano())
}

// Serve runs timed when the parent says, then epilogue, and exits.
func Serve(timed, epilogue func()) {
	if name := os.Getenv(profileVariable); name != "" {
		must(0, pprof.StartCPUProfile(must(os.Create(name+strconv.Itoa(os.Getpid())))))
	}
	fmt.Println("ready")
	in := bufio.NewScanner(os.Stdin)
	if in.Scan() {
		start := unix.NsecToTimespec(must(strconv.ParseInt(in.Text(), 10, 64)))
		for unix.ClockNanosleep(unix.CLOCK_MONOTONIC, unix.TIMER_ABSTIME, &start, nil) != nil {
		}
		cpu, began := ReadClock(unix.CLOCK_PROCESS_CPUTIME_ID), ReadClock(unix.CLOCK_MONOTONIC)
		timed()
		ended, used := ReadClock(unix.CLOCK_MONOTONIC), ReadClock(unix.CLOCK_PROCESS_CPUTIME_ID)-cpu
		pprof.StopCPUProfile()
		epilogue()
		fmt.Println("done", int64(began), int64(ended), int64(used))
		in.Scan()
	}
	os.Exit(0)
}

// UnixSocket is the side that shmnet is compared with.
const UnixSocket = "unix-socket"

// Network is how a sample's workers reach each other.
type Network struct {
	Listen func() (net.Listener, error)
	Dial   func(context.Context) (net.Conn, error)
}

// NetworkOf returns a Unix socket for that side, and shmnet for any other.
func NetworkOf(side, path string) Network {
	if side == UnixSocket {
		return Network{
			func() (net.Listener, error) { return net.Listen("unix", path+".socket") },
			func(ctx context.Context) (net.Conn, error) {
				return new(net.Dialer).DialContext(ctx, "unix", path+".socket")
			},
		}
	}
	s := must(waitq.Open(path))
	return Network{
		func() (net.Listener, error) { return shmnet.Listen(s, "server") },
		func(ctx context.Context) (net.Conn, error) { return shmnet.Dial(ctx, s, "server") },
	}
}

// Connect dials until the other worker listens.
func (n Network) Connect() net.Conn {
	for {
		if conn, err := n.Dial(context.Background()); err == nil {
			return conn
		}
		time.Sleep(time.Millisecond)
	}
}
