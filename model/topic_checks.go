package main

// The configurations of where a topic's messages go.
var (
	topicLaps     = check{name: "topic-laps", model: placeModel, settings: "MAIN=3 PRELUDE=2 CALLS=3 RECENT=2 VICTIMS=2 ROOMY", vast: true}
	topicRollback = check{name: "topic-failed-fills", model: placeModel, settings: "MAIN=1 PAGE=2 PRELUDE=1 CALLS=2 MIXED=1 FAILING=3", vast: true}
	topicPins     = check{name: "topic-pins", model: placeModel, settings: "SKIMMERS=1 PRELUDE=2", vast: true}
	topicSpare    = check{name: "topic-spare-pages", model: placeModel, settings: "PUBLISHERS=1 SKIMMERS=1 SPARE=2 PRELUDE=2 CALLS=3 MIXED=1 ROOMY"}
	topicCramped  = check{name: "topic-cramped", model: placeModel, settings: "MAIN=3 PRELUDE=1 CALLS=2 WAITERS=1 LARGE=1"}
	topicFillKill = check{name: "topic-cramped-kill", model: placeModel, settings: "PRELUDE=2 WAITERS=1 LARGE=1 FAILING=2 VICTIMS=2 BUFFERED"}
	topicPinStop  = check{name: "topic-cramped-stop", model: placeModel, settings: "PUBLISHERS=1 SKIMMERS=2 PINNED PRELUDE=2 WAITERS=1 LARGE=1 VICTIMS=2 FATE=STOPPED BUFFERED"}
	topicWanted   = check{name: "topic-spare-wanted", model: placeModel, settings: "READERS=1 MAIN=1 SPARE=3 PRELUDE=1 WAITERS=3 LARGE=1", vast: true}
	topicUnread   = check{name: "topic-cramped-unread", model: placeModel, settings: "READERS=1 CALLS=3 WAITERS=1 LARGE=2", vast: true}
)

// The configurations of its log, and of messages that give way.
var (
	topicRivals = check{name: "topic-log", model: evictModel, settings: "PUBLISHERS=2 READERS=1 PAGES=2 QUOTA=1 CALLS=2", vast: true}
	topicJoin   = check{name: "topic-join-leave", model: evictModel, settings: "READERS=1 HISTORY=2 JOINS=2 CALLS=4 CLOSES WAITS VICTIMS=3"}
	topicLapped = check{name: "topic-lapped", model: evictModel, settings: "SKIMMERS=1 PAGES=3 QUOTA=3 CALLS=5 FAILING=1 WAITS", vast: true}
	topicKinds  = check{name: "topic-both-kinds", model: evictModel, settings: "READERS=1 SKIMMERS=1 PAGES=1 HISTORY=1 CALLS=2 CLOSES VICTIMS=4 BUFFERED", vast: true}
)

// The configurations of waiting for its subscribers.
var (
	topicAlarms  = check{name: "topic-alarms", model: admitModel, settings: "BUDGET=2 LARGE=2 VICTIMS=7", vast: true}
	topicCancel  = check{name: "topic-cancel", model: admitModel, settings: "LARGE=2 PRELUDE=1 CANCELLED=3 FAILING=1 BUFFERED"}
	topicStale   = check{name: "topic-stale-envelopes", model: admitModel, settings: "TRIERS=1 EVICTS", vast: true}
	topicSeats   = check{name: "topic-two-subscribers", model: admitModel, settings: "PUBLISHERS=1 READERS=2 BUDGET=2 CALLS=2 CLOSES"}
	topicLarge   = check{name: "topic-large-among-small", model: admitModel, settings: "LARGE=2 PRELUDE=2 CALLS=4 TRIERS=1 SWIFT OVERTAKES=2"}
	topicFullLog = check{name: "topic-full-log", model: admitModel, settings: "BUDGET=9 QUOTA=1 KEPT=1 PRELUDE=2 CALLS=3 TRIERS=1 SWIFT OVERTAKES=1"}
)

func topicChecks() []check {
	return []check{
		topicLaps, topicRollback, topicPins, topicSpare, topicCramped, topicFillKill, topicPinStop, topicWanted, topicUnread,
		topicRivals, topicJoin, topicLapped, topicKinds,
		topicAlarms, topicCancel, topicStale, topicSeats, topicLarge, topicFullLog,

		topicLaps.plant("hold-after-tail", noOverwrite),
		topicLaps.plant("hold-ends-before-marks", noOverwrite),
		topicLaps.plant("pages-before-holds", noOverwrite),
		topicLaps.plant("limit-of-any-lap", noOverwrite),
		topicPins.plant("limit-before-tail", noOverwrite),
		topicRollback.plant("limit-past-hold", noOverwrite),
		topicRollback.plant("roll-back-any-tail", noOverwrite),
		topicPins.plant("cleared-after-pins", noOverwrite),
		topicSpare.plant("pin-reaches-spare", neverHeldUp),
		topicCramped.plant("hold-moves-silently", noLostWakeUp),
		topicUnread.plant("retract-silently", noLostWakeUp),
		topicFillKill.plant("no-try-after-asking", noLostWakeUp),
		topicFillKill.plant("no-fence-after-commit", noLostWakeUp),
		topicFillKill.plant("abandon-silently", noLostWakeUp),
		topicFillKill.plant("dead-holds-count", noLostWakeUp),
		topicFillKill.plant("mark-beyond-log", noLostWakeUp),
		topicPinStop.plant("no-fence-after-unpin", noLostWakeUp),
		topicPinStop.plant("ease-before-wake", noLostWakeUp),
		topicPinStop.plant("cramped-unchanged", noLostWakeUp),
		topicWanted.plant("want-ends-silently", noLostWakeUp),
		topicUnread.plant("no-alarm-when-cramped", noLostWakeUp),

		topicRivals.plant("publish-without-swap", oneOrder),
		topicRivals.plant("no-spare-cells", oneOrder),
		topicJoin.plant("joins-after-seats", nothingMissed),
		topicJoin.plant("joins-before-floor", nothingMissed),
		topicJoin.plant("joins-before-seat", nothingMissed),
		topicJoin.plant("no-floor-after-joining", nothingMissed),
		topicJoin.plant("seat-goes-before-pin", noOverwrite),
		topicKinds.plant("pin-without-fence", noOverwrite),
		topicLapped.plant("floor-before-copy", noOverwrite),
		topicLapped.plant("missed-forgets-losses", exactMissed),
		topicLapped.plant("newest-not-tried", noLostWakeUp),

		topicAlarms.plant("due-alarm-raised", noLostWakeUp),
		topicAlarms.plant("alarm-overwritten", noLostWakeUp),
		topicAlarms.plant("no-cursor-after-alarm", noLostWakeUp),
		topicAlarms.plant("wake-before-clearing", noLostWakeUp),
		topicCancel.plant("total-after-claims", noLostWakeUp),
		topicCancel.plant("total-before-hold-ends", noLostWakeUp),
		topicCancel.plant("cursor-without-fence", noLostWakeUp),
		topicCancel.plant("withdraw-silently", noLostWakeUp),
		topicCancel.plant("no-fence-after-withdrawing", noLostWakeUp),
		topicStale.plant("trust-old-envelopes", noLostWakeUp),
		topicSeats.plant("leave-silently", noLostWakeUp),
		topicSeats.plant("credit-ignores-unread", withinBudget),
		topicLarge.plant("no-room-kept", noStarving),
		topicLarge.plant("credit-ignores-wants", noStarving),
		topicFullLog.plant("kept-cells-for-any", noStarving),
	}
}
