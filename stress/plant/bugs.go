package main

import "github.com/waitq/waitq/internal/testproc/host"

// A bug is one change to the library, and the check that must notice it.
type bug struct {
	name      string
	file      string
	old, new  string // old must occur exactly once
	check     check
	complaint string       // a regexp that the failed check's output must match
	cpus      int          // how many it needs to show itself
	needs     func() error // if not nil, says what else the host lacks
}

var bugs = []bug{
	{
		name: "no-retest-after-queueing", file: "waitqueue_linux.go",
		old:   "\tfor {\n\t\tif ended == nil {\n",
		new:   "\tif ended == nil && !c.locked {\n\t\tschedule(b, &first.lock.pace, spin, first.lock.Head, waiters...)\n\t}\n\tfor {\n\t\tif ended == nil {\n",
		check: stress("plain-store"), complaint: lostWakeUp, cpus: 2,
	},
	{
		name: "no-fence", file: "wake_nr.go",
		old: "\tasm.Fence() // K2\n", new: "",
		check: stress("plain-store"), complaint: lostWakeUp, cpus: 2,
	},
	{
		name: "no-passing-on", file: "waitqueue_linux.go",
		old: "owed = last.Owed()", new: "owed = 0",
		check: sweep("pass-on", "wake/passed-on"), complaint: `victim spared: stall(?s:.*)exclusive, asleep`,
	},
	{
		name: "no-retest-after-death", file: "internal/watch/retire.go",
		old: "how == exitByDeath || left.owed", new: "left.owed",
		check: sweep("wake-one", "lock/held"), complaint: `victim killed at lock/held #1.*: stall(?s:.*)exclusive, asleep`,
	},
	{
		name: "no-retest-after-fast-death", file: "internal/watch/retire.go",
		old: "how == exitByDeath || left.owed", new: "left.owed",
		check: stress("lock", fast), complaint: `stall: (?s:.*), (asleep|parked)`,
	},
	{
		name: "dead-claims-kept", file: "internal/keyring/reap.go",
		old: "for range most {", new: "for range 0 * most {",
		check: stress("town", fast), complaint: `growth: objects `,
	},
	{
		name: "no-repair", file: "internal/waitlist/hold.go",
		old: "l.rebuild()", new: "l.endEdit()",
		check: sweep("wait", "link/joined"), complaint: `victim killed at link/joined #1(?s:.*)(belong to it|is wrong)`,
	},
	{
		name: "no-owner-died", file: "internal/waitlist/hold.go",
		old: "h.Died.Store(layout.Yes)", new: "",
		check: sweep("lock-holder", "takeover/flagged"), complaint: `victim killed at (?s:.*)OwnerDied does not say so`,
	},
	{
		name: "wake-waits-for-stopped-peer", file: "wake_nr.go",
		old: "q.lock.lockBriefly(wakePatience)", new: "q.lock.lockBriefly(Forever)",
		check: sweep("wake-one", "lock/held"), complaint: `victim stopped at lock/held #1: stall(?s:.*)waits for the lock`,
	},
	{
		name: "live-holder-robbed", file: "internal/waitlist/hold.go",
		old:   "case l.Mem.Header.Alive(last.Peer()):",
		new:   "case l.Mem.Header.Alive(last.Peer()) && (last&layout.UserHold == 0 || l.Head.Hungry.Load() == layout.No):",
		check: stress("lock"), complaint: `exclusion: peer|does not hold the lock`,
	},
	noSecondLook("mutex"), noSecondLook("rwmutex"), noSecondLook("semaphore"),
	{
		name: "private-robust-list", file: "internal/liveness/hint.go",
		old: "unix.MAP_SHARED|", new: "unix.MAP_PRIVATE|",
		check: stress("mutex", "-kill"), complaint: lostHint, cpus: 2, needs: host.CanRelease,
	},
	{
		name: "no-patrol", file: "internal/watch/patrol.go",
		old: "!backstop.On(backstop.Patrol)", new: "!backstop.On(backstop.Patrol) || true",
		check: stress("bystanders", "-kill", "-stop"), complaint: `stall: (?s:.*)dead, and not retired`, needs: canFreeze,
	},
	{
		name: "late-waiter-skipped", file: "internal/roll/late.go",
		old: "case late >= grace:", new: "case late >= 0:",
		check: stress("overtake-mutex"), complaint: overtaken(""),
	},
	{
		name: "long-holds-burst", file: "internal/burst/burst.go",
		old: "Long = 500 * time.Microsecond", new: "Long = time.Hour",
		check: stress("overtake-mutex"), complaint: overtaken(""),
	},
	{
		name: "try-lock-barges", file: "lock.go",
		old: "!q.lock.tryBriefly(q.userHold)", new: "!q.lock.Take(q.userHold)",
		check: stress("overtake-lock"), complaint: overtaken("TryLock"),
	},
	{
		name: "lease-passes-the-line", file: "internal/burst/burst.go",
		old: "b.head.Hungry.Load() != layout.No", new: "false",
		check: stress("overtake-semaphore"), complaint: overtaken("(Try)?Acquire"),
	},
	{
		name: "ring-given-back-under-writer", file: "shmnet/half.go",
		old: " || tip&shape.Copying != 0", new: "",
		check: sweep("net-close-under-writer", "flow/grown"), complaint: `a ring was given back under its writer`,
	},
	{
		name: "no-wake-for-room", file: "shmnet/reader.go",
		old: "r.writers.Wake()", new: "",
		check: stress("net"), complaint: `stall: (?s:.*)\(\*writer\)\.awaitRoom`,
	},
	{
		name: "topic-pins-ignored", file: "topic/place.go",
		old: "{&t.box.Claims, &t.box.Pins}", new: "{&t.box.Claims}",
		check: stress("topic"), complaint: `changed under its handler|is torn`,
	},
	{
		name: "topic-joiner-overlooked", file: "topic/evict.go",
		old: "v.box.Joins.Load() == v.joins", new: "true",
		check: sweep("topic-evict", "topic/surveyed"), complaint: `victim stopped at topic/surveyed #1(?s:.*)out of its publisher's order`,
	},
	{
		name: "topic-dead-hold-kept", file: "topic/holds.go",
		old: " && t.obj.Alive(tenant.Peer())", new: "",
		check: sweep("topic-ease", "topic/filled"), complaint: `victim killed at topic/filled #1: stall`,
	},
}

// noSecondLook also takes membarrier out, so that the bug shows on a kernel whose membarrier misses no CPU.
func noSecondLook(lock string) bug {
	return bug{
		name: "no-second-look-" + lock, file: "internal/fence/fence.go",
		old: "\tmembarrier(globalExpedited)\n\treturn backstop.On(backstop.SecondLook)\n", new: "\treturn false\n",
		check: stress("light-" + lock), complaint: `stall: (?s:.*)peer \d+ waits .*, asleep`, cpus: 2,
	}
}

func overtaken(rivals string) string { return `starvation: .* later calls of ` + rivals }

func canFreeze() error {
	f, err := host.NewFreezer()
	if err != nil {
		return err
	}
	return f.Close()
}

// lostHint is a peer that has died with no sign of it in the segment.
const lostHint = `dead, and no hint was given`

// lostWakeUp is a stall whose waiter sleeps, and was never chosen.
const lostWakeUp = `stall: (?s:.*)waits in queue \d+ at place \d+, asleep`
