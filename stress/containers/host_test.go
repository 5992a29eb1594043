//go:build containers

package containers

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

// This file asks what the host allows. It never asks runc, so a container that fails to start is a failure and no skip.

func lacksContainers() error {
	if os.Geteuid() != 0 {
		return errors.New("this user is not root")
	}
	if _, err := exec.LookPath("runc"); err != nil {
		return err
	}
	if _, err := unix.PrctlRetInt(unix.PR_GET_SECCOMP, 0, 0, 0, 0); err != nil {
		return fmt.Errorf("seccomp: %w", err)
	}
	if _, err := output("unshare", "--mount", "--pid", "--net", "--ipc", "--uts", "--cgroup", "--fork", "true"); err != nil {
		return err
	}
	if unified() {
		return writable(cgroupRoot)
	}
	return writable(cgroupRoot + "/devices") // runc does not start without it
}

var lacksTimeNamespaces = sync.OnceValue(func() error {
	_, err := output("unshare", "--time", "--monotonic=1", "--fork", "true")
	return err
})

type controller string

const (
	cpu     controller = "cpu"
	memory  controller = "memory"
	freezer controller = "freezer"
)

func lacksController(c controller) error {
	if !unified() {
		if c == memory { // without an account of swap, a limit need not bring the OOM killer
			return writable(cgroupRoot + "/memory/memory.memsw.limit_in_bytes")
		}
		return writable(cgroupRoot + "/" + string(c))
	}
	all, err := os.ReadFile(cgroupRoot + "/cgroup.controllers")
	if err == nil && c != freezer && !slices.Contains(strings.Fields(string(all)), string(c)) { // any v2 cgroup can freeze
		err = fmt.Errorf("there are only %q", all)
	}
	return err
}

func writable(path string) error {
	if err := unix.Access(path, unix.W_OK); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}
