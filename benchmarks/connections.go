package main

import (
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/shmnet"
)

// These rows measure what many connections cost, in a segment as small as Docker's. Process 1 echoes, and process 0 measures both.

const (
	dockerSize         = 64 << 20
	bytesPerConn  unit = "B/conn"
	slowestShare  unit = "slowest-share" // the fewest echoes of any connection, over the mean
	burstSize          = 64 << 10
	ringsComeBack      = 500 * time.Millisecond
)

func connectionRows() []row {
	threads := target{unit: extraThreads, must: 32}
	return []row{
		{
			name: "Connections/idle=10000", procs: 2, ops: 1, sides: alone(withConnections(10_000, idleConnections)),
			targets: []target{threads, {unit: corePercent, must: 0.2}, {unit: bytesPerConn, must: 8 << 10}},
		},
		{
			name: "Connections/busy=1000", procs: 2, ops: 1, sides: alone(withConnections(1000, busyConnections)),
			targets: []target{threads, {unit: slowestShare, atLeast: true}},
		},
	}
}

// population is process 0's connections, and what there was before them.
type population struct {
	*job
	conns   []net.Conn
	pids    []int
	threads []int
	bytes   int64
}

func threadsOf(pid int) int { return len(must(os.ReadDir(fmt.Sprintf("/proc/%d/task", pid)))) }

func realSize(path string) int64 { return must(os.Stat(path)).Sys().(*syscall.Stat_t).Blocks * 512 }

// newThreads returns the most that either process has gained.
func (p *population) newThreads() (most int) {
	for i, pid := range p.pids {
		most = max(most, threadsOf(pid)-p.threads[i])
	}
	return most
}

func withConnections(n int, measure func(*population)) workload {
	return func(j *job) func() {
		s := j.open(waitq.WithMaxSize(dockerSize))
		if j.index == 1 {
			listener := must(shmnet.Listen(s, "server"))
			go func() {
				for {
					go answerEchoes(must(listener.Accept()), make([]byte, 4096))
				}
			}()
			return func() {}
		}
		return func() {
			p := &population{job: j, bytes: realSize(j.path)}
			for _, peer := range s.Peers() {
				p.pids, p.threads = append(p.pids, peer.PID), append(p.threads, threadsOf(peer.PID))
			}
			for range n {
				p.conns = append(p.conns, must(shmnet.Dial(j.ctx, s, "server")))
			}
			measure(p)
		}
	}
}

// idleConnections has each connection carry one burst, and then wait in Read at both ends.
func idleConnections(p *population) {
	for _, conn := range p.conns {
		go func() { must(conn.Write(make([]byte, burstSize))) }()
		must(io.CopyN(io.Discard, conn, burstSize))
		go func() { must(conn.Read(make([]byte, 1))) }()
	}
	time.Sleep(ringsComeBack)
	p.report(bytesPerConn, float64(realSize(p.path)-p.bytes)/float64(len(p.conns)))
	p.reportIdle(p.pids...)
	p.report(extraThreads, float64(p.newThreads()))
}

// busyConnections has every connection write flat out for two seconds, and read its echo.
func busyConnections(p *population) {
	burst, echoed := make([]byte, burstSize), make([]atomic.Int64, len(p.conns))
	for i, conn := range p.conns {
		go func() {
			for {
				must(conn.Write(burst))
			}
		}()
		go func() {
			for buf := make([]byte, 4096); ; {
				echoed[i].Add(int64(must(conn.Read(buf))))
			}
		}()
	}
	most := 0
	for began := time.Now(); time.Since(began) < 2*time.Second; time.Sleep(50 * time.Millisecond) {
		most = max(most, p.newThreads())
	}
	var counts []float64
	total := 0.0
	for i := range echoed {
		counts = append(counts, float64(echoed[i].Load()))
		total += counts[i]
	}
	p.report(extraThreads, float64(most))
	p.report(slowestShare, slices.Min(counts)*float64(len(counts))/total)
}
