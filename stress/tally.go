package main

import (
	"fmt"
	"io"
	"slices"
	"text/tabwriter"
	"time"

	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/stress/internal/fuse"
)

// tally is what has happened in a scenario's heats.
type tally struct {
	done, cancelled, drains, kills, stops, bells uint64
	released, freezes                            uint64 // of the kills, and of the stops
	atWork, inCall, running, places              uint64 // of the kills, each among the one before. The last is those at an instruction new to the run.
	lulls                                        uint64
	overtaken                                    uint64        // the most that any wait was
	hungriest                                    time.Duration // the longest roll call
	events                                       [layout.EventCount]uint64
	reached                                      [maxRarities]uint64
}

// record adds what a heat's ledger and segment have counted.
func (t *tally) record(h *heat) {
	t.done += h.ledger.sum(h.procs, stepsDone)
	t.cancelled += h.ledger.sum(h.procs, stepsCancelled)
	t.overtaken = max(t.overtaken, h.ledger.overtaken.Load())
	// Each peer may have rung its own bell once, to close.
	t.bells += h.view.Bells() - min(h.view.Bells(), h.view.Births())
	for e := range layout.EventCount {
		t.events[e] += h.view.Count(e)
	}
	for i := range t.reached {
		t.reached[i] += h.ledger.reached[i].Load()
	}
}

// countKill is for a worker that has died of SIGKILL.
func (t *tally) countKill(l *ledger, index int) {
	if !l.workers[index].working.Load() {
		return
	}
	t.atWork++
	f := &l.fuses[index]
	landing, first := f.Landing(), l.atlas.Strike(f)
	if landing >= fuse.InCall {
		t.inCall++
	}
	if landing == fuse.Running {
		if t.running++; first {
			t.places++
		}
	}
}

func (t *tally) figures() []uint64 {
	return slices.Concat([]uint64{t.done, t.cancelled, t.drains, t.kills, t.stops, t.bells}, t.events[:], []uint64{t.released, t.freezes})
}

func (t *tally) printKills(w io.Writer) {
	fmt.Fprintf(w, "%d\t%d\t%d\t%d\t", t.lulls, t.atWork, t.inCall, t.running)
}

// killsOf adds up what the summary needs.
func killsOf(tallies []tally) *tally {
	var sum tally
	for _, t := range tallies {
		sum.done, sum.lulls, sum.atWork = sum.done+t.done, sum.lulls+t.lulls, sum.atWork+t.atWork
		sum.inCall, sum.running, sum.places = sum.inCall+t.inCall, sum.running+t.running, sum.places+t.places
	}
	return &sum
}

func printSummary(out io.Writer, seed uint64, took time.Duration, tallies []tally) {
	t := killsOf(tallies)
	landed := fmt.Sprintf("%d inside calls, %d of those running library code, at %d different instructions", t.inCall, t.running, t.places)
	if !fuse.Locates {
		landed = "at places that this build cannot tell"
	}
	fmt.Fprintf(out, "-seed %d: %d kills at work, %s; %d operations; %v, %.0f kills a second\n",
		seed, t.atWork, landed, t.done, took.Round(time.Second), float64(t.atWork)/took.Seconds())
}

func printTable(out io.Writer, scenarios []scenario, tallies []tally) {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', tabwriter.AlignRight)
	fmt.Fprint(w, "\nscenario\toperations\tcancelled\tdrains\tkills\tstops\tbell\t")
	for e := range layout.EventCount {
		fmt.Fprintf(w, "%s\t", e)
	}
	fmt.Fprint(w, "mrelease\tfrozen\tovertaken\troll-call\tlulls\tat-work\tin-call\trunning\t")
	row := func(name string, figures []uint64) {
		fmt.Fprintf(w, "\n%s\t", name)
		for _, n := range figures {
			fmt.Fprintf(w, "%d\t", n)
		}
	}
	total := new(tally).figures()
	overtaken, hungriest := uint64(0), time.Duration(0)
	for i, s := range scenarios {
		row(s.name, tallies[i].figures())
		fmt.Fprintf(w, "%d\t%v\t", tallies[i].overtaken, tallies[i].hungriest.Round(time.Millisecond))
		tallies[i].printKills(w)
		overtaken, hungriest = max(overtaken, tallies[i].overtaken), max(hungriest, tallies[i].hungriest)
		for column, n := range tallies[i].figures() {
			total[column] += n
		}
	}
	row("total", total)
	fmt.Fprintf(w, "%d\t%v\t", overtaken, hungriest.Round(time.Millisecond))
	killsOf(tallies).printKills(w)
	fmt.Fprintln(w)
	_ = w.Flush() // as with every other line of output
	for i, s := range scenarios {
		for j, r := range s.rarities() {
			fmt.Fprintf(out, "%s: %s: %d\n", s.name, r, tallies[i].reached[j])
		}
	}
}
