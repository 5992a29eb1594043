// Stress runs waitq's primitives between real processes, which it can kill and
// stop at random, and checks that every invariant holds and that nothing stalls or starves.
//
//	go run ./stress -duration 10m -kill -stop
//	go run ./stress -kills 100000 -stop
//
// The scenarios share the duration, each with spinning on and off, and take turns in the climates of climate.go. The
// seed fixes the random choices but not the kernel's scheduling, so a failure may take several runs to repeat.
//
// With -fast or -kills, workers die as fast as others can be started, mostly inside the library: see barrage.go. Of the table's kills,
// at-work counts the workers that had opened the segment and begun a step. Of those, in-call counts the ones with a thread that
// is known to have died in the library, or in the kernel or Go's runtime on its behalf. Of those, running counts the ones
// where that was at an instruction of the library itself. The last two are lower bounds, and zero except on amd64 without -race.
//
// The exit code is 0 if all held, 1 for a violation, a stall, starvation or a rare path that was never reached,
// 2 for bad flags or a machine that cannot run the test, and 130 if interrupted.
package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/signal"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"
)

const (
	exitOK          = 0
	exitViolation   = 1
	exitTrouble     = 2
	exitInterrupted = 130
)

type settings struct {
	duration, stall  time.Duration
	procs            int
	seed, kills      uint64
	kill, stop, fast bool
	scenarios        []scenario
	climates         []climate
}

func main() {
	serveIfWorker()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	code := run(ctx, os.Args[1:], os.Stdout, os.Stderr)
	stop()
	os.Exit(code)
}

func run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	s, err := parseFlags(args, stdout)
	if err == nil {
		err = s.runHeats(ctx, stdout, stderr)
	}
	switch {
	case err == nil || errors.Is(err, flag.ErrHelp):
		return exitOK
	case errors.As(err, new(violation)):
		fmt.Fprintf(stderr, "\nFAIL with -seed %d: %v\n", s.seed, err)
		return exitViolation
	case errors.Is(err, context.Canceled):
		fmt.Fprintln(stderr, "stress: interrupted, with no violation so far")
		return exitInterrupted
	}
	fmt.Fprintln(stderr, "stress:", err)
	return exitTrouble
}

func parseFlags(args []string, help io.Writer) (s settings, err error) {
	all := slices.SortedFunc(slices.Values(scenarios), func(a, b scenario) int { return strings.Compare(a.name, b.name) })
	var names []string
	for _, one := range all {
		names = append(names, one.name)
	}
	flags := flag.NewFlagSet("stress", flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	flags.DurationVar(&s.duration, "duration", 30*time.Second, "how long to run, for all scenarios together")
	flags.IntVar(&s.procs, "procs", min(runtime.NumCPU()*3/2+3, maxProcs), "worker processes")
	flags.Uint64Var(&s.seed, "seed", 0, "seed of the random choices; 0 picks one")
	pattern := flags.String("run", "", "run only the scenarios that match this `regexp`: "+strings.Join(names, ", "))
	flags.BoolVar(&s.kill, "kill", false, "send random workers SIGKILL, half of them with process_mrelease, and replace them")
	flags.BoolVar(&s.fast, "fast", false, "-kill, as fast as the machine can, and mostly at instructions of the library")
	flags.Uint64Var(&s.kills, "kills", 0, "-fast, until this many workers have been killed at work, in place of -duration; the scenarios get equal shares")
	flags.BoolVar(&s.stop, "stop", false, "send random workers SIGSTOP, and then SIGCONT; in some climates, freeze them instead")
	only := flags.String("climate", "", "use only this `climate`, unless a scenario has its own: "+climateNames())
	flags.DurationVar(&s.stall, "stall", 20*time.Second, "how long without progress is a stall or, for one goroutine, starvation")

	switch err := flags.Parse(args); {
	case errors.Is(err, flag.ErrHelp):
		fmt.Fprintln(help, "Usage: stress [flags]")
		flags.SetOutput(help)
		flags.PrintDefaults()
		return s, err
	case err != nil:
		return s, fmt.Errorf("%w (-help lists the flags)", err)
	case flags.NArg() > 0:
		return s, fmt.Errorf("unexpected argument %q: choose scenarios with -run", flags.Arg(0))
	case s.duration <= 0:
		return s, fmt.Errorf("-duration is %v, and must be positive", s.duration)
	case s.kills != 0 && given(flags, "duration"):
		return s, errors.New("-kills and -duration both say when to end: give one")
	case s.stall <= 0:
		return s, fmt.Errorf("-stall is %v, and must be positive", s.stall)
	case s.procs < 2 || s.procs > maxProcs:
		return s, fmt.Errorf("-procs is %d, and must be from 2 to %d", s.procs, maxProcs)
	}
	s.fast = s.fast || s.kills != 0
	s.kill = s.kill || s.fast
	wanted, err := regexp.Compile(*pattern)
	if err != nil {
		return s, fmt.Errorf("-run %q: %w", *pattern, err)
	}
	if s.scenarios = slices.DeleteFunc(all, func(one scenario) bool { return !wanted.MatchString(one.name) }); len(s.scenarios) == 0 {
		return s, fmt.Errorf("-run %q matches none of %s", *pattern, strings.Join(names, ", "))
	}
	if s.climates = slices.DeleteFunc(slices.Clone(seasons), func(c climate) bool { return *only != "" && c.name != *only }); len(s.climates) == 0 {
		return s, fmt.Errorf("-climate %q is none of %s", *only, climateNames())
	}
	for s.seed == 0 {
		s.seed = uint64(rand.Uint32())
	}
	return s, nil
}

func given(flags *flag.FlagSet, name string) (yes bool) {
	flags.Visit(func(f *flag.Flag) { yes = yes || f.Name == name })
	return yes
}

func (s settings) runHeats(ctx context.Context, stdout, stderr io.Writer) (err error) {
	ledgerFile, err := newLedgerFile()
	if err != nil {
		return err
	}
	defer ledgerFile.Close()
	book, err := mapLedger(ledgerFile)
	if err != nil {
		return err
	}
	length := s.duration.String()
	if s.kills != 0 {
		length = fmt.Sprint(s.kills, " kills")
	}
	if s.fast {
		book.atlas.Survey()
	}
	fmt.Fprintf(stdout, "-seed %d, %d processes on %d CPUs, for %s\n", s.seed, s.procs, runtime.NumCPU(), length)
	tools := s.equip(stdout)
	defer func() { err = errors.Join(err, tools.close()) }()

	start, lap := time.Now(), s.lap()
	tallies := make([]tally, len(s.scenarios))
	for n, stint := range s.schedule(tallies) {
		i := s.scenarioOf(n)
		h := heat{
			settings: s, tools: tools, scenario: s.scenarios[i], spin: n%2 != 0, tally: &tallies[i],
			climate: cmp.Or(s.scenarios[i].climate, s.climates[(2*(i+n/lap)+n%2)%len(s.climates)]),
			rand:    rand.New(rand.NewPCG(s.seed, uint64(n))), ledger: book, ledgerFile: ledgerFile, out: stdout,
		}
		before := tallies[i]
		if err = h.run(ctx, stint, stderr); err != nil {
			break
		}
		fmt.Fprintf(stdout, "%8.1fs  %-18s spin %-3s %-10s %10d operations %5d kills %4d stops\n", time.Since(start).Seconds(),
			h.scenario.name, onOff(h.spin), h.climate.name, h.tally.done-before.done, h.tally.kills-before.kills, h.tally.stops-before.stops)
	}
	printTable(stdout, s.scenarios, tallies)
	if s.fast {
		printSummary(stdout, s.seed, time.Since(start), tallies)
	}
	if err == nil {
		fmt.Fprintln(stdout, "ok: no violation, no stall and no starvation")
	}
	return err
}
