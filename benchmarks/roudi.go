package main

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"os/user"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// RouDi is iceoryx's daemon. Its files have fixed names, so a machine can run only one.
const (
	roudiProgram = "iox-roudi"
	roudiFolder  = "/tmp"
	roudiLock    = roudiFolder + "/iox-unique-roudi.lock"
)

var errOtherRouDi = errors.New("another " + roudiProgram + " is running, so the sides that use iceoryx are left out")

// roudi is a daemon of our own. Each sample has a new one, since killed workers leave their chunks and locks held.
type roudi struct {
	cmd    *exec.Cmd
	cancel context.CancelFunc
}

// roudiConfig has a pool for each size of body: a full queue of chunks, and one in each process's hands.
func roudiConfig() string {
	const padding = 128 - 40 // with a chunk's header, two cache lines: room to align the body
	config := "[general]\nversion = 1\n[[segment]]\n"
	for _, pool := range []struct{ size, count int }{{smallBody, 256 + 16}, {largeBody, 128 + 16}, {hugeBody, 8}} {
		config += fmt.Sprintf("[[segment.mempool]]\nsize = %d\ncount = %d\n", pool.size+padding, pool.count)
	}
	return config
}

// startRouDi returns once the daemon serves. It writes its configuration to the file config.
func startRouDi(config string) (*roudi, error) {
	if err := withoutRouDi(func() {}); err != nil {
		return nil, err
	}
	if err := os.WriteFile(config, []byte(roudiConfig()), 0o600); err != nil {
		return nil, err
	}
	defer os.Remove(config)
	// It must outlast its workers, so neither their context nor the terminal's interrupt reaches it.
	ctx, cancel := context.WithCancel(context.Background())
	// With monitoring, it would drop a worker that the others keep from the CPU.
	r := &roudi{exec.CommandContext(ctx, roudiProgram, "--config-file", config, "--monitoring-mode", "off", "--log-level", "off", "--kill-delay", "1"), cancel}
	r.cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: unix.SIGTERM}
	r.cmd.Cancel, r.cmd.WaitDelay = func() error { return r.cmd.Process.Signal(unix.SIGTERM) }, 5*time.Second
	var complaints bytes.Buffer
	r.cmd.Stderr = &complaints
	out, err := r.cmd.StdoutPipe()
	if err == nil {
		err = r.cmd.Start()
	}
	if err != nil {
		cancel()
		return nil, err
	}
	defer time.AfterFunc(sampleLimit, cancel).Stop()
	for lines := bufio.NewScanner(out); lines.Scan(); {
		if strings.Contains(lines.Text(), "ready for clients") {
			return r, nil
		}
	}
	r.stop()
	if err := withoutRouDi(func() {}); err != nil {
		return nil, err // it was a moment quicker
	}
	return nil, fmt.Errorf("%s did not start: %s\n%s", roudiProgram, r.cmd.ProcessState, &complaints)
}

// stop ends the daemon, and removes its files if it could not.
func (r *roudi) stop() {
	r.cancel()
	if _ = r.cmd.Wait(); r.cmd.ProcessState.Success() { // the error is that it was cancelled
		return
	}
	_ = withoutRouDi(func() { // or else they are now another's
		for _, name := range roudiFiles() {
			_ = os.Remove(name) // it may not have come so far
		}
	})
}

// roudiFiles has the lock last. The segment of chunks is named after the user's group.
func roudiFiles() []string {
	files := []string{"/dev/shm/iceoryx_mgmt", roudiFolder + "/roudi", roudiFolder + "/roudi.lock"}
	if group, err := user.LookupGroupId(strconv.Itoa(os.Getegid())); err == nil {
		files = append(files, "/dev/shm/"+group.Name)
	}
	return append(files, roudiLock)
}

// withoutRouDi calls f if no daemon holds the lock. The file outlives one that was killed.
func withoutRouDi(f func()) error {
	lock, err := os.Open(roudiLock)
	if err == nil {
		defer lock.Close()
		err = unix.Flock(int(lock.Fd()), unix.LOCK_SH|unix.LOCK_NB)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%w (%s: %w)", errOtherRouDi, roudiLock, err)
	}
	f()
	return nil
}
