package main

import (
	"fmt"
	"strings"
)

// property is the name of a CHECK in the model.
type property string

const (
	exclusion        property = "exclusion"
	ownerDied        property = "owner_died"
	soundLinks       property = "sound_links"
	noLostWakeUp     property = "no_lost_wake_up"
	noSwallowedWake  property = "no_swallowed_wake_up"
	lockIsServed     property = "lock_is_served"
	cancellationEnds property = "cancellation_ends_wait"
	soundAccounts    property = "sound_accounts"

	// everyRunEnds is Spin's own check for cycles. A thread that looped for ever would keep the judge from running.
	everyRunEnds property = "every_run_ends"
)

// model is one of the Promela programs.
type model int

const (
	queueModel model = iota
	gateModel
)

// file returns the model's main file, which explains its settings.
func (m model) file() string { return [...]string{queueModel: "queue.pml", gateModel: "gate.pml"}[m] }

// A check is one search.
type check struct {
	name     string
	model    model
	settings string
	breaks   property // what a planted bug must violate
}

// The configurations of the queue. Each set of threads is a number, in which thread t has bit t.
var (
	plainStore   = check{name: "plain-store", settings: "WAITERS=1 WAKERS=1 TWICE=3 BUFFERED"}
	mixed        = check{name: "mixed-waiters", settings: "WAITERS=2 WAKERS=1 EXCLUSIVE=1 ASLEEP=1"}
	twoTokens    = check{name: "two-tokens", settings: "WAITERS=2 WAKERS=1 EXCLUSIVE=3 TWICE=4 ASLEEP=2"}
	twoWakers    = check{name: "two-wakers", settings: "WAITERS=2 WAKERS=2 EXCLUSIVE=3 ASLEEP=2 REARMED"}
	wakeAll      = check{name: "wake-all", settings: "WAITERS=2 WAKERS=1 EXCLUSIVE=2 WAKE_ALL BED=ON_BROADCAST ASLEEP=1"}
	wakeAllNap   = check{name: "wake-all-nap", settings: "WAITERS=2 WAKERS=1 WAKE_ALL BED=ON_BROADCAST NAPPERS=1 ASLEEP=2"}
	doorbell     = check{name: "doorbell", settings: "WAITERS=1 WAKERS=1 CANCELLED=0 BED=ON_BELL"}
	waitLocked   = check{name: "wait-locked", settings: "WAITERS=2 WAKERS=1 EXCLUSIVE=3 TWICE=4 LOCKED LIGHT BUFFERED CANCELLED=0"}
	cancel       = check{name: "cancel", settings: "WAITERS=2 WAKERS=1 EXCLUSIVE=3 CANCELLED=0 ASLEEP=2"}
	cancelFilter = check{name: "cancel-filtered", settings: "WAITERS=3 WAKERS=1 EXCLUSIVE=7 FILTERED=2 CANCELLED=0 ASLEEP=3"}
	cancelStop   = check{name: "cancel-beside-stop", settings: "WAITERS=1 WAKERS=1 EXCLUSIVE=1 CANCELLED=0 VICTIMS=2 FATE=STOPPED"}
	lightMark    = check{name: "mark-light-unlock", settings: "WAITERS=1 WAKERS=1 LOCKERS=1 LIGHT BUFFERED"}
	tickets      = check{name: "tickets", settings: "LOCKERS=3 TICKETS"}
	ticketsLight = check{name: "tickets-light-unlock", settings: "LOCKERS=2 TWICE=3 TICKETS LIGHT BUFFERED"}
	ticketsStop  = check{name: "tickets-stop-cancel", settings: "LOCKERS=3 TICKETS HELD_FIRST CANCELLED=0 VICTIMS=1 FATE=STOPPED"}
	ticketsKill  = check{name: "tickets-kill", settings: "LOCKERS=2 TWICE=2 TICKETS WATCHERS=1 VICTIMS=1"}
	ticketsQueue = check{name: "tickets-and-queue", settings: "WAITERS=1 WAKERS=1 EXCLUSIVE=1 TICKETS WATCHERS=1 VICTIMS=2"}
	kill         = check{name: "kill", settings: "WAITERS=2 WAKERS=1 EXCLUSIVE=3 WATCHERS=1 VICTIMS=7 ASLEEP=2"}
	killQueueing = check{name: "kill-while-queueing", settings: "WAITERS=2 WAKERS=1 EXCLUSIVE=3 WATCHERS=1 VICTIMS=2 ASLEEP=1"}
	killHolders  = check{name: "kill-two-holders", settings: "LOCKERS=3 WATCHERS=1 VICTIMS=7 FAULTS=2"}
	killRetirer  = check{name: "kill-retirer", settings: "WAITERS=1 WAKERS=1 WATCHERS=2 VICTIMS=6 FAULTS=2 ASLEEP=1"}
	twoRetirers  = check{name: "kill-two-retirers", settings: "WAITERS=2 WAKERS=1 EXCLUSIVE=3 WATCHERS=2 VICTIMS=1 WHILE=EDITING ASLEEP=2"}
	killRepairer = check{name: "kill-repairer", settings: "WAITERS=2 WAKERS=1 EXCLUSIVE=3 WATCHERS=1 VICTIMS=5 FAULTS=2 ASLEEP=2"}
	closeWaiter  = check{name: "close-waiter", settings: "WAITERS=2 WAKERS=1 EXCLUSIVE=3 CANCELLED=0 WATCHERS=1 VICTIMS=1 FATE=CLOSED ASLEEP=2"}
	closeHolder  = check{name: "close-holder", settings: "WAITERS=1 WAKERS=1 LOCKERS=1 WATCHERS=1 VICTIMS=4 FATE=CLOSED ASLEEP=1"}
	closeWaker   = check{name: "close-waker", settings: "WAITERS=1 WAKERS=1 WATCH_EXITS BED=ON_BELL WATCHERS=1 VICTIMS=2 FATE=CLOSED"}
	closeEditor  = check{name: "close-editor", settings: "WAITERS=2 WAKERS=1 LOCKERS=1 FILTERED=2 WATCHERS=1 VICTIMS=2 FATE=CLOSED WHILE=EDITING ASLEEP=1 LATE=8"}
)

// The configurations of the gate.
var (
	rwMutex     = check{name: "rwmutex", model: gateModel, settings: "READERS=2 WRITERS=1 TWICE=5"}
	rwSiblings  = check{name: "rwmutex-siblings", model: gateModel, settings: "READERS=2 WRITERS=1 SIBLINGS TWICE=1"}
	rwKill      = check{name: "rwmutex-kill", model: gateModel, settings: "READERS=1 WRITERS=2 TWICE=1 VICTIMS=7"}
	semaphore   = check{name: "semaphore", model: gateModel, settings: "TAKERS=2 PERMITS=1 TWICE=3"}
	semSiblings = check{name: "semaphore-siblings", model: gateModel, settings: "TAKERS=3 PERMITS=2 GREEDY=4 SIBLINGS LEASED LIGHT"}
	semKill     = check{name: "semaphore-kill", model: gateModel, settings: "TAKERS=2 PERMITS=2 GREEDY=2 TWICE=3 VICTIMS=3"}
)

func allChecks() []check {
	return []check{
		plainStore, mixed, twoTokens, twoWakers, wakeAll, wakeAllNap, doorbell, waitLocked,
		cancel, cancelFilter, cancelStop, lightMark,
		tickets, ticketsLight, ticketsStop, ticketsKill, ticketsQueue,
		kill, killQueueing, killHolders, killRetirer, twoRetirers, killRepairer,
		closeWaiter, closeHolder, closeWaker, closeEditor,
		rwMutex, rwSiblings, rwKill, semaphore, semSiblings, semKill,

		plainStore.plant("no-retest", noLostWakeUp),
		plainStore.plant("no-wake-fence", noLostWakeUp),
		plainStore.plant("no-arm-fence", noLostWakeUp),
		plainStore.plant("no-rewind", noLostWakeUp),
		plainStore.plant("rewind-not-read", noLostWakeUp),
		twoWakers.plant("rewind-read-last", noSwallowedWake),
		closeEditor.plant("ignore-odd-edits", noLostWakeUp),
		closeEditor.plant("edits-read-once", noLostWakeUp),
		wakeAllNap.plant("broadcast-to-nappers", noLostWakeUp),
		doorbell.plant("rings-read-late", noLostWakeUp),
		cancel.plant("no-pass-on", noSwallowedWake),
		cancel.plant("abandon-debt", noSwallowedWake),
		cancelFilter.plant("ignore-picked", noSwallowedWake),
		cancelStop.plant("stir-without-store", cancellationEnds),
		cancelStop.plant("rob-stopped", exclusion),
		lightMark.plant("no-mark", noLostWakeUp),
		ticketsLight.plant("no-membarrier", lockIsServed),
		ticketsStop.plant("no-skip", everyRunEnds),
		ticketsStop.plant("giving-up-takes-calls", lockIsServed),
		kill.plant("no-retest-after-death", noSwallowedWake),
		kill.plant("no-repair", soundLinks),
		killHolders.plant("drop-user-hold", ownerDied),
		closeWaiter.plant("close-debt", noSwallowedWake),
		closeHolder.plant("no-retesting", noLostWakeUp),
		closeHolder.plant("no-second-call", noLostWakeUp),

		rwMutex.plant("no-drain-membarrier", noLostWakeUp),
		rwMutex.plant("no-look-after-membarrier", noLostWakeUp),
		rwMutex.plant("toll-read-once", exclusion),
		rwMutex.plant("no-toll-fence", exclusion),
		rwSiblings.plant("first-read-before-held", exclusion),
		rwSiblings.plant("first-given-early", noLostWakeUp),
		rwKill.plant("no-poke-after-death", noLostWakeUp),
		semaphore.plant("notice-after-light", noLostWakeUp),
		semaphore.plant("lease-read-once", exclusion),
		semaphore.plant("back-out-silently", noLostWakeUp),
	}
}

// plant returns c with one bug, which must violate breaks. The bug "no-rewind" is BUG_NO_REWIND in the model.
func (c check) plant(bug string, breaks property) check {
	macro := "BUG_" + strings.ToUpper(strings.ReplaceAll(bug, "-", "_"))
	return check{name: "bug/" + bug, model: c.model, settings: c.settings + " " + macro, breaks: breaks}
}

// judge says whether o is what c should find.
func (c check) judge(o outcome) (verdict string, ok bool) {
	switch {
	case o.err != nil:
		return o.err.Error(), false
	case c.breaks == "" && o.violated == "":
		return "holds in every state", true
	case c.breaks == "":
		return fmt.Sprintf("violates %s", o.violated), false
	case o.violated == "":
		return "the bug was not caught", false
	case o.violated != c.breaks:
		return fmt.Sprintf("violates %s, but should violate %s", o.violated, c.breaks), false
	}
	return fmt.Sprintf("caught by %s", o.violated), true
}
