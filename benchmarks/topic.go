package main

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"testing"
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/bench"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/topic"
)

// These rows measure a topic beside iceoryx and ZeroMQ. peer/topic.h does the same work, and reads the size from the row's name.

const (
	smallBody = 64
	largeBody = 64 << 10
	hugeBody  = 1 << 20
	// bufferedBytes is the default size of a topic.
	bufferedBytes = 8 << 20
)

// A body is words: its sequence number, when it was sent, and filler.
const (
	seqOffset, sentOffset = 0, 8
	lineSize              = 64
	filler                = 0x0101010101010101
)

// traffic is what a publisher sends to many. It is part of the name of the C++ workload.
type traffic string

const (
	wholeBodies traffic = "whole-bodies" // copied from the publisher's buffer, and read in each cache line
	seqOnly     traffic = "seq-only"     // in place, which leaves the transport's own cost
	paced       traffic = "paced"        // whole bodies, a millisecond apart
)

func topicRows() (rows []row) {
	waitSet := func(work traffic) side {
		return side{name: "iceoryx-waitset", library: iceoryx, peer: "waitset-" + string(work)}
	}
	polling := func(work traffic) side {
		return side{name: "iceoryx-polling", library: iceoryx, peer: "polling-" + string(work)}
	}
	sockets := func(work traffic) side { return side{name: "zeromq", library: zeroMQ, peer: string(work)} }

	for _, size := range []int{smallBody, hugeBody} {
		asleep, awake := waitSet("round-trip"), polling("round-trip")
		rows = append(rows, row{
			name: "Topic/of=RoundTrip/" + bytesField(size), procs: 2, length: time.Second, sides: versus(topicRoundTrip(size), asleep, awake),
			targets: append(ratios(asleep.name, limits{wallTime: {0.25, 0.1}, cpuTime: {}}), ratios(awake.name, limits{wallTime: {2, 1}, cpuTime: {}})...),
		}, row{
			name: "Topic/of=Allocations/" + bytesField(size), procs: 2, ops: 1000, sides: versus(topicAllocations(size)),
			targets: []target{{unit: allocations, must: 0.5}},
		})
	}
	rows = append(rows, growth("TopicRoundTrip", 2, 0, smallBody, hugeBody, flat, topicRoundTrip))

	// A limit that holds beside each of the others holds beside the fastest.
	add := func(name string, size, subscribers int, work traffic, l limits, others ...side) *row {
		r := row{
			name:  fmt.Sprintf("Topic/of=%s/%s/subscribers=%d", name, bytesField(size), subscribers),
			procs: 1 + subscribers, length: time.Second / 2, sides: versus(fanOut(size, work), others...),
		}
		for _, other := range others {
			r.targets = append(r.targets, ratios(other.name, l)...)
		}
		rows = append(rows, r)
		return &rows[len(rows)-1]
	}
	for _, n := range []int{1, 8} {
		for _, size := range []int{smallBody, largeBody} {
			add("FanOut", size, n, wholeBodies, limits{wallTime: {0.8, 0.33}, cpuTime: {}}, waitSet(wholeBodies), polling(wholeBodies), sockets(wholeBodies))
		}
		add("FanOutUnread", largeBody, n, seqOnly, limits{wallTime: {}}, waitSet(seqOnly), polling(seqOnly), sockets(seqOnly))
	}
	add("Paced", smallBody, 8, paced, limits{p50Time: {}, p99Time: {}, cpuTime: {}}, waitSet(paced), sockets(paced)).ops = 1000
	return rows
}

func bytesField(size int) string {
	switch {
	case size >= 1<<20:
		return fmt.Sprintf("bytes=%dMiB", size>>20)
	case size >= 1<<10:
		return fmt.Sprintf("bytes=%dKiB", size>>10)
	}
	return fmt.Sprint("bytes=", size)
}

func openTopic(s *waitq.Segment, name string) *topic.Topic {
	return must(topic.Open(s, name, topic.Config{}))
}

func putWord(body []byte, offset int, word uint64) {
	binary.NativeEndian.PutUint64(body[offset:], word)
}

func wordAt(body []byte, offset int) uint64 { return binary.NativeEndian.Uint64(body[offset:]) }

func expectSeq(body []byte, seq uint64) {
	if wordAt(body, seqOffset) != seq {
		failSeq(body, seq)
	}
}

//go:noinline
func failSeq(body []byte, seq uint64) {
	fail(fmt.Errorf("message %d came in place of %d", wordAt(body, seqOffset), seq))
}

// readLines reads the last word of each cache line.
func readLines(body []byte) {
	var wrong uint64
	for end := lineSize; end <= len(body); end += lineSize {
		wrong |= binary.NativeEndian.Uint64(body[end-8:end]) ^ filler
	}
	if wrong != 0 {
		fail(fmt.Errorf("the body of message %d was damaged", wordAt(body, seqOffset)))
	}
}

// exchange returns this process's half of one round trip, in place over two topics.
func exchange(j *job, size int) func() {
	s := j.open()
	in, out := must(openTopic(s, directions[1-j.index]).Subscribe()), openTopic(s, directions[j.index])
	check(out.WaitSubscribers(j.ctx, 1))
	var seq uint64
	fill := func(body []byte) error { putWord(body, seqOffset, seq); return nil } //nolint:unparam // Compose's type
	handle := func(m topic.Message) error { expectSeq(m.Body, seq); return nil }  //nolint:unparam // Process's type
	return func() {
		if seq++; j.index == 1 {
			check(in.Process(j.ctx, handle))
		}
		check(out.Compose(j.ctx, size, fill))
		if j.index == 0 {
			check(in.Process(j.ctx, handle))
		}
	}
}

func topicRoundTrip(size int) workload {
	return func(j *job) func() {
		trip := exchange(j, size)
		return func() {
			for range j.ops {
				trip()
			}
		}
	}
}

func topicAllocations(size int) workload {
	return func(j *job) func() {
		trip := exchange(j, size)
		return func() { j.report(allocations, testing.AllocsPerRun(j.ops, trip)) }
	}
}

// fanOut has process 0 publish to all the others. A buffer's worth goes first,
// untimed, so that no page is touched for the first time later.
func fanOut(size int, work traffic) workload {
	return func(j *job) func() {
		t, warmUp := openTopic(j.open(), "topic"), uint64(bufferedBytes/size)
		var part func(traffic) stretch
		if j.index == 0 {
			check(t.WaitSubscribers(j.ctx, j.procs-1))
			part = func(work traffic) stretch { return publisher(j, t, size, work) }
		} else {
			in, latencies := must(t.Subscribe()), make([]bench.Histogram, 1)
			j.afterwards(latencies, calls)
			part = func(work traffic) stretch { return subscriber(j, in, work, &latencies[0]) }
		}
		run := part(work)
		if work == paced {
			part(wholeBodies)(1, warmUp)
		} else {
			run(1, warmUp)
		}
		return func() { run(warmUp+1, warmUp+uint64(j.ops)) }
	}
}

// A stretch sends or receives the messages of a range of sequence numbers.
type stretch func(from, to uint64)

//go:noinline
func publisher(j *job, t *topic.Topic, size int, work traffic) stretch {
	own, inPlace, pacing := bytes.Repeat([]byte{filler & 0xff}, size), work == seqOnly, work == paced
	return func(seq, to uint64) {
		fill := func(body []byte) error { putWord(body, seqOffset, seq); return nil }
		for ; seq <= to; seq++ {
			if pacing {
				nanosleep(time.Millisecond)
				putWord(own, sentOffset, uint64(clock.Now()))
			}
			if inPlace {
				check(t.Compose(j.ctx, size, fill))
			} else {
				putWord(own, seqOffset, seq)
				check(t.Publish(j.ctx, own))
			}
		}
	}
}

//go:noinline
func subscriber(j *job, in *topic.Subscriber, work traffic, latencies *bench.Histogram) stretch {
	whole, pacing := work != seqOnly, work == paced
	return func(seq, to uint64) {
		handle := func(m topic.Message) error {
			expectSeq(m.Body, seq)
			if whole {
				readLines(m.Body)
			}
			if pacing {
				latencies.Add(clock.Now().Sub(clock.Time(wordAt(m.Body, sentOffset))))
			}
			return nil
		}
		for ; seq <= to; seq++ {
			check(in.Process(j.ctx, handle))
		}
	}
}
