package main

import (
	"fmt"
	"strings"
)

// property is the name of a CHECK in the model.
type property string

const (
	exclusion         property = "exclusion"
	ownerDied         property = "owner_died"
	soundLinks        property = "sound_links"
	noLostWakeUp      property = "no_lost_wake_up"
	noSwallowedWake   property = "no_swallowed_wake_up"
	lockIsServed      property = "lock_is_served"
	cancellationEnds  property = "cancellation_ends_wait"
	soundAccounts     property = "sound_accounts"
	fewOvertakes      property = "bounded_overtaking"
	noMissedBlock     property = "no_missed_block"
	wholeCommits      property = "whole_commits"
	noLateWrite       property = "no_late_write"
	noDanglingHandle  property = "no_dangling_handle"
	oneHolder         property = "one_holder"
	noFalseUser       property = "no_false_user"
	nothingLeaks      property = "nothing_leaks"
	noElderOnceSealed property = "no_elder_once_sealed"
	noOverwrite       property = "no_overwrite"
	neverHeldUp       property = "never_held_up"
	oneOrder          property = "one_order"
	nothingMissed     property = "nothing_missed"
	exactMissed       property = "exact_missed"
	noStarving        property = "no_starving"
	withinBudget      property = "within_budget"

	// everyRunEnds is Spin's own check for cycles. A thread that looped for ever would keep the judge from running.
	everyRunEnds property = "every_run_ends"
)

// model is one of the Promela programs.
type model int

const (
	queueModel model = iota
	gateModel
	lineModel
	busyModel
	txnModel
	storeModel
	sealModel
	placeModel
	evictModel
	admitModel
	models // how many there are
)

// file returns the model's main file, which explains its settings.
func (m model) file() string {
	return [models]string{
		queueModel: "queue.pml", gateModel: "gate.pml", lineModel: "line.pml", busyModel: "busy.pml",
		txnModel: "txn.pml", storeModel: "store.pml", sealModel: "seal.pml",
		placeModel: "place.pml", evictModel: "evict.pml", admitModel: "admit.pml",
	}[m]
}

// A check is one search.
type check struct {
	name     string
	model    model
	settings string
	breaks   property // what a planted bug must violate
	vast     bool     // it has too many states to look for cycles, so its judge must not depend on everyRunEnds
}

// The configurations of the queue. Each set of threads is a number, in which thread t has bit t.
var (
	plainStore   = check{name: "plain-store", settings: "WAITERS=1 WAKERS=1 TWICE=3 BUFFERED"}
	mixed        = check{name: "mixed-waiters", settings: "WAITERS=2 WAKERS=1 EXCLUSIVE=1 ASLEEP=1"}
	twoTokens    = check{name: "two-tokens", settings: "WAITERS=2 WAKERS=1 EXCLUSIVE=3 TWICE=4 ASLEEP=2"}
	twoWakers    = check{name: "two-wakers", settings: "WAITERS=2 WAKERS=2 EXCLUSIVE=3 ASLEEP=2 REARMED"}
	wakeAll      = check{name: "wake-all", settings: "WAITERS=2 WAKERS=1 EXCLUSIVE=2 WAKE_ALL BED=ON_BROADCAST ASLEEP=1"}
	wakeAllBeds  = check{name: "wake-all-two-beds", settings: "WAITERS=2 WAKERS=1 WAKE_ALL BED=ON_BROADCAST NO_WAITV=1 ASLEEP=2"}
	doorbell     = check{name: "doorbell", settings: "WAITERS=1 WAKERS=1 CANCELLED=0 BED=ON_BELL"}
	waitLocked   = check{name: "wait-locked", settings: "WAITERS=2 WAKERS=1 EXCLUSIVE=3 TWICE=4 LOCKED LIGHT BUFFERED CANCELLED=0"}
	cancel       = check{name: "cancel", settings: "WAITERS=2 WAKERS=1 EXCLUSIVE=3 CANCELLED=0 ASLEEP=2"}
	cancelFilter = check{name: "cancel-filtered", settings: "WAITERS=3 WAKERS=1 EXCLUSIVE=7 FILTERED=2 CANCELLED=0 ASLEEP=3"}
	cancelStop   = check{name: "cancel-beside-stop", settings: "WAITERS=1 WAKERS=1 EXCLUSIVE=1 CANCELLED=0 VICTIMS=2 FATE=STOPPED"}
	lightMark    = check{name: "mark-light-unlock", settings: "WAITERS=1 WAKERS=1 LOCKERS=1 LIGHT BUFFERED"}
	oldMark      = check{name: "old-mark", settings: "WAITERS=1 WAKERS=1 LOCKERS=1 OLD_MARK LIGHT BUFFERED"}
	tickets      = check{name: "tickets", settings: "LOCKERS=3 TICKETS"}
	ticketsLight = check{name: "tickets-light-unlock", settings: "LOCKERS=2 TWICE=3 TICKETS LIGHT BUFFERED"}
	ticketsStop  = check{name: "tickets-stop-cancel", settings: "LOCKERS=3 TICKETS HELD_FIRST CANCELLED=0 VICTIMS=1 FATE=STOPPED"}
	ticketsKill  = check{name: "tickets-kill", settings: "LOCKERS=2 TWICE=2 TICKETS WATCHERS=1 VICTIMS=1"}
	ticketsQueue = check{name: "tickets-and-queue", settings: "WAITERS=1 WAKERS=1 EXCLUSIVE=1 TICKETS WATCHERS=1 VICTIMS=2"}
	unlisted     = check{name: "unlisted-and-parked", settings: "LOCKERS=3 TICKETS HELD_FIRST PARKED=1 UNLISTED=2"}
	stalled      = check{name: "tickets-stalled", settings: "LOCKERS=2 TWICE=3 TICKETS STALLED"}
	onTurn       = check{name: "earlier-waiter", settings: "LOCKERS=2 TWICE=1 TICKETS EARLIER=1 CANCELLED=1"}
	oldStalled   = check{name: "earlier-stalled", settings: "LOCKERS=2 TWICE=3 TICKETS STALLED EARLIER=1"}
	oldParked    = check{name: "earlier-parked", settings: "LOCKERS=2 TWICE=3 TICKETS STALLED EARLIER=1 PARKED=1"}
	oldHolder    = check{name: "earlier-holder", settings: "LOCKERS=3 TICKETS HELD_FIRST EARLIER=4"}
	unindexed    = check{name: "unindexed", settings: "LOCKERS=2 TWICE=3 TICKETS STALLED EARLIER=2 UNINDEXED=2"}
	unindexedTry = check{name: "unindexed-barges", settings: "LOCKERS=3 TWICE=1 TICKETS HELD_FIRST EARLIER=2 UNINDEXED=2 TRIERS=2"}
	oldLight     = check{name: "earlier-light-unlock", settings: "LOCKERS=2 TWICE=2 TICKETS EARLIER=1 LIGHT BUFFERED"}
	hintLost     = check{name: "hint-never-given", settings: "LOCKERS=2 TICKETS WATCHERS=1 VICTIMS=1 LOST_HINT=NEVER_GIVEN"}
	hintTaken    = check{name: "hint-taken", settings: "LOCKERS=2 TICKETS WATCHERS=1 VICTIMS=1 LOST_HINT=TAKEN"}
	hintOfWaker  = check{name: "hint-of-waker-lost", settings: "WAITERS=1 WAKERS=1 WATCHERS=1 VICTIMS=2 LOST_HINT=NEVER_GIVEN"}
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
	closeQuitter = check{name: "close-cancelled-locker", settings: "LOCKERS=2 TICKETS CANCELLED=0 WATCHERS=1 VICTIMS=1 FATE=CLOSED"}
	closeQueue   = check{name: "close-tickets-and-queue", settings: "WAITERS=1 WAKERS=1 EXCLUSIVE=1 WATCH_EXITS TICKETS WATCHERS=1 VICTIMS=3 FATE=CLOSED"}
	closeOld     = check{name: "close-beside-earlier", settings: "LOCKERS=2 TICKETS STALLED EARLIER=2 UNINDEXED=2 WATCHERS=1 VICTIMS=3 FATE=CLOSED"}
	closeLocker  = check{name: "close-locker", settings: "LOCKERS=2 TWICE=3 TICKETS WATCHERS=1 VICTIMS=1 FATE=CLOSED"}
	closeBarger  = check{name: "close-beside-barger", settings: "LOCKERS=3 TICKETS HELD_FIRST TRIERS=2 WATCHERS=1 VICTIMS=6 FAULTS=2 FATE=CLOSED"}
	closeMixed   = check{name: "close-beside-unindexed", settings: "LOCKERS=3 TICKETS HELD_FIRST EARLIER=2 UNINDEXED=2 TRIERS=2 WATCHERS=1 VICTIMS=4 FATE=CLOSED"}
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

// The configurations of the line, and the one of the busy blocks.
var (
	lineAlone  = check{name: "line", model: lineModel, settings: "RIVALS=1 ALLOWANCE=7 CALLS=10 TRIERS=2 QUITTERS=2 EARLY=2"}
	lineRivals = check{name: "line-two-rivals", model: lineModel, settings: "RIVALS=2 ALLOWANCE=1 CALLS=3"}
	lineTry    = check{name: "line-try-quit", model: lineModel, settings: "RIVALS=2 ALLOWANCE=1 CALLS=3 TRIERS=2 QUITTERS=4"}
	lineEarly  = check{name: "line-behind-another", model: lineModel, settings: "RIVALS=2 ALLOWANCE=0 CALLS=2 EARLY=2 QUITTERS=2"}
	lineStop   = check{name: "line-stop", model: lineModel, settings: "RIVALS=2 ALLOWANCE=1 CALLS=3 VICTIMS=1 FATE=STOPPED"}
	busyBlocks = check{name: "busy-blocks", model: busyModel, settings: "BLOCKS=3 CHANGES=9"}
)

// handedBack has a waiter get an earlier ticket than was next when it listed itself.
var handedBack = check{name: "line-handed-back", model: lineModel, settings: "RIVALS=2 ALLOWANCE=0 CALLS=3 EARLY=6 QUITTERS=4"}

// The configurations of transactions, of the lives of objects, and of the sealing.
var (
	txnHeap   = check{name: "txn", model: txnModel, settings: "ROUNDS=2 OBSERVER"}
	txnCell   = check{name: "txn-free-cell", model: txnModel, settings: "ROUNDS=3 FREES_CELL VICTIMS=1"}
	txnTable  = check{name: "txn-free-table", model: txnModel, settings: "ROUNDS=2 IN_SHELF FREES_TABLE VICTIMS=1"}
	storeKill = check{name: "store-kill", model: storeModel, settings: "CALLS=2 TEMPORARY=2 VICTIMS=1"}
	storeTwo  = check{name: "store-kill-settler", model: storeModel, settings: "CALLS=1 HEIR_CALLS=0 TEMPORARY=1 VICTIMS=3 FAULTS=2 WHILE=IN_TURN"}
	storeFull = check{name: "store-full", model: storeModel, settings: "CALLS=3 TEMPORARY=2 FULL"}
	seal      = check{name: "seal", model: sealModel, settings: "SEALERS=1 ELDERS=2 NEWCOMERS=1"}
	sealTwo   = check{name: "seal-two-sealers", model: sealModel, settings: "SEALERS=2 ELDERS=2"}
)

func allChecks() []check {
	return append([]check{
		plainStore, mixed, twoTokens, twoWakers, wakeAll, wakeAllBeds, doorbell, waitLocked,
		cancel, cancelFilter, cancelStop, lightMark, oldMark,
		tickets, ticketsLight, ticketsStop, ticketsKill, ticketsQueue, stalled, unlisted,
		onTurn, oldStalled, oldParked, oldHolder, unindexed, unindexedTry, oldLight,
		lightMark.honest(), ticketsLight.honest(), oldLight.honest(),
		hintLost, hintTaken, hintOfWaker,
		kill, killQueueing, killHolders, killRetirer, twoRetirers, killRepairer,
		closeWaiter, closeHolder, closeWaker, closeEditor,
		closeLocker, closeBarger, closeMixed, closeOld, closeQuitter, closeQueue,
		rwMutex, rwSiblings, rwKill, semaphore, semSiblings, semKill, rwMutex.honest(), semaphore.honest(),
		lineAlone, lineRivals, lineTry, lineEarly, lineStop, busyBlocks, handedBack,
		txnHeap, txnCell, txnTable, storeKill, storeTwo, storeFull, seal, sealTwo,

		plainStore.plant("no-retest", noLostWakeUp),
		plainStore.plant("no-wake-fence", noLostWakeUp),
		plainStore.plant("no-arm-fence", noLostWakeUp),
		plainStore.plant("no-rewind", noLostWakeUp),
		plainStore.plant("rewind-not-read", noLostWakeUp),
		twoWakers.plant("rewind-read-last", noSwallowedWake),
		closeEditor.plant("ignore-odd-edits", noLostWakeUp),
		closeEditor.plant("edits-read-once", noLostWakeUp),
		wakeAllBeds.plant("broadcast-to-any-bed", noLostWakeUp),
		doorbell.plant("rings-read-late", noLostWakeUp),
		cancel.plant("no-pass-on", noSwallowedWake),
		cancel.plant("abandon-debt", noSwallowedWake),
		cancelFilter.plant("ignore-picked", noSwallowedWake),
		cancelStop.plant("stir-without-store", cancellationEnds),
		cancelStop.plant("rob-stopped", exclusion),
		lightMark.plant("no-mark", noLostWakeUp),
		oldMark.plant("mark-cleared-late", noLostWakeUp),
		lightMark.plant("no-mark-second-look", noLostWakeUp),
		ticketsLight.plant("no-ticket-second-look", lockIsServed),
		ticketsLight.plant("look-too-soon", lockIsServed),
		ticketsLight.honest().plant("no-membarrier", lockIsServed),
		unlisted.plant("listed-call-by-any", lockIsServed),
		unindexed.plant("listed-call-to-any", lockIsServed),
		unindexedTry.plant("holder-not-compared", lockIsServed),
		stalled.plant("key-after-request", lockIsServed),
		onTurn.plant("no-call-next", lockIsServed),
		oldStalled.plant("no-call-all", lockIsServed),
		oldParked.plant("earlier-key-differs", lockIsServed),
		hintLost.plant("no-patrol", lockIsServed),
		hintTaken.plant("no-patrol/taken", lockIsServed),
		hintOfWaker.plant("no-patrol/waker", noLostWakeUp),
		hintLost.plant("trust-for-ever", lockIsServed),
		hintTaken.plant("patrol-leaves-flagged", lockIsServed),
		ticketsStop.plant("no-skip", everyRunEnds),
		ticketsStop.plant("giving-up-takes-calls", lockIsServed),
		kill.plant("no-retest-after-death", noSwallowedWake),
		kill.plant("no-repair", soundLinks),
		killHolders.plant("drop-user-hold", ownerDied),
		closeWaiter.plant("close-debt", noSwallowedWake),
		closeHolder.plant("no-retesting", noLostWakeUp),
		closeHolder.plant("no-second-call", noLostWakeUp),
		closeLocker.plant("close-ignores-calling", lockIsServed),
		closeLocker.plant("close-trusts-gone-holder", lockIsServed),
		closeLocker.plant("close-trusts-free-lock", lockIsServed),
		closeMixed.plant("close-trusts-unindexed", lockIsServed),

		rwMutex.plant("no-gate-second-look", noLostWakeUp),
		semaphore.plant("no-gate-second-look/sem", noLostWakeUp),
		rwMutex.honest().plant("no-drain-membarrier", noLostWakeUp),
		rwMutex.honest().plant("no-look-after-membarrier", noLostWakeUp),
		rwMutex.plant("toll-read-once", exclusion),
		rwMutex.plant("no-toll-fence", exclusion),
		rwSiblings.plant("first-read-before-held", exclusion),
		rwSiblings.plant("first-given-early", noLostWakeUp),
		rwKill.plant("no-poke-after-death", noLostWakeUp),
		semaphore.plant("notice-after-light", noLostWakeUp),
		semaphore.plant("lease-read-once", exclusion),
		semaphore.plant("back-out-silently", noLostWakeUp),

		lineRivals.plant("skip-late", fewOvertakes),
		lineAlone.plant("try-ignores-hunger", fewOvertakes),
		lineTry.plant("quitter-clears-hunger", fewOvertakes),
		lineAlone.plant("endless-burst", fewOvertakes),
		lineRivals.plant("one-overtake-more", fewOvertakes),
		lineStop.plant("never-absent", lockIsServed),

		busyBlocks.plant("link-cleared", noMissedBlock),
		busyBlocks.plant("front-before-link", noMissedBlock),

		txnHeap.plant("no-stamps", noLateWrite),
		txnTable.plant("no-prepare", noLateWrite),
		txnHeap.plant("help-unchecked", noLateWrite),
		txnTable.plant("heir-skips-finish", wholeCommits),

		storeFull.plant("no-interrupt", noDanglingHandle),
		storeFull.plant("publish-unseen", oneHolder),
		storeKill.plant("no-purge", noFalseUser),
		storeKill.plant("no-since", noFalseUser),
		storeKill.plant("void-any-owner", noDanglingHandle),
		storeKill.plant("no-review", nothingLeaks),

		sealTwo.plant("bar-taken-back", noElderOnceSealed),
		sealTwo.plant("no-last-look", noElderOnceSealed),
		sealTwo.plant("bar-once", noElderOnceSealed),
		seal.plant("new-card-unbarred", noElderOnceSealed),
	}, topicChecks()...)
}

// honest returns c with a membarrier that misses no CPU, and without the second look that could hide a lost wake-up.
func (c check) honest() check {
	return check{name: c.name + "/honest", model: c.model, settings: c.settings + " HONEST"}
}

// plant returns c with one bug, which must violate breaks. The bug "no-rewind" is BUG_NO_REWIND in the model.
// What follows a slash only tells apart the configurations in which one bug is planted.
func (c check) plant(bug string, breaks property) check {
	macro, _, _ := strings.Cut(bug, "/")
	macro = "BUG_" + strings.ToUpper(strings.ReplaceAll(macro, "-", "_"))
	return check{name: "bug/" + bug, model: c.model, settings: c.settings + " " + macro, breaks: breaks}
}

// seeksCycles says whether to check everyRunEnds, which makes a search take four times as long.
func (c check) seeksCycles() bool { return c.breaks == "" && !c.vast || c.breaks == everyRunEnds }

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
