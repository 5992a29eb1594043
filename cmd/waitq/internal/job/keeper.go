package job

import (
	"errors"
	"io"
	"os"
	"runtime"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Nothing in a killed process can clean up after it, so a second process stands between waitq and the command:
//
//	waitq ── keeper ── command ── whatever that starts
//
// The keeper is a subreaper, so no process gets away from under it, and it shares the description that keeps waitq's
// peer alive. When its socket to waitq ends, it kills and reaps them all, and only then exits. Whichever is killed:
//
//	waitq       the keeper does just that
//	the keeper  waitq is a subreaper too. It does the same, and then dies as well.
//	both        nobody is left to kill, but the tether keeps the peer alive (tether.go)
//
// This file is waitq's side, and keep.go is the keeper's.

// An order is one byte to the keeper: a signal for the command, or orderDismiss.
type order = notice

// orderDismiss lets the keeper go, and leave what is under it running.
const orderDismiss order = 0

// report is the one message from the keeper.
type report struct {
	event event
	value uint32 // an errno, or a wait status
}

type event uint32

const (
	failed   event = iota + 1 // the command did not start
	ended                     // it has ended, and left nothing
	outlived                  // it has ended, and the keeper has other processes under it
)

// keeper is waitq's handle on one.
type keeper struct {
	pid       int
	socket    *os.File
	tether    *os.File // nil if there is none
	plan      *plan
	strangers map[int]bool // children that this process had before
	reported  bool
	settled   bool // nothing is left that must end
}

// restoreFileLimit undoes Go's raising of RLIMIT_NOFILE, which the command must not
// inherit. Only Exec and StartProcess know the caller's value, and an Exec that fails leaves it in force.
var restoreFileLimit = sync.OnceFunc(func() { _ = syscall.Exec("", nil, nil) })

func startKeeper(c *Command) (_ *keeper, err error) {
	k := &keeper{strangers: ownChildren()}
	if k.plan, err = newPlan(c); err != nil {
		return nil, err
	}
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	defer unix.Close(pair[1])
	k.socket, k.plan.waitqEnd, k.plan.socket = os.NewFile(uintptr(pair[0]), "keeper"), uintptr(pair[0]), uintptr(pair[1])
	if c.Hold != nil && !c.Untethered {
		if k.tether, err = newTether(c.Hold); err != nil {
			k.close()
			return nil, err
		}
	}
	if k.tether != nil {
		k.plan.tether = k.tether.Fd()
	}
	restoreFileLimit()
	setSubreaper(true)
	pid, errno := k.plan.launch()
	if k.pid = pid; errno != 0 {
		k.close()
		return nil, errno
	}
	return k, nil
}

func setSubreaper(on bool) {
	var arg uintptr
	if on {
		arg = 1
	}
	_ = unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, arg, 0, 0, 0) // if a sandbox refuses, orphans get away
}

func (k *keeper) tell(o order) { _, _ = k.socket.Write([]byte{byte(o)}) } // it may have just ended

// await returns the keeper's report, which has no event if that is killed first.
func (k *keeper) await() (r report) {
	_, _ = io.ReadFull(k.socket, bytesOf(&r))
	k.reported, k.settled = r.event != 0, r.event == failed || r.event == ended
	return r
}

// dismiss lets a command's daemons run on, with no hold on anything.
func (k *keeper) dismiss() {
	k.untie()
	setSubreaper(false)
	k.settled = true
	k.tell(orderDismiss)
}

// linger waits until the keeper has nothing left under it, or for a time.
func (k *keeper) linger(limit time.Duration) {
	_ = k.socket.SetReadDeadline(time.Now().Add(limit)) // a socket can have one
	_, _ = io.Copy(io.Discard, k.socket)
}

// finish has the keeper kill whatever is still under it, and waits for that. If the keeper has been
// killed it does not return, since a command that kills its parent means waitq.
func (k *keeper) finish() {
	_ = k.socket.Close()
	var status unix.WaitStatus
	for {
		_, err := unix.Wait4(k.pid, &status, unix.WUNTRACED, nil)
		if err == nil && status.Stopped() {
			k.resume()
		} else if !errors.Is(err, unix.EINTR) {
			break
		}
	}
	if !k.reported || status.Signaled() && !k.settled {
		killChildren(k.strangers)
		die(unix.SIGKILL) // which leaves the tether whole, for any process that could not be found
	}
	k.close()
	reapOrphans()
	runtime.KeepAlive(k.plan) // the keeper's memory
}

// resume is for a keeper that a SIGSTOP has hit just as it left its process group, where no SIGCONT would find it.
func (k *keeper) resume() { _ = unix.Kill(k.pid, unix.SIGCONT) }

func (k *keeper) close() {
	setSubreaper(false)
	k.untie()
	_ = k.socket.Close()
}

func (k *keeper) untie() {
	if k.tether != nil {
		cutTether(k.tether)
		k.tether = nil
	}
}
