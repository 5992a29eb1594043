package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"syscall"
	"time"

	"github.com/waitq/waitq/internal/testproc/host"
	"github.com/waitq/waitq/stress/internal/fuse"
	"github.com/waitq/waitq/stress/internal/inspect"
)

// process is the driver's handle on a worker.
type process struct {
	index  int
	cmd    *exec.Cmd
	stdin  io.WriteCloser
	stderr bytes.Buffer
	exited chan struct{}
	killed bool
	fuse   *fuse.Fuse
}

func startProcess(o order, segment, ledger *os.File, f *fuse.Fuse) (*process, error) {
	text, err := json.Marshal(o)
	if err != nil {
		return nil, err
	}
	p := &process{index: o.Index, fuse: f, cmd: exec.Command("/proc/self/exe"), exited: make(chan struct{})}
	p.cmd.Args = []string{"waitq-stress", o.Scenario}
	// By default the race detector carries on after a report, and sleeps for a second on exit.
	p.cmd.Env = append(os.Environ(), orderVariable+"="+string(text), "GORACE=halt_on_error=1 atexit_sleep_ms=0")
	p.cmd.ExtraFiles = []*os.File{segment, ledger}
	p.cmd.Stderr = &p.stderr
	// The terminal's signals are for the driver alone, and no worker outlives it, even a stopped one.
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	if p.stdin, err = p.cmd.StdinPipe(); err != nil {
		return nil, err
	}
	if err := p.cmd.Start(); err != nil {
		return nil, fmt.Errorf("starting a worker: %w", err)
	}
	go func() {
		_ = p.cmd.Wait() // judged from ProcessState
		close(p.exited)
	}()
	return p, nil
}

// signal fails only for a worker that has ended, which verdict reports.
func (p *process) signal(sig syscall.Signal) { _ = p.cmd.Process.Signal(sig) }

func (p *process) gone() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

// awaitEnd waits until a time for the worker to end.
func (p *process) awaitEnd(t time.Time) {
	timer := time.NewTimer(time.Until(t))
	defer timer.Stop()
	select {
	case <-p.exited:
	case <-timer.C:
	}
}

// diedOfKill is for a worker that has ended.
func (p *process) diedOfKill() bool {
	return p.cmd.ProcessState.Sys().(syscall.WaitStatus).Signal() == syscall.SIGKILL
}

// doom sends SIGKILL. With release, it takes the worker's memory away at once, as earlyoom does.
func (p *process) doom(release bool) {
	p.killed = p.killed || !p.gone()
	if release { // this too fails only for a worker that has ended
		_ = p.cmd.Process.WithHandle(func(pidfd uintptr) { _ = host.KillAndReleaseFD(int(pidfd)) })
	}
	p.signal(syscall.SIGKILL)
}

// kill returns what the worker had found wrong, if anything.
func (p *process) kill() error {
	p.doom(false)
	<-p.exited
	return p.verdict()
}

// verdict is for a worker that has ended.
func (p *process) verdict() error {
	if p.cmd.ProcessState.Success() || (p.killed || p.fuse.IsSet()) && p.diedOfKill() && p.stderr.Len() == 0 {
		return nil
	}
	return violationf("worker %d (%s): %s", p.index, p.cmd.ProcessState, bytes.TrimSpace(p.stderr.Bytes()))
}

// dump ends the worker, and prints its goroutines.
func (p *process) dump(w io.Writer) {
	if p.gone() {
		return
	}
	p.signal(syscall.SIGQUIT)
	p.signal(syscall.SIGCONT)
	select {
	case <-p.exited:
		fmt.Fprintf(w, "\nworker %d, pid %d:\n%s", p.index, p.cmd.Process.Pid, inspect.Goroutines(p.stderr.Bytes()))
	case <-time.After(5 * time.Second):
	}
}
