//go:build containers

package containers

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/testproc"
)

const siteVariable = "WAITQ_CONTAINERS_SITE"

// A site is one run's directory. Its name, which is unique, is also that of the cgroup above all the run's others.
type site string

var (
	here = site(os.Getenv(siteVariable))
	// unfit is why this host can run no container at all.
	unfit error
)

func (s site) name() string            { return filepath.Base(string(s)) }
func (s site) path(name string) string { return filepath.Join(string(s), name) }
func (s site) runc(args ...string) []string {
	return append([]string{"runc", "--root", s.path("runc")}, args...)
}

// TestMain runs the tests in a child with a mount namespace of its own, so
// that no mount, container or cgroup outlasts a panic, a timeout or a Ctrl-C.
func TestMain(m *testing.M) {
	if here == "" {
		unfit = lacksContainers()
	}
	if here != "" || unfit != nil {
		os.Exit(m.Run())
	}
	if err := supervise(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func supervise() (err error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGQUIT)
	defer stop()
	dir, err := os.MkdirTemp("", "waitq-containers-")
	if err != nil {
		return err
	}
	s := site(dir)
	defer func() { err = errors.Join(err, s.remove()) }()

	build := exec.CommandContext(ctx, "go", "build", "-buildvcs=false", "-o", s.path("root")+"/", "./worker", "../../cmd/waitq")
	build.Env, build.Stderr = append(os.Environ(), "CGO_ENABLED=0"), os.Stderr
	if err := build.Run(); err != nil {
		return err
	}
	if err := furnish(s.path("root")); err != nil {
		return err
	}
	tests := exec.CommandContext(ctx, "/proc/self/exe", os.Args[1:]...)
	tests.Env, tests.Stdout, tests.Stderr = append(os.Environ(), siteVariable+"="+dir), os.Stdout, os.Stderr
	tests.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS, Setpgid: true}
	if err := errors.Join(unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0), tests.Start()); err != nil {
		return err
	}
	// A runtime that is left might still make cgroups. Until the child is reaped, its group's number is nobody else's.
	for errors.Is(unix.Waitid(unix.P_PID, tests.Process.Pid, new(unix.Siginfo), unix.WEXITED|unix.WNOWAIT, nil), unix.EINTR) {
	}
	_ = unix.Kill(-tests.Process.Pid, unix.SIGKILL)
	return tests.Wait()
}

// furnish gives a root its mount points, and opens it to every user whatever the umask.
func furnish(root string) (err error) {
	for _, dir := range []string{"dev", "proc", "run", "sys"} {
		err = errors.Join(err, os.Mkdir(filepath.Join(root, dir), 0o755))
	}
	for _, name := range []string{".", "waitq", "worker"} {
		err = errors.Join(err, os.Chmod(filepath.Join(root, name), 0o755))
	}
	return err
}

func (s site) remove() error {
	ids, err := output(s.runc("list", "--quiet")...)
	for id := range strings.FieldsSeq(ids) {
		_, deleteErr := output(s.runc("delete", "--force", id)...)
		err = errors.Join(err, deleteErr)
	}
	all := cgroup(s.name())
	all.kill() // runc does not list a container that it had only half made
	reapOrphans()
	return errors.Join(err, all.remove(), os.RemoveAll(string(s)))
}

// reapOrphans waits until no descendant is left.
func reapOrphans() {
	defer time.AfterFunc(testproc.Patience, func() { panic("a process has outlived the tests") }).Stop()
	for {
		if _, err := unix.Wait4(-1, nil, unix.WALL, nil); errors.Is(err, unix.ECHILD) {
			return
		}
	}
}

// output runs a short command, and returns its standard output.
func output(argv ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), testproc.Patience)
	defer cancel()
	var stderr strings.Builder
	cmd := exec.CommandContext(ctx, argv[0], argv[1:]...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%q: %w: %s", argv, err, &stderr)
	}
	return string(out), nil
}
