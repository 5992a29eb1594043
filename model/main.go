// Command model checks Promela models of the wait queue, its lock, RWMutex, Semaphore, the ending of objects and topics
// with Spin. It searches every state of several small configurations, and then plants bugs, each of which must be caught.
//
//	go run ./model [-run REGEXP] [-trace]
//
// It needs spin and a C compiler. docs/model.md says what is modelled and what is left out.
package main

import (
	"context"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"regexp"
	"runtime"
	"slices"
	"syscall"
	"time"
)

// maxWorkers bounds the memory in use, since each search may take up to memoryLimit.
const maxWorkers = 4

func main() {
	pattern := flag.String("run", "", "check only the configurations and bugs whose names match `regexp`")
	trace := flag.Bool("trace", false, "print the steps that lead to each violation")
	flag.Parse()
	chosen, err := choose(*pattern)
	if err == nil && flag.NArg() > 0 {
		err = fmt.Errorf("unexpected argument %q", flag.Arg(0))
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "model:", err)
		os.Exit(2)
	}
	if err := run(os.Stdout, chosen, *trace); err != nil {
		fmt.Fprintln(os.Stderr, "model:", err)
		os.Exit(1)
	}
}

// choose returns the checks whose names match pattern.
func choose(pattern string) ([]check, error) {
	re, err := regexp.Compile(pattern)
	if err != nil {
		return nil, fmt.Errorf("-run: %w", err)
	}
	chosen := slices.DeleteFunc(allChecks(), func(c check) bool { return !re.MatchString(c.name) })
	if len(chosen) == 0 {
		return nil, fmt.Errorf("-run: %q matches no configuration or bug", pattern)
	}
	return chosen, nil
}

// run does checks in parallel, and prints their results in order.
func run(out io.Writer, checks []check, trace bool) error {
	spin, err := findSpin()
	if err != nil {
		return err
	}
	spin.trace = trace
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()

	start := time.Now()
	pending := make(chan int, len(checks))
	outcomes := make([]chan outcome, len(checks))
	for i := range checks {
		pending <- i
		outcomes[i] = make(chan outcome, 1)
	}
	close(pending)
	for range min(runtime.GOMAXPROCS(0), maxWorkers) {
		go func() {
			for i := range pending {
				outcomes[i] <- spin.search(ctx, checks[i])
			}
		}()
	}

	const row = "%-30s %10v %7v  %s\n"
	failures := 0
	fmt.Fprintf(out, row, "check", "states", "CPU s", "result")
	for i, c := range checks {
		o := <-outcomes[i]
		if ctx.Err() != nil {
			continue // the workers still have folders to remove
		}
		verdict, ok := c.judge(o)
		if !ok {
			failures++
			verdict = "FAILED: " + verdict
		}
		fmt.Fprintf(out, row, c.name, o.states, fmt.Sprintf("%.1f", o.cpu.Seconds()), verdict)
		fmt.Fprint(out, o.trace)
	}
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case failures > 0:
		return fmt.Errorf("%d of %d checks failed; -run NAME -trace shows a violation step by step", failures, len(checks))
	}
	fmt.Fprintf(out, "all %d checks passed in %v\n", len(checks), time.Since(start).Round(time.Second))
	return nil
}
