package main

import (
	"cmp"
	"context"
	"embed"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"
)

//go:embed promela
var sources embed.FS

const (
	depthLimit  = 10_000 // steps
	memoryLimit = 4096   // MiB
)

// spinner builds and runs verifiers.
type spinner struct {
	spin, cc string
	depth    int
	trace    bool
}

// findSpin finds the tools, or says what to install.
func findSpin() (spinner, error) {
	spin, err := exec.LookPath("spin")
	if err != nil {
		return spinner{}, errors.New("spin is not installed: on Debian or Ubuntu, run `apt-get install spin`; elsewhere, see https://spinroot.com")
	}
	for _, name := range []string{"cc", "gcc", "clang"} {
		if cc, err := exec.LookPath(name); err == nil {
			return spinner{spin: spin, cc: cc, depth: depthLimit}, nil
		}
	}
	return spinner{}, errors.New("spin needs a C compiler, and there is none: on Debian or Ubuntu, run `apt-get install gcc libc6-dev`")
}

// outcome is what one search found.
type outcome struct {
	states   int
	violated property // empty if the search was exhaustive and found nothing
	err      error    // why the search shows nothing
	trace    string
	cpu      time.Duration
}

// search does one check, in a folder of its own.
func (s spinner) search(ctx context.Context, c check) outcome {
	dir, err := os.MkdirTemp("", "waitq-model-")
	if err != nil {
		return outcome{err: err}
	}
	defer os.RemoveAll(dir)

	folder := workFolder{dir: filepath.Join(dir, "promela")}
	if err := os.CopyFS(dir, sources); err != nil {
		return outcome{err: err}
	}
	// The preprocessor is run here, because spin would insist on gcc.
	preprocess := []string{"-E", "-x", "c", "-o", "whole.pml", c.model.file()}
	for setting := range strings.FieldsSeq(c.settings) {
		preprocess = append(preprocess, "-D"+setting)
	}
	// As a rule, optimising the one huge function that spin writes takes far longer than it saves.
	compile := []string{s.cc, "-O0", "-w", fmt.Sprint("-DMEMLIM=", memoryLimit), "-o", "pan", "pan.c"}
	if c.vast {
		compile = append(compile, "-Og")
	}
	// -E leaves it to the model's judge to say which threads may end blocked.
	verify := []string{"./pan", "-E", "-n", "-w23", fmt.Sprint("-m", s.depth)}
	if c.seeksCycles() {
		compile, verify = append(compile, "-DNP", "-DNOFAIR"), append(verify, "-l")
	} else {
		compile = append(compile, "-DSAFETY")
	}
	var report string
	for _, command := range [][]string{
		append([]string{s.cc}, preprocess...),
		{s.spin, "-Pcat", "-a", "whole.pml"},
		compile,
		verify,
	} {
		if report, err = folder.run(ctx, command...); err != nil {
			return outcome{err: err}
		}
	}
	o := readReport(report)
	if o.violated != "" && s.trace {
		o.trace, o.err = folder.run(ctx, s.spin, "-Pcat", "-t", "-p", "whole.pml")
	}
	o.cpu = folder.cpu
	return o
}

// workFolder runs commands in one place, and adds up their CPU time.
type workFolder struct {
	dir string
	cpu time.Duration
}

func (f *workFolder) run(ctx context.Context, command ...string) (string, error) {
	cmd := exec.CommandContext(ctx, command[0], command[1:]...)
	cmd.Dir = f.dir
	cmd.Env = append(os.Environ(), "TMPDIR="+cmd.Dir) // so that an interrupted compiler leaves nothing
	output, err := cmd.CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s", filepath.Base(command[0]), err, output)
	}
	f.cpu += cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()
	return string(output), nil
}

var (
	statesLine    = regexp.MustCompile(`(?m)^ *([0-9.e+]+) states, stored`)
	assertionLine = regexp.MustCompile(`assertion violated \((\w+)\|\|`)
	problemLine   = regexp.MustCompile(`(?m)^(pan:(\d+:| reached| out of| error).*|error: .*|Warning: Search not completed)$`)
)

// readReport reads what the verifier printed. That exits with zero even if it has left states unvisited.
func readReport(report string) (o outcome) {
	if m := statesLine.FindStringSubmatch(report); m != nil {
		states, _ := strconv.ParseFloat(m[1], 64) // zero is refused below
		o.states = int(states)
	}
	if m := assertionLine.FindStringSubmatch(report); m != nil {
		o.violated = property(m[1])
		return o
	}
	if strings.Contains(report, ": non-progress cycle (at depth") {
		o.violated = everyRunEnds
		return o
	}
	if problem := problemLine.FindString(report); problem != "" || o.states == 0 || !strings.Contains(report, ", errors: 0\n") {
		o.err = fmt.Errorf("the search was not exhaustive: %s", cmp.Or(problem, report))
	}
	return o
}
