// Command benchmarks measures waitq between real processes, beside glibc, Boost.Interprocess, iceoryx,
// ZeroMQ and the kernel's own primitives, and prints each ratio beside its target.
//
// Usage:
//
//	go run ./benchmarks [-run REGEXP] [-count N] [-out FILE | -from FILE] [-table FILE] [-chart FILE]
//
// It exits with 1 if a "must" is missed. Run it on a machine that is otherwise idle.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"maps"
	"os"
	"os/exec"
	"os/signal"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"syscall"
)

type options struct {
	run          *regexp.Regexp
	count        int
	out, from    string
	table, chart string
}

func main() {
	log.SetFlags(0)
	log.SetPrefix("benchmarks: ")
	runWorker()

	o := options{run: regexp.MustCompile("")}
	flag.Func("run", "measure only the rows that match `REGEXP`", func(s string) (err error) {
		o.run, err = regexp.Compile(s)
		return err
	})
	flag.IntVar(&o.count, "count", 6, "take `N` samples of each side")
	flag.StringVar(&o.out, "out", "benchmarks.txt", "save the raw results in `FILE`, for benchstat")
	flag.StringVar(&o.from, "from", "", "measure nothing, and report on the raw results in `FILE`")
	flag.StringVar(&o.table, "table", "", "replace the first table of `FILE`, which is Markdown")
	flag.StringVar(&o.chart, "chart", "", "draw the ratios in `FILE`, as SVG")
	flag.Parse()
	selected := slices.DeleteFunc(rows(), func(r row) bool { return !o.run.MatchString(r.name) })
	switch {
	case flag.NArg() > 0:
		usageError("unexpected argument %q", flag.Arg(0))
	case o.count < 1:
		usageError("-count is %d, and must be at least 1", o.count)
	case len(selected) == 0:
		var names []string
		for _, r := range rows() {
			names = append(names, r.name)
		}
		usageError("no row matches %q; the rows are:\n  %s", o.run, strings.Join(names, "\n  "))
	}
	if o.from == "" {
		check(run(o, selected))
		o.from = o.out
	}
	check(report(o, selected))
}

func usageError(format string, args ...any) {
	log.Printf(format, args...)
	os.Exit(2)
}

func run(o options, selected []row) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	raw, err := os.Create(o.out)
	if err != nil {
		return err
	}
	defer raw.Close()
	dir, err := os.MkdirTemp("", "waitq-benchmarks-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	log.Print("building the command and the workers")
	p, err := build(dir)
	if err != nil {
		return err
	}
	if _, err := fmt.Fprintf(raw, "goos: linux\ngoarch: %s\ncpu: %s\n", runtime.GOARCH, cpuName()); err != nil {
		return err
	}
	for i, r := range selected {
		log.Printf("[%d/%d] %s", i+1, len(selected), r.name)
		got, err := p.measureRow(ctx, r, o.count)
		if errors.Is(err, errNoQuota) {
			log.Print("left out: ", err)
		} else if err != nil {
			return err
		}
		for _, s := range r.sides {
			for _, one := range got[s.name] {
				if err := save(raw, r.name, s.name, one); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func report(o options, selected []row) error {
	all, err := load(o.from)
	if err != nil {
		return err
	}
	maps.DeleteFunc(all, func(row string, _ results) bool { return !o.run.MatchString(row) })
	compare(o.from)
	if o.table != "" {
		err = putTable(o.table, table(all))
	}
	if o.chart != "" && err == nil {
		err = os.WriteFile(o.chart, chart(all), 0o644)
	}
	var verdicts []verdict
	for _, r := range selected {
		verdicts = append(verdicts, judge(r, all[r.name])...)
	}
	return errors.Join(err, summarize(os.Stdout, verdicts))
}

// results holds each side's samples.
type results map[string][]sample

// measureRow interleaves the sides, so that the machine's moods fall on all alike.
func (p programs) measureRow(ctx context.Context, r row, count int) (results, error) {
	got, ops := results{}, make([]int, len(r.sides)) // no operations: the side is left out
	leaveOut := func(i int, why error) {
		log.Printf("%s: %v", r.sides[i].name, why)
		delete(got, r.sides[i].name)
		ops[i] = 0
	}
	for i, s := range r.sides {
		if err := p.lacks(s); err != nil {
			leaveOut(i, err)
		} else if ops[i], err = p.calibrate(ctx, r, s); errors.Is(err, errOtherRouDi) {
			leaveOut(i, err)
		} else if err != nil {
			return nil, err
		}
	}
	for range count {
		for i, s := range r.sides {
			if ops[i] == 0 {
				continue
			}
			one, err := p.measure(ctx, r, s, ops[i])
			if errors.Is(err, errOtherRouDi) {
				leaveOut(i, err)
				continue
			} else if err != nil {
				return nil, err
			}
			got[s.name] = append(got[s.name], one)
		}
	}
	return got, nil
}

// compare prints benchstat's table of the raw results.
func compare(file string) {
	in, err := os.Open(file)
	if err == nil {
		defer in.Close()
		cmd := exec.Command("go", "tool", "benchstat", "-table", ".name", "-row", ".fullname", "-col", "/impl", "-")
		cmd.Stdin, cmd.Stdout, cmd.Stderr = in, os.Stdout, os.Stderr
		err = cmd.Run()
	}
	if err != nil {
		log.Printf("benchstat did not run (%v); in the module's folder, try: go tool benchstat -col /impl %s", err, file)
	}
}

func cpuName() string {
	info, _ := os.ReadFile("/proc/cpuinfo") // the name is a nicety
	if m := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(info); m != nil {
		return string(m[1])
	}
	return "unknown"
}
