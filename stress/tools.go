package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"syscall"

	"github.com/waitq/waitq/internal/testproc/host"
)

// janitorVariable holds a freezer's directory, and makes this program its janitor.
const janitorVariable = "WAITQ_STRESS_JANITOR"

// tools is what not every host gives the driver.
type tools struct {
	canRelease bool     // process_mrelease works
	freezer    *freezer // nil without one
}

// equip finds the tools that the flags call for, and says which are missing.
func (s settings) equip(w io.Writer) (t tools) {
	if s.kill {
		err := host.CanRelease()
		if t.canRelease = err == nil; err != nil {
			fmt.Fprintf(w, "no killed worker's memory is taken away early: %v\n", err)
		}
	}
	if s.stop {
		var err error
		if t.freezer, err = newFreezer(); err != nil {
			fmt.Fprintf(w, "no worker is frozen, which needs root and the cgroup v1 freezer: %v\n", err)
		}
	}
	return t
}

func (t tools) thaw() error {
	if t.freezer == nil {
		return nil
	}
	return t.freezer.Thaw()
}

func (t tools) close() error {
	if t.freezer == nil {
		return nil
	}
	return errors.Join(t.freezer.leash.Close(), t.freezer.janitor.Wait())
}

// freezer has a janitor, which removes it however the driver ends. A frozen worker would not die with the driver.
type freezer struct {
	host.Freezer
	janitor *exec.Cmd
	leash   io.Closer
}

func newFreezer() (_ *freezer, err error) {
	f := &freezer{janitor: exec.Command("/proc/self/exe")}
	if f.Freezer, err = host.NewFreezer(); err != nil {
		return nil, err
	}
	f.janitor.Args, f.janitor.Stderr = []string{"waitq-stress-janitor"}, os.Stderr
	f.janitor.Env = append(os.Environ(), janitorVariable+"="+f.Dir, "GORACE=atexit_sleep_ms=0")
	f.janitor.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if f.leash, err = f.janitor.StdinPipe(); err == nil {
		err = f.janitor.Start()
	}
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

// serveIfJanitor does not return in a janitor.
func serveIfJanitor() {
	if dir := os.Getenv(janitorVariable); dir != "" {
		awaitDismissal()
		exitOn(host.Freezer{Dir: dir}.Close())
		os.Exit(exitOK)
	}
}
