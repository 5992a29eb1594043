package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/waitq/waitq"
)

// These rows measure what one caller of a blocking call costs, among 1,000 and among
// 10,000 that are blocked in it. A flat cost gives a ratio near 1, and a linear one up to 10.

const (
	arriveTime unit = "arrive-cpu-ns" // to call and block
	cancelTime unit = "cancel-cpu-ns" // to give up
	serveTime  unit = "serve-cpu-ns"  // to be served and return, with the work of whoever serves
)

// A call is one way to block, set up for a number of callers.
type call struct {
	block func(ctx context.Context, caller int) error
	serve func(caller int) // lets that caller return or, if they are alike, any one
}

// service is how a call lets its callers go.
type service int

const (
	oneByOne  service = iota
	allAtOnce         // one serve is for every caller
	allOrNone         // the same, and one that gives up fails the rest
)

func blockedRows() (rows []row) {
	for _, c := range blockingCalls {
		r := growth("Blocked/in="+c.name, 1, 200, 1000, 10_000, flat, func(n int) workload { return blockedIn(c.open, c.service, n) })
		if c.service == allOrNone {
			rows = append(rows, r.in(arriveTime, serveTime))
		} else {
			rows = append(rows, r.in(arriveTime, cancelTime, serveTime))
		}
	}
	return rows
}

// blockedIn has n callers arrive, some in the middle give up, and then the oldest or all be served.
// Each step settles before the next, so it pays for every caller that it disturbs.
func blockedIn(open func(*job, *waitq.Segment, int) call, how service, n int) workload {
	return func(j *job) func() {
		steady()
		c := open(j, j.open(), n)
		cancels, results := make([]context.CancelFunc, n), make(chan error, n)
		blocked := n
		expect := func(returns int, want error) {
			for range returns {
				if err := <-results; !errors.Is(err, want) {
					fail(fmt.Errorf("%s: a caller returned %s, not %s", j.row, fmt.Sprint(err), fmt.Sprint(want)))
				}
			}
			blocked -= returns
			if settle(); len(results) > 0 {
				fail(fmt.Errorf("%s: a caller returned out of turn, with %s", j.row, fmt.Sprint(<-results)))
			}
		}
		return func() {
			j.report(arriveTime, cpuOf(func() {
				for i := range n {
					var ctx context.Context
					ctx, cancels[i] = context.WithCancel(j.ctx)
					go func() { results <- c.block(ctx, i) }()
					expect(0, nil)
				}
			})/float64(n))
			if how != allOrNone {
				j.report(cancelTime, cpuEach(j.ops, func(i int) { cancels[n/2+i](); expect(1, context.Canceled) }))
			}
			if how == oneByOne {
				j.report(serveTime, cpuEach(j.ops, func(i int) { c.serve(i); expect(1, nil) }))
				return
			}
			all := blocked
			j.report(serveTime, cpuOf(func() { c.serve(0); expect(all, nil) })/float64(all))
		}
	}
}
