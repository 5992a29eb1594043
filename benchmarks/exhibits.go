package main

import (
	"fmt"
	"slices"
)

// This file is what the manual shows of a run, in its readers' words.

// An exhibit is one line of the manual's table.
type exhibit struct {
	title  string
	row    string
	unit   unit   // default: wallTime
	series series // of its latencies
	of     string // default: the slower of our sides
	rival  rival  // none for a cost
}

// A rival is the side that an exhibit stands beside.
type rival struct {
	side, title string
	floor       bool // it does a part of our work and no more, so only chance can put us ahead
	own         bool // it is this library too
}

type section struct {
	title    string
	exhibits []exhibit
}

var (
	aMutex     = rival{side: "pthread_mutex", title: "robust `pthread_mutex`"}
	anRWLock   = rival{side: "pthread_rwlock", title: "`pthread_rwlock`"}
	aSemaphore = rival{side: "sem_t", title: "`sem_t`"}
	aSocket    = rival{side: unixSocket, title: "a Unix socket"}
)

func sections() []section {
	return []section{
		{"Real load: locks", loadedLockExhibits()},
		{"Real load: calls", callExhibits()},
		{"Real load: topics", topicExhibits()},
		{"Real load: the rest of the program", bystanderExhibits()},
		{"Keys, objects and the command", objectExhibits()},
		{"Empty loops", slices.Concat(queueExhibits(), lockExhibits(), dataExhibits())},
		{"Costs", costExhibits()},
	}
}

// counted returns "1 caller" or "4 callers".
func counted(n int, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprint(n, " ", many)
}

func processes(n int) string { return counted(n, "process", "processes") }

func loadedLockExhibits() (all []exhibit) {
	holds := map[effort]string{shortWork: "short", middlingWork: "medium", longWork: "long"}
	for _, lock := range []struct {
		name string
		rival
	}{{"Mutex", aMutex}, {"RWMutex", anRWLock}, {"Semaphore", aSemaphore}} {
		for _, l := range lockLoads {
			title := fmt.Sprintf("`%s`, %s holds, %s", lock.name, holds[l.effort], processes(l.procs))
			if l.each > 1 {
				title += fmt.Sprintf(" of %d goroutines", l.each)
			}
			all = append(all, exhibit{title: title, row: l.rowName(lock.name), rival: lock.rival})
		}
	}
	return append(all, exhibit{title: "`Mutex`, 2 processes beside 2 that only compute", row: "Load/of=Mutex/work=20000-200000/procs=2x1/hogs=2", rival: aMutex})
}

func callExhibits() []exhibit {
	all := []exhibit{
		{title: "HTTP, 100 B replies, 1 client", row: "Net/of=HTTP/clients=1"},
		{title: "HTTP, 100 B replies, 16 clients", row: "Net/of=HTTP/clients=16"},
		{title: "HTTP, 100 B replies, 128 clients", row: "Net/of=HTTP/clients=128"},
		{title: "HTTP, 1 MiB replies, 4 clients", row: "Net/of=HTTP/clients=4/reply=1MiB"},
		{title: "HTTP, 4 clients, paced", row: "Net/of=PacedHTTP/clients=4", unit: p50Time},
		{title: "gRPC, 64 B, 1 caller", row: "Net/of=GRPC/callers=1"},
		{title: "gRPC, 64 B, 16 callers", row: "Net/of=GRPC/callers=16"},
		{title: "gRPC, a stream of 1 MiB messages", row: "Net/of=GRPCStream"},
		{title: "`shmnet`, round trip of 64 B", row: "Net/of=RoundTrip"},
		{title: "`shmnet`, dial, send a byte and close", row: "Net/of=Dial"},
	}
	for _, n := range []int{1, 4, 16, 256} {
		all = append(all, exhibit{title: "Echo over pipes, " + counted(n, "caller", "callers"), row: fmt.Sprint("Load/of=Echo/callers=", n)})
	}
	for i, server := range []string{"", ", busy server"} {
		for _, n := range []int{1, 16} {
			all = append(all, exhibit{
				title: "Echo over pipes, " + counted(n, "caller", "callers") + ", paced" + server,
				row:   fmt.Sprintf("Load/of=PacedEcho/callers=%d/busy=%d", n, 4*i), unit: p50Time,
			})
		}
	}
	for i := range all {
		all[i].rival = aSocket
	}
	return all
}

func topicExhibits() []exhibit {
	polling, zeroMQ := rival{side: "iceoryx-polling", title: "iceoryx, polling"}, rival{side: "zeromq", title: "ZeroMQ"}
	return []exhibit{
		{title: "Round trip of 64 B, in place", row: "Topic/of=RoundTrip/bytes=64", rival: polling},
		{title: "Round trip of 1 MiB, in place", row: "Topic/of=RoundTrip/bytes=1MiB", rival: polling},
		{title: "Stream of 64 B to 1 subscriber", row: "Topic/of=FanOut/bytes=64/subscribers=1", rival: zeroMQ},
		{title: "Stream of 64 B to 8 subscribers", row: "Topic/of=FanOut/bytes=64/subscribers=8", rival: zeroMQ},
		{title: "Stream of 64 KiB to 1 subscriber", row: "Topic/of=FanOut/bytes=64KiB/subscribers=1", rival: polling},
		{title: "Stream of 64 KiB to 8 subscribers", row: "Topic/of=FanOut/bytes=64KiB/subscribers=8", rival: polling},
		{
			title: "64 B to 8 subscribers, paced", row: "Topic/of=Paced/bytes=64/subscribers=8", unit: p50Time,
			rival: rival{side: "iceoryx-waitset", title: "iceoryx, `WaitSet`"},
		},
	}
}

func bystanderExhibits() (all []exhibit) {
	add := func(beside, row string, r rival) {
		all = append(all,
			exhibit{title: "A sleep of 1 ms beside " + beside, row: row, unit: sleeps.unit(p50Time), series: sleeps, rival: r},
			exhibit{title: "A socket's echo beside " + beside, row: row, unit: echoes.unit(p50Time), series: echoes, rival: r})
	}
	for _, ps := range []int{1, 2} {
		add(fmt.Sprintf("8 waiters, `GOMAXPROCS` %d", ps), fmt.Sprint("Load/of=Bystander/gomaxprocs=", ps), rival{side: "time.Sleep", title: "4 in `time.Sleep`", floor: true})
	}
	add("a pipe's caller that never pauses, `GOMAXPROCS` 1", "Load/of=BystanderOfEcho/callers=1", rival{side: unixSocket, title: "a socket's caller"})
	return all
}

func objectExhibits() []exhibit {
	flock := rival{side: "flock", title: "open, `flock` and close"}
	return []exhibit{
		{title: "Lock and unlock a free key of a `LockTable`", row: "LockTable/held=0", rival: flock},
		{title: "Lock and unlock a free key, with 100,000 others held", row: "LockTable/held=100000", rival: flock},
		{title: "Lock and unlock one key from 8 processes", row: "LockTable/keys=one/procs=8", rival: rival{side: "RWMutex", title: "our `RWMutex`", own: true}},
		{title: "Create, release and delete a `Mutex`", row: "Delete/of=Mutex", rival: rival{side: "file", title: "a file in `/dev/shm`"}},
		{title: "`waitq lock SEG NAME -- true`", row: "Command/of=lock", rival: rival{side: "flock", title: "`flock FILE true`"}},
	}
}

func queueExhibits() []exhibit {
	cond, barrier := rival{side: "pthread_cond", title: "`pthread_cond`"}, rival{side: "pthread_barrier", title: "`pthread_barrier`"}
	return []exhibit{
		{title: "Wake and be woken, 2 CPUs", row: "RoundTrip/cpus=2", rival: cond},
		{title: "Wake and be woken, 1 CPU", row: "RoundTrip/cpus=1", rival: cond},
		{title: "Wake and be woken, beside 2 processes that only compute", row: "RoundTrip/cpus=2/hogs=2", rival: cond},
		{title: "Wake a waiter that has slept for 1 ms", row: "WakeSleeper", rival: rival{side: "bare-futex", title: "a bare futex in C", floor: true}},
		{title: "`Wake` with nobody waiting", row: "WakeOnEmpty", rival: rival{side: "atomic-add", title: "one atomic add", floor: true}},
		{title: "`Barrier`, 2 processes", row: "Barrier/procs=2", rival: barrier},
		{title: "`Barrier`, 64 processes", row: "Barrier/procs=64", rival: barrier},
	}
}

func lockExhibits() (all []exhibit) {
	add := func(title, name string, r rival, crowds ...int) {
		for _, n := range crowds {
			all = append(all, exhibit{title: title + ", " + processes(n), row: fmt.Sprint(name, "/procs=", n), rival: r})
		}
	}
	add("`Mutex`", "Mutex", aMutex, 1, 2, 8, 64)
	add("`RWMutex`, 1% writes", "RWMutex/writes=1%", anRWLock, 1, 8)
	add("`RWMutex`, 50% writes", "RWMutex/writes=50%", anRWLock, 1, 8)
	add("`Semaphore`", "Semaphore", aSemaphore, 1, 8)
	return all
}

func dataExhibits() []exhibit {
	boost := rival{side: "boost", title: "Boost `message_queue`"}
	return []exhibit{
		{title: "Mailbox, 64 B, 1 sender and 1 receiver", row: "Mailbox/senders=1/receivers=1", rival: boost},
		{title: "Mailbox, 64 B, 4 senders and 4 receivers", row: "Mailbox/senders=4/receivers=4", rival: boost},
		{title: "Request and reply by mailboxes, 64 B", row: "RequestReply", rival: rival{side: unixSocket, title: "a Unix socket in C"}},
		{title: "Pipe, writes of 64 KiB", row: "Pipe", rival: rival{side: "kernel-pipe", title: "a kernel pipe of 1 MiB"}},
	}
}

func costExhibits() []exhibit {
	return []exhibit{
		{title: "From `kill -9` of a `Mutex`'s holder to the next holder, median", row: "Recovery/of=Mutex"},
		{title: "From `kill -9` of a `Mutex`'s holder to the next holder, p99", row: "Recovery/of=Mutex", unit: p99Time},
		{title: "The smallest share of a `Mutex` among 8 processes, over the mean", row: "Fairness/of=Mutex/procs=8", unit: minShare},
		{title: "Holds of 1 ms that overtake a `Mutex`'s waiter in a busy process, at most", row: "Overtaken/of=Mutex", unit: overtakings},
		{title: "Percent of a core for 100 processes that wait", row: "Idle/procs=100", unit: corePercent},
		{title: "Percent of a core for 10,000 idle connections", row: "Connections/idle=10000", unit: corePercent},
		{title: "Further threads for 100,000 goroutines that wait", row: "Crowd/queues=1000", unit: extraThreads},
		{title: "Open and close a segment that has 100 peers", row: "Growth/of=Open", of: "n=100"},
		{title: "Wake one of 100,000 waiters", row: "Growth/of=WakeOne", of: "n=100000", rival: rival{side: "n=100", title: "one of 100", floor: true, own: true}},
		{title: "Wake all of 100,000 waiters", row: "Growth/of=WakeAll", of: "n=100000", rival: rival{side: "n=10000", title: "all of 10,000", floor: true, own: true}},
	}
}
