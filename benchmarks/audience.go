package main

import (
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/asm"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/topic"
)

// These rows measure what a publisher pays for subscribers that are not asleep.

func audienceRows() (rows []row) {
	for _, kind := range []struct {
		name string
		opts []topic.Option
	}{{"ordinary", nil}, {"lossy", []topic.Option{topic.Lossy()}}} {
		add := func(call string, size int, work traffic, ops int, limit float64) {
			rows = append(rows, growth(call+"/"+bytesField(size)+"/subscribers="+kind.name, 2, ops, 1, 256, limit,
				func(n int) workload { return publishBefore(n, size, work, kind.opts) }))
		}
		add("TopicPublish", smallBody, wholeBodies, 300_000, 1.25) // a few times round the topic
		add("TopicCompose", hugeBody, seqOnly, 20_000, 0)
	}
	return rows
}

// publishBefore has process 0 publish a batch, which is timed, and then process 1 read it with each of n subscribers.
// A batch is about half the topic, so that the publisher never waits and no subscriber is overtaken.
func publishBefore(n, size int, work traffic, opts []topic.Option) workload {
	batch := bufferedBytes / 2 / (size + lineSize)
	return func(j *job) func() {
		s := j.open()
		t, turn := openTopic(s, "topic"), must(waitq.Var[word](s, "turn"))
		// Nobody sleeps, or the publisher would start on a colder core after the longer wait.
		inTurn := func(f func()) {
			for turn.Load() != int64(j.index) {
				asm.Pause()
			}
			f()
			turn.Store(int64(1 - j.index))
		}
		var each stretch
		if j.index == 0 {
			each = publisher(j, t, size, work)
			inTurn(func() { each(1, uint64(bufferedBytes/size)) }) // to nobody: page faults would hide a difference
		} else {
			inTurn(func() { each = audience(j, t, n, opts) })
		}
		return func() {
			var spent time.Duration
			for done := 0; done < j.ops; done += batch {
				inTurn(func() {
					began := clock.Now()
					each(uint64(done+1), uint64(min(done+batch, j.ops)))
					spent += clock.Now().Sub(began)
				})
			}
			if j.index == 0 {
				j.report(wallTime, float64(spent)/float64(j.ops))
			}
		}
	}
}

// readTime is what an audience of any size spends on a message, and is enough for the largest. Left to finish
// sooner, a small one would be flattered: the longer a lap takes, the less of the topic stays in the host's cache.
const readTime = 16 * time.Microsecond

// audience makes n subscribers, which read one after another.
func audience(j *job, t *topic.Topic, n int, opts []topic.Option) stretch {
	all := make([]stretch, n)
	for i := range all {
		all[i] = subscriber(j, must(t.Subscribe(opts...)), seqOnly, nil)
	}
	return func(from, to uint64) {
		until := clock.Now().Add(time.Duration(to-from+1) * readTime)
		for _, read := range all {
			read(from, to)
		}
		for clock.Now() < until {
			asm.Pause()
		}
	}
}
