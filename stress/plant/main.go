// Plant shows that the stress command and the kill-point sweep can fail. It plants bugs in
// the library one at a time, through the compiler's -overlay, and requires each to be caught.
//
//	go run ./stress/plant [-run REGEXP] [-v]
//
// Every check must first pass without its bug, and must then fail with the complaint that the bug
// should cause. The exit code is 0 if so, 2 for bad flags, and 1 otherwise: a patch that no longer
// applies or compiles is a failure too. A bug that needs two CPUs is skipped on one, unless CI is set.
// One that needs process_mrelease or the cgroup v1 freezer is skipped without it.
package main

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"regexp"
	"runtime"
	"slices"
	"syscall"
	"time"
)

func main() {
	pattern := flag.String("run", "", "plant only the bugs that match this `regexp`")
	verbose := flag.Bool("v", false, "show the output of each check that catches a bug")
	flag.Parse()
	chosen, err := choose(*pattern)
	if err == nil && flag.NArg() > 0 {
		err = fmt.Errorf("unexpected argument %q: choose bugs with -run", flag.Arg(0))
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "plant:", err)
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	if err = plantAll(ctx, chosen, *verbose); ctx.Err() != nil {
		err = errors.New("interrupted")
	}
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, "plant:", err)
		os.Exit(1)
	}
}

func choose(pattern string) (chosen []bug, err error) {
	wanted, err := regexp.Compile(pattern)
	if err != nil {
		return nil, fmt.Errorf("-run %q: %w", pattern, err)
	}
	var names []string
	for _, b := range bugs {
		if names = append(names, b.name); wanted.MatchString(b.name) {
			chosen = append(chosen, b)
		}
	}
	if len(chosen) == 0 {
		return nil, fmt.Errorf("-run %q matches none of %q", pattern, names)
	}
	return chosen, nil
}

func plantAll(ctx context.Context, chosen []bug, verbose bool) error {
	module, err := exec.CommandContext(ctx, "go", "list", "-f={{.Dir}}", "github.com/waitq/waitq").Output()
	if err != nil {
		return fmt.Errorf("finding the library's source, which needs the go command and a directory in its module: %w", err)
	}
	w := workshop{module: string(bytes.TrimSpace(module))}
	if w.dir, err = os.MkdirTemp("", "waitq-plant-"); err != nil {
		return err
	}
	defer os.RemoveAll(w.dir)

	chosen = slices.DeleteFunc(chosen, func(b bug) bool {
		if b.needs != nil {
			if err := b.needs(); err != nil {
				fmt.Printf("skipped  %s, which this host cannot show: %v\n", b.name, err)
				return true
			}
		}
		skip := runtime.NumCPU() < b.cpus && os.Getenv("CI") == ""
		if skip {
			fmt.Printf("skipped  %s, which needs %d CPUs\n", b.name, b.cpus)
		}
		return skip
	})
	if err := w.controls(ctx, chosen); err != nil {
		return err
	}
	var missed []error
	for _, b := range chosen {
		start := time.Now()
		output, err := w.catch(ctx, b)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if err != nil {
			fmt.Printf("MISSED   %s\n", b.name)
			missed = append(missed, fmt.Errorf("%s: %w\n%s", b.name, err, output))
			continue
		}
		fmt.Printf("caught   %-28s by %s (%.0fs)\n", b.name, b.check, time.Since(start).Seconds())
		if verbose {
			fmt.Printf("%s\n", output)
		}
	}
	return errors.Join(missed...)
}

// controls requires each patch to apply, and each check to pass on the library as it is.
func (w workshop) controls(ctx context.Context, chosen []bug) (err error) {
	for _, b := range chosen {
		if _, err := b.patched(w.module); err != nil {
			return err
		}
	}
	programs, passed := map[tool]string{}, map[check]bool{}
	for _, b := range chosen {
		c := b.check
		if programs[c.tool] == "" {
			if programs[c.tool], err = w.build(ctx, c.tool); err != nil {
				return err
			}
		}
		if passed[c] {
			continue
		}
		if output, err := w.run(ctx, programs[c.tool], c, false); err != nil {
			return fmt.Errorf("%s fails with no bug planted: %w\n%s", c, err, output)
		}
		passed[c] = true
		fmt.Printf("passes   %s\n", c)
	}
	return nil
}

// catch returns nil if b's check fails for the right reason.
func (w workshop) catch(ctx context.Context, b bug) (output []byte, err error) {
	overlay, err := w.overlay(b)
	if err != nil {
		return nil, err
	}
	program, err := w.build(ctx, b.check.tool, overlay)
	if err != nil {
		return nil, err
	}
	output, err = w.run(ctx, program, b.check, true)
	return output, b.judge(output, err)
}

func (b bug) judge(output []byte, ended error) error {
	exit, exited := errors.AsType[*exec.ExitError](ended)
	switch {
	case ended == nil:
		return fmt.Errorf("%s still passes", b.check)
	case !exited || exit.ExitCode() != 1:
		return fmt.Errorf("%s came to no verdict: %w", b.check, ended)
	case !regexp.MustCompile(b.complaint).Match(output):
		return fmt.Errorf("%s fails, but not with %q", b.check, b.complaint)
	}
	return nil
}
