package main

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/waitq/waitq/internal/testproc"
)

// Each script runs under flock and under waitq lock. LOCK FLAGS, RUN CMD stands for "flock FLAGS FILE CMD"
// and for "waitq lock FLAGS SEG NAME -- CMD", and LOCK FLAGS, ON for the same without CMD.
func TestAgreesWithFlock(t *testing.T) {
	t.Parallel()
	flock, err := exec.LookPath("flock")
	testproc.Need(t, "flock", err)
	type outcome struct {
		status int
		stdout string
		silent bool
	}
	const script = `printf '#!/bin/sh\necho ran "$@"\n' > `
	for _, c := range []struct {
		name, script string
		want         string // on standard output
		status       int
		ours         int // only where docs/porting.md names a difference
	}{
		{name: "exit code", script: `LOCK RUN sh -c 'exit 7'`, status: 7},
		{name: "killed", script: `LOCK RUN sh -c 'kill -TERM $$'`, status: 143},
		{name: "arguments", script: `LOCK RUN printf '[%s]' '' ' a b' '$x' -n`, want: "[][ a b][$x][-n]"},
		{name: "name of the program", script: `LOCK RUN sh -c 'echo $0'`, want: "sh\n"},
		{name: "input", script: `echo hi | LOCK RUN cat`, want: "hi\n"},
		{name: "descriptors", script: `LOCK RUN bash -c 'echo a >&3; echo b >&10; cat <&200' 3>&1 10>&1 200<<< c`, want: "a\nb\nc\n"},
		{name: "environment", script: `env -i A=1 'B C=x=y' LOCK RUN env`, want: "A=1\nB C=x=y\n"},
		{name: "limits", script: `ulimit -Sn 300; umask 27; LOCK RUN sh -c 'ulimit -Sn; umask'`, want: "300\n0027\n"},
		{name: "few addresses", script: `ulimit -v 2097152; LOCK RUN sh -c 'ulimit -v'`, want: "2097152\n"},
		{name: "no queued signals", script: `ulimit -i 0; LOCK RUN false`, status: 1},
		{name: "group and session", script: `ids='cut -d" " -f5,6 /proc/self/stat'; [ "$(eval $ids)" = "$(LOCK RUN sh -c "$ids")" ]`},

		{name: "no PATH", script: `env -i LOCK RUN echo ran`, want: "ran\n"},
		{name: "empty PATH", script: script + `x; chmod +x x; PATH= LOCK RUN x`, want: "ran\n"},
		{name: "empty entry in PATH", script: script + `x; chmod +x x; PATH=/bin::/usr/bin LOCK RUN x`, want: "ran\n"},
		{name: "dot in PATH", script: script + `x; chmod +x x; PATH=. LOCK RUN x`, want: "ran\n"},
		{name: "relative PATH", script: `mkdir b; ` + script + `b/x; chmod +x b/x; PATH=b LOCK RUN x 1`, want: "ran 1\n"},
		{name: "unfit entries in PATH", want: "ran\n", script: `mkdir -p a/x b c d; touch f b/x; echo '#!/no/such' > c/x; ` +
			script + `d/x; chmod +x c/x d/x; PATH=f:a:b:c:d LOCK RUN x`},
		{name: "no #! line", script: `echo 'echo $0 "$@"' > x; chmod +x x; PATH=. LOCK RUN x 'a b'`, want: "./x a b\n"},
		{name: "missing", script: `LOCK RUN no-such-program`, status: 69, ours: 1},
		{name: "not executable", script: `touch x; LOCK -n RUN ./x`, status: 69, ours: 1},
		{name: "bad #! line", script: `echo '#!/no/such' > x; chmod +x x; LOCK RUN ./x`, status: 69, ours: 1},

		{name: "ignored signals", script: `trap '' HUP INT TSTP TTIN TTOU; LOCK RUN grep SigIgn /proc/self/status`, want: "SigIgn:\t0000000000380003\n"},
		{name: "other signals", script: `LOCK RUN grep -E 'Sig(Ign|Blk)' /proc/self/status`, want: "SigBlk:\t0000000000000000\nSigIgn:\t0000000000000000\n"},
		{name: "ignored SIGCHLD", script: `env --ignore-signal=CHLD LOCK RUN sh -c 'exit 7'`, status: 7},
		{name: "head", script: `LOCK RUN yes | head -1; echo ${PIPESTATUS[0]}; LOCK -n RUN sh -c 'echo $WAITQ_OWNER_DIED'`, want: "y\n141\n\n"},

		{name: "-c", script: `LOCK ON -c 'echo $0 $((1 + 2)); exit 5'`, want: "/bin/sh 3\n", status: 5},
		{name: "--command with SHELL", script: `env SHELL=/bin/bash LOCK ON --command 'echo $0'`, want: "/bin/bash\n"},
		{name: "-c with too much", script: `LOCK ON -c true more`, status: 64, ours: 2},
		{name: "-n, free", script: `LOCK -n RUN echo ran`, want: "ran\n"},
		{name: "-n", script: `LOCK RUN LOCK -n RUN echo ran`, status: 1},
		{name: "--nb", script: `LOCK RUN LOCK --nb RUN echo ran`, status: 1},
		{name: "--nonblock", script: `LOCK RUN LOCK --nonblock RUN echo ran`, status: 1},
		{name: "-n beats -w", script: `LOCK RUN LOCK -n -w 600 RUN echo ran`, status: 1},
		{name: "-w, free", script: `LOCK -w 0.001 RUN sleep 0.05`},
		{name: "-w", script: `LOCK RUN LOCK -w .05 RUN echo ran`, status: 1},
		{name: "-w0", script: `LOCK RUN LOCK -w0 RUN echo ran`, status: 1},
		{name: "--wait", script: `LOCK RUN LOCK --wait=0.05 RUN echo ran`, status: 1},
		{name: "-w, freed in time", want: "first\nsecond\n",
			script: `mkfifo f; LOCK RUN sh -c 'echo > f; sleep 0.05; echo first' & read < f; LOCK -w 600 RUN echo second; wait`},
		{name: "-w with no number", script: `LOCK -w soon RUN true`, status: 64, ours: 2},
		{name: "--timeout", script: `LOCK RUN LOCK --timeout 0.05 RUN echo ran`, status: 1, ours: 124},
		{name: "--timeout with -E", script: `LOCK RUN LOCK --timeout 0.05 -E 9 RUN echo ran`, status: 9},
		{name: "an abbreviation", script: `LOCK --nonbl RUN true`, ours: 2},
		{name: "-E", script: `LOCK RUN LOCK -nE 42 RUN echo ran`, status: 42},
		{name: "-E 0", script: `LOCK RUN LOCK -w 0.01 --conflict-exit-code 0 RUN echo ran`},
		{name: "-E, and CMD fails", script: `LOCK -n -E 42 RUN false`, status: 1},
		{name: "-E, and CMD exits with 124", script: `LOCK -n -E 42 RUN sh -c 'exit 124'`, status: 124},
		{name: "-E out of range", script: `LOCK -E 256 RUN true`, status: 64, ours: 2},
		{name: "-s with -s", script: `LOCK -s RUN LOCK --shared -n RUN echo ran`, want: "ran\n"},
		{name: "-s with -x", script: `LOCK -s RUN LOCK -xn RUN echo ran`, status: 1},
		{name: "-s with no flag", script: `LOCK -s RUN LOCK -n RUN echo ran`, status: 1},
		{name: "-x with -s", script: `LOCK --exclusive RUN LOCK -sn RUN echo ran`, status: 1},
		{name: "no flag with -e", script: `LOCK RUN LOCK -e -n RUN echo ran`, status: 1},
		{name: "-x after no flag", script: `LOCK RUN true; LOCK -x RUN echo ran`, want: "ran\n"},
		{name: "the last of -x and -s", script: `LOCK -x -s RUN LOCK -sn RUN echo shared; LOCK -s -x RUN LOCK -sn RUN echo ran`, want: "shared\n", status: 1},
		{name: "-o", script: `[ "$(ls /proc/self/fd)" = "$(LOCK -o RUN ls /proc/self/fd)" ]`},
		{name: "-o with a daemon", script: `LOCK --close RUN sh -c 'sleep 600 &'; LOCK -n RUN echo ran`, want: "ran\n"},
		{name: "twenty at once", want: "20\n",
			script: `echo 0 > n; for i in {1..20}; do LOCK ON -c 'n=$(cat n); sleep 0.001; echo $((n + 1)) > n' & done; wait; cat n`},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			under := func(lock, on, run string) outcome {
				r := newDesk(t).run(strings.NewReplacer("LOCK", lock, " ON ", on, " RUN ", run).Replace(c.script))
				return outcome{r.status, r.stdout, r.stderr == ""}
			}
			theirs, ours := under(flock, " file ", " file "), under(binary+" lock", " $SEG m ", " $SEG m -- ")
			assert.Equal(t, outcome{c.status, c.want, theirs.silent}, theirs, "flock")
			if c.ours != 0 {
				theirs.status, theirs.silent = c.ours, false
			}
			assert.Equal(t, theirs, ours)
		})
	}
}
