package main

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
)

// A tool is a package whose program looks for bugs.
type tool string

const (
	stressTool tool = "stress"
	sweepTool  tool = "stress/sweep"
)

// A check is one scenario of a tool.
type check struct {
	tool             tool
	scenario, detail string // the sweep's points, or more flags for stress
}

// fast is the flag of a check that runs for a number of kills.
const fast = "-fast"

func stress(scenario string, flags ...string) check {
	return check{stressTool, scenario, strings.Join(flags, " ")}
}

func sweep(scenario, points string) check { return check{sweepTool, scenario, points} }

func (c check) String() string {
	return strings.TrimSpace(fmt.Sprint(c.tool, " ", c.scenario, " ", c.detail))
}

// args returns the tool's flags. A stress run ends at its first violation, so one with a bug can be given longer.
func (c check) args(planted bool) []string {
	const stall = "-stall=4s"
	exactly := "^" + c.scenario + "$"
	if c.tool == sweepTool {
		return []string{stall, "-test.run=^TestSweep$/" + exactly, "-points=" + c.detail}
	}
	length, longer := "-duration=4s", "-duration=1m"
	if c.detail == fast {
		length, longer = "-kills=150", "-kills=600"
	}
	if planted {
		length = longer
	}
	return append([]string{stall, "-run=" + exactly, length, "-climate=quiet"}, strings.Fields(c.detail)...)
}

// workshop builds the tools in a directory of its own, and never writes to the module.
type workshop struct{ module, dir string }

// patched returns the text of the bug's file with the bug in it.
func (b bug) patched(module string) (string, error) {
	text, err := os.ReadFile(filepath.Join(module, b.file))
	if err != nil {
		return "", err
	}
	if n := strings.Count(string(text), b.old); n != 1 {
		return "", fmt.Errorf("the patch %s no longer applies: %s has %q %d times, not once", b.name, b.file, b.old, n)
	}
	return strings.Replace(string(text), b.old, b.new, 1), nil
}

// overlay returns the build flag that plants b.
func (w workshop) overlay(b bug) (string, error) {
	text, err := b.patched(w.module)
	if err != nil {
		return "", err
	}
	source, index := filepath.Join(w.dir, "planted.go"), filepath.Join(w.dir, "overlay.json")
	if err := os.WriteFile(source, []byte(text), 0o600); err != nil {
		return "", err
	}
	listing, err := json.Marshal(map[string]map[string]string{"Replace": {filepath.Join(w.module, b.file): source}})
	if err != nil {
		return "", err
	}
	return "-overlay=" + index, os.WriteFile(index, listing, 0o600)
}

// build returns the path of the tool's program, which the next build of that tool replaces.
func (w workshop) build(ctx context.Context, t tool, flags ...string) (string, error) {
	program := filepath.Join(w.dir, filepath.Base(string(t)))
	args := []string{"build"}
	if t == sweepTool {
		args = []string{"test", "-c", "-vet=off", "-tags=killpoints"}
	}
	args = append(append(args, flags...), "-ldflags=-w", "-o", program, "./"+string(t))
	cmd := exec.CommandContext(ctx, "go", args...)
	cmd.Dir, cmd.Env = w.module, append(os.Environ(), "CGO_ENABLED=0")
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building %s: %w\n%s", t, err, out)
	}
	return program, nil
}

func (w workshop) run(ctx context.Context, program string, c check, planted bool) (output []byte, err error) {
	cmd := exec.CommandContext(ctx, program, c.args(planted)...)
	cmd.Dir = filepath.Join(w.module, string(c.tool))
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGINT) } // so that it cleans up
	return cmd.CombinedOutput()
}
