package main

import (
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/mailbox"
)

// queued takes a mailbox's messages, and returns them sorted, as BODY#ATTEMPT.
func (d *desk) queued(name string) (all []string) {
	box := must(mailbox.Open(join(d.t, d.seg), name, mailbox.Config{}))
	for {
		m, err := box.TryReceive(nil)
		if err != nil {
			slices.Sort(all)
			return all
		}
		all = append(all, fmt.Sprintf("%s#%d", m.Body, m.Attempt))
	}
}

func TestFaultThatIsNotTheMessagesUsesNoAttempt(t *testing.T) {
	t.Parallel()
	const recv, brokenPipe = "waitq recv $SEG box --timeout 0 ", "mkfifo fifo; exec 3<>fifo 4>fifo 3<&-; "
	const once = recv + "--attempts 1 "
	for _, c := range []struct {
		name, script, says string
		status             int
	}{
		{"printing to a broken pipe", brokenPipe + recv + ">&4", "broken pipe", 1},
		{"printing to a full disk", recv + "> /dev/full", "no space left", 1},
		{"printing to nothing", recv + ">&-", "standard output is closed", 1},
		{"CMD dies of SIGPIPE", brokenPipe + once + "-- cat >&4", "standard output: broken pipe", 1},
		{"CMD's child does", brokenPipe + once + "-- sh -c 'cat || exit 3' >&4", "standard output: broken pipe", 1},
		{"CMD gets EPIPE", brokenPipe + once + "-- env --ignore-signal=PIPE cat >&4", "standard output: broken pipe", 1},
		{"CMD's errors have no reader", brokenPipe + once + "-- sh -c 'cat >&2' 2>&4", "", 1},
		{"CMD writes to a full disk", once + "-- cat > /dev/full", "standard output: no space left", 1},
		{"CMD's output cannot be written", ": > f;" + once + "-- cat 1< f", "standard output: bad file descriptor", 1},
		{"CMD's output is at its limit", "truncate -s 8M f; ulimit -c 0 -f 8192;" + once + "-- cat >> f", "standard output: file too large", 1},
		{"a bad #! line", "echo '#!/no/such' > x; chmod +x x;" + once + "-- ./x", "its interpreter, such as that of a #! line, is missing", 1},
		{"the same, with --arg", "echo '#!/no/such' > x; chmod +x x;" + once + "--arg -- ./x", "its interpreter", 1},
		{"a bad #! line through env", "echo '#!/usr/bin/env no-such' > x; chmod +x x;" + once + "-- ./x", "could not start a program", 1},
		{"that too with --arg", "echo '#!/usr/bin/env no-such' > x; chmod +x x;" + once + "--arg -- ./x", "could not start a program", 1},
		{"a missing program in a shell", once + "-- sh -c no-such-program", "could not start a program", 1},
		{"a program being written", "cp /bin/true x; exec 3>> x;" + once + "-- ./x", "text file busy", 1},
		{"too few descriptors", "ulimit -n 12;" + once + "-- true", "too many open files", 1},
		{"recv is terminated", once + "-- sh -c 'kill $PPID; exec sleep 600'", "", 143},
		{"and CMD catches that", once + `-- sh -c 'trap "exit 3" TERM; sleep 600 & kill $PPID; wait'`, "", 143},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			d := newDesk(t)
			d.ok("waitq send $SEG box a b")
			r := d.run(c.script)
			assert.Equal(t, c.status, r.status)
			assert.Contains(t, r.stderr, c.says)
			assert.Equal(t, []string{"a#1", "b#1"}, d.queued("box"))
		})
	}
}

func TestHeadLeavesTheRestQueued(t *testing.T) {
	t.Parallel()
	d := newDesk(t)
	// Every message but the first waits until head has gone.
	r := d.run(`seq 20 | waitq send $SEG box; mkfifo f
		waitq recv $SEG box --timeout 0 -- sh -c 'mkdir first 2> /dev/null || read x < f; exec cat' | { head -c 1; exec <&-; echo > f; }`)
	assert.Equal(t, "1", r.stdout)
	assert.Equal(t, "waitq: stopped after exit code 141, and the message stays in mailbox \"box\": standard output: broken pipe\n", r.stderr)
	assert.Len(t, d.queued("box"), 19)
}

func TestKilledPrinterUsesNoAttempt(t *testing.T) {
	t.Parallel()
	d := newDesk(t)
	d.ok(`mkfifo fifo; head -c 2M /dev/zero | tr '\0' x | waitq send $SEG box --capacity 1 --max-size 2M`)
	printer := d.start("waitq recv $SEG box 1<> fifo")
	d.ok("head -c 1 fifo > /dev/null")
	printer.kill()
	assert.Equal(t, "2097152\n", d.ok("waitq recv $SEG box --count 1 --attempts 1 -- wc -c"))
}

func TestFaultThatMayBeTheMessagesCounts(t *testing.T) {
	t.Parallel()
	for _, command := range []string{`false`, `sh`, `sh /dev/stdin`, `sh -c 'kill -PIPE $$'`, `sh -c 'kill -KILL $$'`} {
		d := newDesk(t)
		d.ok("waitq send $SEG box no-such-program")
		r := d.run("waitq recv $SEG box --count 1 --retry-delay 0 --dead-letter dead -- " + command)
		assert.Contains(t, r.stderr, "gave up after attempt 3", command)
		assert.Equal(t, []string{"no-such-program#1"}, d.queued("dead"), command)
	}

	// Nothing shows whether an argument has been read, but a CMD that has once started can start.
	d := newDesk(t)
	d.run("waitq send $SEG box true no-such-program; waitq recv $SEG box --count 2 --retry-delay 0 --dead-letter dead --arg -- env")
	assert.Equal(t, []string{"no-such-program#1"}, d.queued("dead"))
}

// The command's death races with waitq's own copy of the signal.
func TestSignalToTheGroupIsNoFailureOfTheCommand(t *testing.T) {
	t.Parallel()
	d := newDesk(t)
	assert.Equal(t, "precious\n", d.ok(`waitq send $SEG box precious
		for i in {1..200}; do setsid -w waitq recv $SEG box --attempts 1 -- kill -TERM 0; [ $? = 143 ] || exit; done
		waitq recv $SEG box --count 1 --timeout 0`))
}

// Only the least delays are asserted, which no load can break.
func TestRetriesWaitWhileOthersGoOn(t *testing.T) {
	t.Parallel()
	for flags, want := range map[string][]time.Duration{
		"":                                {time.Second, 2 * time.Second},
		"--retry-delay 50ms --attempts 4": {50 * time.Millisecond, 100 * time.Millisecond, 200 * time.Millisecond},
	} {
		t.Run(flags, func(t *testing.T) {
			t.Parallel()
			d := newDesk(t)
			d.ok("waitq send $SEG box bad")
			d.write("handle", `cat > /dev/null; date +%s%N >> times; exit 4`)
			d.start("waitq recv $SEG box " + flags + " -- sh handle") // a rival, which must not be quicker
			inspectUntil(t, d.seg, 1)
			d.start("waitq recv $SEG box " + flags + " -- sh handle")
			times := d.lines("times", len(want)+1)
			for i, least := range want {
				assert.GreaterOrEqual(t, time.Duration(must(strconv.Atoi(times[i+1]))-must(strconv.Atoi(times[i]))), least)
			}
		})
	}
}

func TestMessageThatAwaitsARetry(t *testing.T) {
	t.Parallel()
	const recv = `waitq recv $SEG box --retry-delay 1d --timeout 0 --line %s -- sh -c 'read m; echo $m >> seen; [ $m != bad ]'`
	for name, signal := range map[string]os.Signal{"terminated": unix.SIGTERM, "killed": unix.SIGKILL} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := newDesk(t)
			d.ok("waitq send $SEG box bad good")
			receiver := d.start(fmt.Sprintf(recv, ""))
			d.lines("seen", 2)
			d.ok("waitq send $SEG box later")
			assert.Equal(t, []string{"bad", "good", "later"}, d.lines("seen", 3))
			inspectUntil(t, d.seg, 1)
			require.NoError(t, receiver.Process.Signal(signal))
			receiver.finish()
			assert.Equal(t, []string{"bad#2"}, d.queued("box"))
		})
	}
	t.Run("count", func(t *testing.T) {
		t.Parallel()
		d := newDesk(t)
		d.ok("waitq send $SEG box bad good; " + fmt.Sprintf(recv, "--count 1"))
		assert.Equal(t, []string{"bad#2"}, d.queued("box"))
	})
}

func TestDelayAfter(t *testing.T) {
	assert.Equal(t, 8*time.Second, delayAfter(4, time.Second))
	assert.Zero(t, delayAfter(1<<60, 0))
	assert.Equal(t, delayAfter(1<<60, time.Nanosecond), delayAfter(1, 1<<63-1))
	assert.Positive(t, 2*delayAfter(1<<60, time.Nanosecond))
}

func TestNoMessageIsLostToKills(t *testing.T) {
	t.Parallel()
	const messages, seed = 1000, 1
	d := newDesk(t)
	d.ok(fmt.Sprintf("seq %d | waitq send $SEG box --capacity 1K && waitq stop $SEG box", messages))
	// One in 97 always fails. The rest are finished once they are in the log.
	d.write("handle", `echo $$ > "pid$1"; read m; [ $((m % 97)) != 0 ] && sleep 0.003 && echo $m >> finished`)
	start := func(i int) *session {
		return d.start(fmt.Sprintf("waitq recv $SEG box --line --retry-delay 5ms --dead-letter dead -- sh handle %d", i))
	}
	receivers := []*session{start(0), start(1), start(2), start(3)}
	random := rand.New(rand.NewPCG(seed, seed))
	receiverKills, commandKills := 0, 0
	for ; ; time.Sleep(time.Duration(random.IntN(20)) * time.Millisecond) {
		require.NoError(t, d.ctx.Err())
		i := random.IntN(len(receivers))
		if stateOf(receivers[i].Process.Pid) == 'Z' { // it has found the mailbox stopped and empty
			break
		}
		if random.IntN(2) == 0 {
			require.NoError(t, receivers[i].Process.Kill())
			_ = receivers[i].Wait() // and not its group
			receivers[i] = start(i)
			receiverKills++
		} else if pid, err := strconv.Atoi(strings.TrimSpace(d.read(fmt.Sprint("pid", i)))); err == nil {
			p := must(os.FindProcess(pid))
			if group, _ := unix.Getpgid(pid); group == receivers[i].Process.Pid && p.Kill() == nil {
				commandKills++
			}
			require.NoError(t, p.Release())
		}
	}
	for _, r := range receivers {
		r.finish()
	}
	finished, dead := strings.Fields(d.read("finished")), d.queued("dead")
	t.Logf("%d kills of receivers and %d of commands; %d finished, %d dead letters", receiverKills, commandKills, len(finished), len(dead))
	assert.GreaterOrEqual(t, min(receiverKills, commandKills), 10)
	for m := 1; m <= messages; m++ {
		assert.True(t, slices.Contains(finished, strconv.Itoa(m)) || slices.Contains(dead, fmt.Sprint(m, "#1")), "message %d is lost", m)
	}
	assert.Greater(t, len(finished), messages*9/10)
	assert.Empty(t, d.queued("box"))
	d.ok("waitq check $SEG")
}
