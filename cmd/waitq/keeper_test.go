package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/cmd/waitq/internal/job"
	"github.com/waitq/waitq/internal/testproc"
)

// holding is a way to hold something for a command, and the way for the next job to ask for the same.
type holding struct{ name, before, first, next string }

var holdings = []holding{
	{name: "mutex", first: "waitq lock $SEG x", next: "waitq lock $SEG x"},
	{name: "reader", first: "waitq lock $SEG x -s", next: "waitq lock $SEG x -x"},
	{name: "key", first: "waitq lock $SEG x --key k", next: "waitq lock $SEG x --key k"},
	{name: "permit", first: "waitq sem $SEG x -j 1", next: "waitq sem $SEG x -j 1"},
	{name: "message", before: "waitq send $SEG x hello", first: "waitq recv $SEG x --attempts 1 --count 1 --dead-letter y", next: "waitq recv $SEG $BOX --count 1"},
}

// brood starts processes that are hard to keep track of, and writes the keeper's PID, its own, and then theirs.
const brood = `#!/bin/bash
echo $PPID >> pids; echo $$ >> pids
sh -c 'sh -c "echo \$\$ >> pids; exec sleep 600"; true' &
setsid -f env -i bash -c 'for fd in {3..30}; do eval "exec $fd>&-"; done; echo $$ >> pids; exec sleep 600'
(set -m; sh -c 'echo $$ >> pids; kill -STOP $$' & sleep 600) 2> /dev/null &
sleep 600
`

// census lists those of them that have not ended, but for the keeper.
const census = `#!/bin/sh
for pid in $(tail -n +2 pids); do grep -qs '^State:.[^ZX]' /proc/$pid/status && echo $pid; done > survivors
exit 0
`

func TestNextJobFindsNothingOfOneCutShort(t *testing.T) {
	t.Parallel()
	const keeper, command = 0, 1
	type cut struct {
		name   string
		do     func(waitq int, family []*os.Process) error
		status string
		blamed bool // the command is seen to fail
	}
	to := func(s syscall.Signal) func(int, []*os.Process) error {
		return func(waitq int, _ []*os.Process) error { return unix.Kill(waitq, s) }
	}
	for _, c := range []cut{
		{name: "waitq killed", do: to(unix.SIGKILL), status: "signal: killed"},
		{name: "waitq terminated", do: to(unix.SIGTERM), status: "exit status 143"},
		{name: "waitq hung up", do: to(unix.SIGHUP), status: "exit status 129"},
		{name: "waitq crashed", do: to(unix.SIGABRT), status: "exit status 2"},
		{name: "group killed", do: func(waitq int, _ []*os.Process) error { return unix.Kill(-waitq, unix.SIGKILL) }, status: "signal: killed"},
		{name: "keeper killed", do: func(_ int, family []*os.Process) error { return family[keeper].Kill() }, status: "signal: killed"},
		{name: "keeper terminated", do: func(_ int, family []*os.Process) error { return family[keeper].Signal(unix.SIGTERM) }, status: "exit status 143"},
		{name: "command killed", do: func(_ int, family []*os.Process) error { return family[command].Kill() }, status: "exit status 137", blamed: true},
		{name: "both stopped, and waitq killed", status: "signal: killed", do: func(waitq int, family []*os.Process) error {
			_, _ = unix.Kill(waitq, unix.SIGSTOP), family[keeper].Signal(unix.SIGSTOP)
			return unix.Kill(waitq, unix.SIGKILL)
		}},
	} {
		for _, h := range holdings {
			t.Run(c.name+"/"+h.name, func(t *testing.T) {
				t.Parallel()
				d := newDesk(t)
				d.write("brood", brood)
				d.write("census", census)
				d.ok(h.before)
				first := d.start(h.first + " -- ./brood")
				family := d.processes(5)
				next := d.start(strings.Replace(h.next, "$BOX", map[bool]string{false: "x", true: "y"}[c.blamed], 1) + " -- ./census")
				inspectUntil(t, d.seg, 1)
				require.NoError(t, c.do(first.Process.Pid, family))
				require.True(t, next.finish().Success())
				assert.FileExists(t, filepath.Join(d.dir, "survivors"))
				assert.Empty(t, d.read("survivors"))
				assert.Equal(t, c.status, first.finish().String())
				awaitState(t, family[keeper].Pid, 'Z')
			})
		}
	}
}

// So kill -9 $(pidof waitq) does. waitq is stopped first, so that it cannot act on the keeper's death.
// The command's child keeps no descriptor, as under Python.
func TestJobOutlivesWaitqAndKeeperWithWhatItHolds(t *testing.T) {
	t.Parallel()
	for _, h := range holdings {
		t.Run(h.name, func(t *testing.T) {
			t.Parallel()
			d := newDesk(t)
			d.ok(h.before)
			first := d.start(h.first + ` -- bash -c 'echo $PPID >> pids
				setsid bash -c "for fd in {3..30}; do eval exec \$fd\>\&-; done; echo \$\$ >> pids; exec sleep 600"; true'`)
			family := d.processes(2)
			require.NoError(t, first.Process.Signal(unix.SIGSTOP))
			awaitStop(t, first)
			require.NoError(t, family[0].Kill())
			awaitState(t, family[0].Pid, 'Z')
			require.NoError(t, first.Process.Kill())
			_ = first.Wait() // and not its group

			next := strings.Replace(h.next, "$BOX", "x", 1)
			require.Equal(t, 124, d.run(next+" --timeout 0 -- true").status)
			require.NoError(t, family[1].Kill())
			d.ok(next + " -- true")
		})
	}
}

func awaitStop(t *testing.T, s *session) {
	var info unix.Siginfo
	testproc.Eventually(t, "a stop", func() bool {
		return unix.Waitid(unix.P_PID, s.Process.Pid, &info, unix.WSTOPPED|unix.WNOHANG|unix.WNOWAIT, nil) == nil && info.Signo != 0
	})
}

func TestProcessThatCannotBeKilledKeepsTheLock(t *testing.T) {
	t.Parallel()
	testproc.NeedRoot(t)
	d := newDesk(t)
	for _, dir := range []string{d.dir, filepath.Dir(d.dir), filepath.Dir(d.seg)} {
		require.NoError(t, os.Chmod(dir, 0o777))
	}
	// waitq has no privilege but that its command may change its user, as with sudo.
	d.attr = syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}, AmbientCaps: []uintptr{unix.CAP_SETUID}}
	first := d.start(`waitq lock $SEG m --close -- sh -c 'umask 0; sleep 600 & echo $! >> pids
		setpriv --reuid 1 sh -c "echo \$\$ >> pids; exec sleep 600"; true'`)
	family := d.processes(2)
	require.NoError(t, first.Process.Kill())
	awaitState(t, family[0].Pid, 'Z')
	require.Equal(t, 1, d.run("waitq lock $SEG m -n -- true").status)
	require.NoError(t, family[1].Kill())
	assert.Equal(t, "1\n", d.ok("waitq lock $SEG m -- printenv WAITQ_OWNER_DIED"))
}

func TestProcessesLeftBehindGetTimeToCleanUp(t *testing.T) {
	t.Parallel()
	const tidy = `trap 'echo begun >> log; read go < fifo; echo done >> log; exit' TERM; echo $$ >> pids; sleep 600 & wait`
	begin := func(t *testing.T) (*desk, *session, *os.Process) {
		t.Parallel()
		d := newDesk(t)
		d.write("tidy", tidy)
		first := d.start(`waitq lock $SEG m -- sh -c 'mkfifo fifo; sh tidy; true'`)
		left := d.processes(1)[0]
		require.NoError(t, first.Process.Signal(unix.SIGTERM))
		d.lines("log", 1)
		return d, first, left
	}
	t.Run("in time", func(t *testing.T) {
		d, first, _ := begin(t)
		assert.Equal(t, "begun\ndone\n", d.ok("echo > fifo & waitq lock $SEG m -- cat log"))
		assert.Equal(t, 143, first.finish().ExitCode())
	})
	t.Run("never", func(t *testing.T) {
		d, first, left := begin(t)
		d.ok(fmt.Sprintf("waitq lock $SEG m -- test ! -e /proc/%d", left.Pid))
		assert.Equal(t, 143, first.finish().ExitCode())
	})
	t.Run("killed meanwhile", func(t *testing.T) {
		d, first, left := begin(t)
		require.NoError(t, first.Process.Kill())
		d.ok(fmt.Sprintf("waitq lock $SEG m -- test ! -e /proc/%d", left.Pid))
	})
}

func TestCommandThatEndsByItselfMayLeaveADaemon(t *testing.T) {
	t.Parallel()
	for _, h := range holdings {
		for _, code := range []int{0, 3} {
			t.Run(fmt.Sprint(h.name, code), func(t *testing.T) {
				t.Parallel()
				d := newDesk(t)
				d.ok(h.before)
				require.Equal(t, code, d.run(fmt.Sprintf(`%s -- sh -c 'sleep 600 & echo $! > pids; exit %d'`, h.first, code)).status)
				daemon := d.processes(1)[0]
				d.ok(h.before)
				assert.Empty(t, d.ok(strings.Replace(h.next, "$BOX", "x", 1)+" --timeout 0 -- sh -c 'printf %s $WAITQ_OWNER_DIED'"))
				d.ok("waitq rm --unused $SEG")
				awaitState(t, daemon.Pid, 'S')
			})
		}
	}
}

func TestCommandThatTookASignalInItsStrideMayLeaveADaemon(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		signal syscall.Signal
		then   string
		daemon byte
	}{
		{unix.SIGHUP, fmt.Sprint("sleep ", job.Grace.Seconds()), 'S'}, {unix.SIGUSR1, "true", 'S'},
		{unix.SIGHUP, "true", 'Z'}, {unix.SIGTERM, "true", 'Z'},
	} {
		t.Run(fmt.Sprint(c.signal, " ", c.then), func(t *testing.T) {
			t.Parallel()
			d := newDesk(t)
			first := d.start(fmt.Sprintf(`waitq lock $SEG m -- sh -c 'trap "%s; exit 0" %d; sleep 600 & echo $! > pids; wait'`, c.then, c.signal))
			daemon := d.processes(1)[0]
			require.NoError(t, first.Process.Signal(c.signal))
			require.NoError(t, first.Wait())
			awaitState(t, daemon.Pid, c.daemon)
		})
	}
}

// Neither the daemon of an earlier message, nor a child that waitq's shell had, belongs to the job.
func TestKillSparesProcessesThatAreNotTheJobs(t *testing.T) {
	t.Parallel()
	for victim, name := range []string{"waitq", "keeper"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := newDesk(t)
			d.ok("waitq send $SEG box first second")
			d.write("handle", `if [ $(cat) = first ]; then sleep 600 & echo $! >> pids; else echo $PPID >> pids; sleep 600; fi`)
			first := d.start(`sh -c 'sleep 600 & echo $! >> pids; exec waitq recv $SEG box -- sh handle'`)
			family := d.processes(3)
			require.NoError(t, []*os.Process{first.Process, family[2]}[victim].Kill())
			assert.Equal(t, "second\n", d.ok("waitq recv $SEG box --count 1"))
			awaitState(t, family[0].Pid, 'S')
			awaitState(t, family[1].Pid, 'S')
		})
	}
}

func TestTrySucceedsOnceTheKilledWaitqIsReaped(t *testing.T) {
	t.Parallel()
	for _, h := range holdings {
		t.Run(h.name, func(t *testing.T) {
			t.Parallel()
			d := newDesk(t)
			d.ok(h.before)
			first := d.start(h.first + ` -- sh -c 'for i in $(seq 10); do sleep 600 & done; echo $$ > pids; wait'`)
			d.lines("pids", 1)
			require.NoError(t, first.Process.Kill())
			_ = first.Wait() // and not its group
			d.ok(strings.Replace(h.next, "$BOX", "x", 1) + " --timeout 0 -- true")
		})
	}
}

func TestLongRunningReceiverKeepsNothingOfItsCommands(t *testing.T) {
	t.Parallel()
	d := newDesk(t)
	d.ok("seq 40 | waitq send $SEG box && waitq stop $SEG box")
	d.write("handle", `waitq=$(cut -d' ' -f4 /proc/$PPID/stat); true &
		echo $(ls /proc/$waitq/fd | wc -l) $(grep -ls "^PPid:.$waitq\$" /proc/[0-9]*/status | wc -l)`)
	lines := strings.Split(strings.TrimSpace(d.ok("waitq recv $SEG box -- sh handle")), "\n")
	require.Len(t, lines, 40)
	var first, last, children int
	must(fmt.Sscan(lines[0], &first))
	must(fmt.Sscan(lines[39], &last, &children))
	assert.InDelta(t, first, last, 1) // it may not yet have closed the keeper's end of their socket
	assert.Equal(t, 1, children)
}

func TestInAPIDNamespace(t *testing.T) {
	t.Parallel()
	testproc.NeedRoot(t)
	t.Run("the first process reaps daemons", func(t *testing.T) {
		d := newDesk(t)
		// Each job kills the daemon of the one before, and counts the zombies from earlier still.
		d.write("handle", `grep -ls '^State:.Z' /proc/[0-9]*/status | wc -l
			if [ -e pid ]; then kill $(cat pid); until grep -qs '^State:.Z' /proc/$(cat pid)/status; do :; done; fi
			sleep 600 & echo $! > pid`)
		assert.Equal(t, "0\n0\n0\n", d.ok("waitq send $SEG box a b c; unshare -pf --mount-proc waitq recv $SEG box --count 3 -- sh handle"))
	})
	t.Run("processes that /proc does not show are waited for", func(t *testing.T) {
		d := newDesk(t)
		d.write("first", `mkfifo fifo; waitq lock $SEG m -- sh -c 'kill -KILL $PPID; echo > killed; read go < fifo'; sleep 600`)
		d.start("unshare -pf --kill-child sh first")
		d.lines("killed", 1)
		require.Equal(t, 1, d.run("waitq lock $SEG m -w 0.2 -- true").status)
		assert.Equal(t, "1\n", d.ok("echo > fifo; waitq lock $SEG m -- printenv WAITQ_OWNER_DIED"))
	})
}

func TestJobControl(t *testing.T) {
	t.Parallel()
	d := newDesk(t)
	term := startInTerminal(t, "lock", d.seg, "outer", "--", "bash", "--norc", "-i")
	say := func(line string) { must(term.master.WriteString(line + "\n")) }
	say(fmt.Sprintf(`%s lock %s inner -- sh -c 'echo pid=$$.; read line; echo "got $line" > /dev/tty'`, binary, d.seg))
	term.expect("pid=$$.")
	var pid int
	for err := strconv.ErrSyntax; err != nil; { // the line may be echoed twice
		term.expect("pid=")
		pid, err = strconv.Atoi(term.expect("."))
	}
	must(term.master.WriteString("\x1a"))
	term.expect("Stopped")
	awaitState(t, pid, 'T')
	assert.Equal(t, 1, d.run("waitq lock $SEG inner -n -- true").status)
	say("fg")
	awaitState(t, pid, 'S')
	say("hello")
	term.expect("got hello")
	say("exit 7")
	assert.Equal(t, 7, term.finish().ExitCode())
}

// A shell dies of Ctrl-C at once, while the program that it runs may be cleaning up. One in the background ignores it.
func TestCtrlCLetsAChildCleanUp(t *testing.T) {
	t.Parallel()
	d := newDesk(t)
	d.write("tidy", `trap 'echo begun; read go < fifo; echo done > log; exit' INT; mkfifo fifo; echo ready; while :; do sleep 0.01; done`)
	term := startInTerminal(t, "lock", d.seg, "m", "--", "sh", "-c",
		"cd "+d.dir+`; sh -c 'echo $$ > pids; exec sleep 600' & env --default-signal=INT sh tidy & wait`)
	term.expect("ready")
	background := d.processes(1)[0]
	term.ctrlC()
	term.expect("begun")
	awaitState(t, background.Pid, 'Z')
	assert.Equal(t, "done\n", d.ok("echo > fifo & waitq lock $SEG m -- cat log"))
	assert.Equal(t, "signal: interrupt", term.finish().String())
}
