package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/bench"
)

const (
	sampleLength = 300 * time.Millisecond
	// sampleLimit is the watchdog of one sample.
	sampleLimit = 2 * time.Minute
)

// sample is the result of one run of one side.
type sample struct {
	ops     int
	elapsed time.Duration
	metrics map[unit]float64
}

// worker is a child that speaks the protocol of package bench.
type worker struct {
	cmd *exec.Cmd
	in  io.Writer
	out *bufio.Scanner
}

func startWorker(ctx context.Context, program string, args ...string) (*worker, error) {
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Env = append(os.Environ(), workerVariable+"=1")
	cmd.Stderr = os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: unix.SIGKILL}
	in, inErr := cmd.StdinPipe()
	out, outErr := cmd.StdoutPipe()
	if err := cmp.Or(inErr, outErr); err != nil {
		return nil, err
	}
	return &worker{cmd, in, bufio.NewScanner(out)}, cmd.Start()
}

func (w *worker) hear() ([]string, error) {
	if !w.out.Scan() {
		return nil, errors.New("a worker ended early")
	}
	return strings.Fields(w.out.Text()), nil
}

func (w *worker) end() {
	_ = w.cmd.Process.Kill() // it has nothing more to say
	_ = w.cmd.Wait()
}

// onCPUs calls start with this thread confined to its first n CPUs, which its children inherit.
func onCPUs(n int, start func() error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var allowed, chosen unix.CPUSet
	if err := unix.SchedGetaffinity(0, &allowed); err != nil {
		return err
	}
	for cpu := 0; chosen.Count() < min(n, allowed.Count()); cpu++ {
		if allowed.IsSet(cpu) {
			chosen.Set(cpu)
		}
	}
	if err := unix.SchedSetaffinity(0, &chosen); err != nil {
		return err
	}
	return errors.Join(start(), unix.SchedSetaffinity(0, &allowed))
}

// measure runs ops operations of one side, in fresh processes on a fresh file.
func (p programs) measure(ctx context.Context, r row, s side, ops int) (sample, error) {
	ctx, cancel := context.WithTimeout(ctx, sampleLimit)
	defer cancel()
	r.procs = cmp.Or(s.procs, r.procs)
	path := filepath.Join("/dev/shm", "waitq-benchmark-"+strconv.Itoa(os.Getpid()))
	var limit quota
	if r.halfCore {
		var err error
		if limit, err = newQuota(); err != nil {
			return sample{}, err
		}
		defer limit.remove()
	}
	if s.library == iceoryx {
		daemon, err := startRouDi(path + ".toml")
		if err != nil {
			return sample{}, err
		}
		defer daemon.stop()
	}
	var workers []*worker
	defer func() {
		for _, w := range workers {
			w.end()
		}
		left, _ := filepath.Glob(path + ".*") // the pattern is sound
		// A worker for iceoryx that is killed as it starts leaves a socket and a lock.
		sockets, _ := filepath.Glob(filepath.Join(roudiFolder, filepath.Base(path)+".*"))
		for _, name := range append(slices.Concat(left, sockets), path) {
			_ = os.Remove(name) // not every workload makes it
		}
	}()
	cpus := 2
	if r.oneCPU {
		cpus = 1
	}
	err := onCPUs(cpus, func() error {
		for i := range r.procs + r.hogs {
			program, name := p.self, s.name
			switch {
			case i >= r.procs:
				name = "hog"
			case s.peer != "":
				program, name = p.peers[s.needs()], s.peer
			case s.grpc:
				program = p.grpc
			}
			w, err := startWorker(ctx, program, r.name, name, path, strconv.Itoa(i), strconv.Itoa(r.procs), strconv.Itoa(ops))
			if err != nil {
				return err
			}
			workers = append(workers, w)
		}
		return nil
	})
	if err == nil && r.halfCore {
		err = limit.admit(workers)
	}
	if err == nil {
		err = release(workers, r.procs)
	}
	var result sample
	if err == nil {
		result, err = collect(workers[:r.procs], ops)
	}
	if err != nil {
		return result, fmt.Errorf("%s, %s: %w", r.name, s.name, cmp.Or(ctx.Err(), err))
	}
	return result, nil
}

// release waits until all are ready, and has the first procs of them start together.
func release(workers []*worker, procs int) error {
	for _, w := range workers {
		if _, err := w.hear(); err != nil {
			return err
		}
	}
	start := bench.ReadClock(unix.CLOCK_MONOTONIC) + 2*time.Millisecond + time.Duration(procs)*200*time.Microsecond
	for _, w := range workers[:procs] {
		if _, err := fmt.Fprintln(w.in, int64(start)); err != nil {
			return err
		}
	}
	return nil
}

func collect(workers []*worker, ops int) (sample, error) {
	reported, pools := map[unit]float64{}, map[series]pool{}
	var shares []float64
	began, ended, cpu, allShares := math.Inf(1), 0.0, 0.0, 0.0
	for _, w := range workers {
		for done := false; !done; {
			f, err := w.hear()
			if err != nil {
				return sample{}, err
			}
			number := func(i int) float64 { return must(strconv.ParseFloat(f[i], 64)) }
			switch done = f[0] == "done"; {
			case done:
				began, ended, cpu = min(began, number(1)), max(ended, number(2)), cpu+number(3)
			case f[0] == "latency":
				s := series(strings.Join(f[3:], ""))
				if pools[s] == nil {
					pools[s] = pool{}
				}
				pools[s][number(1)] += number(2)
			case unit(f[1]) == opsDone:
				shares, allShares = append(shares, number(2)), allShares+number(2)
			default:
				reported[unit(f[1])] = number(2)
			}
		}
	}
	if len(reported) == 0 {
		reported[wallTime], reported[cpuTime] = (ended-began)/float64(ops), cpu/float64(ops)
	}
	for s, p := range pools {
		reported[s.unit(p50Time)], reported[s.unit(p99Time)], reported[s.unit(p999Time)] = p.quantile(0.5), p.quantile(0.99), p.quantile(0.999)
	}
	if len(shares) > 1 {
		reported[minShare] = slices.Min(shares) * float64(len(shares)) / allShares
	}
	return sample{ops, time.Duration(ended - began), reported}, nil
}

// calibrate returns the number of operations for one sample.
func (p programs) calibrate(ctx context.Context, r row, s side) (int, error) {
	if r.ops != 0 {
		return r.ops, nil
	}
	length := cmp.Or(r.length, sampleLength)
	for ops := 100; ; {
		got, err := p.measure(ctx, r, s, ops)
		if err != nil {
			return 0, err
		}
		// Starting up weighs on a short run, so one estimate is not enough.
		scale := float64(length) / float64(max(got.elapsed, 1))
		if ops = max(int(float64(ops)*min(scale, 200)), 1); scale < 1.5 {
			return ops, nil
		}
	}
}
