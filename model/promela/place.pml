/*
 * Where a topic's message goes (topic/place.go, holds.go and publish.go): Tail, Limit, laps, holds, the pages' marks and Cramped.
 * Every claim is admitted. The log is one counter, and an eviction and an alarm take one step each: evict.pml and admit.pml have those.
 *
 * Threads are numbered from 0 in the order publishers, Lossy subscribers, the ordinary one. A message has one word or two.
 * The judge sees up to two waiters, three threads with holds, and four pages.
 *
 * These settings are on if they are defined:
 *
 *   PINNED    each Lossy subscriber's handler has a message of the prelude at the start
 *   ROOMY     the holds cannot fill the arena, so nobody may be refused
 *   BUFFERED  stores by Put are buffered
 *
 * machine.pml has the settings for faults. Each BUG_ name plants one bug.
 */

#ifndef PUBLISHERS
#define PUBLISHERS 2
#endif
#ifndef SKIMMERS
#define SKIMMERS 0 /* Lossy subscribers, each of which tries for one message */
#endif
#ifndef READERS
#define READERS 0 /* ordinary ones: none or one */
#endif
#ifndef MAIN
#define MAIN 2 /* pages */
#endif
#ifndef SPARE
#define SPARE 0
#endif
#ifndef PAGE
#define PAGE 1 /* words */
#endif
#ifndef PRELUDE
#define PRELUDE 0 /* how many one-word messages the first lap has at the start */
#endif
#ifndef CALLS
#define CALLS 1 /* by the first publisher */
#endif
#ifndef RIVAL_CALLS
#define RIVAL_CALLS 1 /* by each other */
#endif
#ifndef LARGE
#define LARGE 0 /* the set of publishers whose messages have two words */
#endif
#ifndef MIXED
#define MIXED 0 /* those whose messages have either size */
#endif
#ifndef FAILING
#define FAILING 0 /* those whose fills may fail */
#endif
#ifndef WAITERS
#define WAITERS 0 /* those that wait for room; the rest call TryPublish */
#endif
#ifndef RECENT
#define RECENT 0 /* a page is old once so many messages have followed its last */
#endif

#define HOLDERS (PUBLISHERS + SKIMMERS)
#define THREADS (HOLDERS + READERS)
#define PAGES (MAIN + SPARE)
#define SPARE_AT (MAIN * PAGE)
#define ARENA (PAGES * PAGE)

/* shape.Spot, in an arena of up to seven words */
#define OFFSET(spot) ((spot) & 7)
#define LAP(spot) ((spot) & ~7)
#define NEXT_LAP(spot) (LAP(spot) + 8)
#define WORDS(spot, size) ((BIT(size) - 1) << OFFSET(spot)) /* as a set */

/* shape.Hold */
#define AT(t) (2 * (t))
#define SIZE(t) (2 * (t) + 1)
byte word[2 * HOLDERS];

byte tail, limit, next = 1, cleared = 1;
byte mark[PAGES]; /* Page.Until */
byte cursor = 1, alarm_at;
bool begun; /* the prelude has been written */

bool cramped;   /* Cramped is odd */
byte unchanged; /* in place of its count: the set of threads that have loaded its present value */

byte large;             /* the set of publishers whose present message has two words */
byte wanting;           /* those whose Want is not zero, if there are spare pages */
byte ahead[PUBLISHERS]; /* in place of Since: those that were wanting first */

/* Only the checks read these. */
byte message_in[ARENA]; /* the number of the message that a word belongs to, or zero */
byte using[HOLDERS];    /* the set of words that a thread's fill or handler has */
hidden byte no_overwrite, never_held_up; /* see CHECK */

#include "topic.pml"

#define WAITS IN(WAITERS, me)
#define WANTS_SPARE(t) (t < PUBLISHERS && IN(wanting & large & ~gone, t) && word[SIZE(t % PUBLISHERS)] == 0 -> BIT(t) : 0)
#define WANTED_BEFORE(t) (((WANTS_SPARE(0) | WANTS_SPARE(1)) & (IN(WAITERS, t) -> ahead[t] : ~BIT(t))) != 0)
#define PASSED (READERS -> cursor : next)

/* The words from at on are now this thread's to write. */
inline take_words() {
	d_step {
		using[me] = WORDS(at, cost);
		for (i : 0 .. HOLDERS - 1) { CHECK(no_overwrite, i == me || (using[i] & using[me]) == 0) };
		for (i : OFFSET(at) .. OFFSET(at) + cost - 1) { CHECK(no_overwrite, message_in[i] < cleared); message_in[i] = 0 };
		skip
	}
}

#define MAKE_EVEN cramped = cramped && !IN(unchanged, me); unchanged = (IN(unchanged, me) -> 0 : unchanged)

inline ease_cramp() {
#if WAITERS
	if
	:: d_step { cramped -> ADD(unchanged) };
#ifdef BUG_EASE_BEFORE_WAKE
		WRITE(MAKE_EVEN); wake()
#else
		WRITE(roused = queued); WRITE(MAKE_EVEN)
#endif
	:: !cramped
	fi
#else
	skip
#endif
}

inline propose() { put(AT(me), at); atomic { put(SIZE(me), cost); moved = WAITERS && posted; posted = true; killpoint() } }

#ifdef BUG_LIMIT_OF_ANY_LAP
#define SAME_LAP true
#else
#define SAME_LAP (LAP(seen) == LAP(stop))
#endif

/* Topic.stake, between start and stop. It sets ok. */
inline stake() {
	do
	::	d_step { seen = tail; at = MAX(seen, start) };
		if
		:: d_step { !SAME_LAP || OFFSET(at) + cost > OFFSET(stop) -> seen = 0; at = 0 }; break
		:: SAME_LAP && OFFSET(at) + cost <= OFFSET(stop)
		fi;
#ifndef BUG_HOLD_AFTER_TAIL
		propose();
#endif
		if
		:: atomic { tail == seen -> fence(); tail = at + cost; take_words(); seen = 0; start = 0; ok = true; killpoint() };
#ifdef BUG_HOLD_AFTER_TAIL
			propose();
#endif
#if WAITERS && !defined(BUG_HOLD_MOVES_SILENTLY)
			if
			:: d_step { moved -> moved = false }; ease_cramp()
			:: !moved
			fi;
#endif
			break
		:: d_step { tail != seen -> fence(); seen = 0; at = 0; moved = false }
		fi
	od
}

/* The table searches. The first five matter only if some page is not old. */
#define FIRST_SEARCH (RECENT -> 0 : 5)
#define SEARCHES 10
#define LEAST_AGE (search < 3 -> RECENT : (search < 5 -> RECENT / 2 : 0))
#define IS_BRIEF (search == 1 || search == 4 || search == 6)
#define IS_SPARE (search == 2 || search == 7 || search == 8)
#define IS_NEXT_LAP (IS_BRIEF || search >= 8)

#define SEARCH_LAP (IS_NEXT_LAP -> NEXT_LAP(old_tail) : LAP(old_tail))
#define SEARCH_END (IS_SPARE -> ARENA : SPARE_AT)
#define KNOWN (!IS_NEXT_LAP && LAP(old_limit) == LAP(old_tail) -> OFFSET(old_limit) : 0)
#define FROM MAX(start, KNOWN)
#define TO (start + cost)

#ifdef BUG_DEAD_HOLDS_COUNT
#define HELD(t) word[SIZE(t)]
#else
#define HELD(t) (IN(gone, t) -> 0 : word[SIZE(t)])
#endif

/* Topic.around. It sets beyond, and lowers stop to the next hold. */
inline around() {
	do
	:: d_step { k < HOLDERS && k == me -> k++ }
	:: d_step { k < HOLDERS && k != me && seen == 0 -> seen = HELD(k); k = k + (seen == 0) }
	:: d_step {
		seen != 0 ->
		j = OFFSET(word[AT(k)]);
		if
		:: j + seen > FROM && (k >= PUBLISHERS || LAP(word[AT(k)]) != SEARCH_LAP) ->
#ifndef BUG_LIMIT_PAST_HOLD
			stop = (j < TO -> stop : MIN(stop, j));
#endif
			beyond = (j < TO -> MAX(beyond, j + seen) : beyond)
		:: else
		fi;
		seen = 0; k++
	   }
	:: d_step { k == HOLDERS -> k = 0 }; break
	od
}

/* survey.readSeats. old_next is zero unless the survey is fresh. */
#define READ_SEATS old_next = next; passed = PASSED; laggard = passed < next

/* survey.pages. It sets beyond or until. */
inline pages() {
	k = (TO - 1) / PAGE + 1;
	do
	:: d_step { beyond == 0 && k > FROM / PAGE -> seen = mark[k - 1]; ok = seen > next; old_next = (seen > old_next -> 0 : old_next) };
#ifndef BUG_MARK_BEYOND_LOG
		if
		:: d_step { ok -> seen = MIN(seen, next) }
		:: !ok
		fi;
#endif
		d_step {
			ok = seen > old_cleared && seen + LEAST_AGE > next && LEAST_AGE > 0;
			if
			:: seen > old_cleared && !ok && seen > passed && old_next == 0 -> READ_SEATS
			:: else
			fi;
			if
			:: ok || seen > old_cleared && seen > passed -> beyond = k * PAGE
			:: else -> until = MAX(until, seen)
			fi;
			ok = false; seen = 0; k--
		}
	:: d_step { beyond != 0 || k <= FROM / PAGE -> k = 0 }; break
	od
}

/* survey.gap. It leaves stop at zero if there is none. */
inline gap() {
	start = MAX((IS_SPARE -> SPARE_AT : 0), (IS_NEXT_LAP -> 0 : OFFSET(old_tail)));
	do
	:: d_step { TO > SEARCH_END -> start = 0 }; break
	:: d_step { TO <= SEARCH_END && TO <= KNOWN -> stop = KNOWN }; break
	:: d_step { TO <= SEARCH_END && TO > KNOWN -> stop = ((TO - 1) / PAGE + 1) * PAGE };
#ifdef BUG_PAGES_BEFORE_HOLDS
		pages(); around();
#else
		around();
#ifdef BUG_CLEARED_AFTER_PINS
		old_cleared = cleared;
#endif
		pages();
#endif
		if
		:: beyond == 0 -> break
		:: d_step { beyond != 0 -> start = beyond; beyond = 0; stop = 0; until = 0 }
		fi
	od
}

#define SKIPPED (IS_BRIEF && laps >= 2 || IS_SPARE && !SPARE)
#define LIMIT_MOVED (limit != old_limit)

/* survey.place. It sets ok if it has claimed room, and refused if the verdict is cramped. */
inline find_place() {
	old_limit = limit; old_tail = tail;
	d_step { old_cleared = cleared; search = FIRST_SEARCH };
	do
	:: d_step { search < SEARCHES && SKIPPED -> search++ }
#if SPARE && WAITERS
	:: d_step { IS_SPARE && !looked -> looked = true; ok = cost == 1 && WANTED_BEFORE(me) }; /* survey.spareIsWanted */
		d_step {
			if
			:: ok && old_next == 0 -> READ_SEATS
			:: else
			fi;
			looked = !ok || passed >= old_next; search = search + !looked; ok = false
		}
#endif
	:: d_step { search < SEARCHES && !SKIPPED && (looked || !IS_SPARE || !WAITERS) -> looked = false };
		gap();
		if
		:: LIMIT_MOVED -> break
		:: d_step { !LIMIT_MOVED && stop == 0 -> search++ }
		:: d_step { !LIMIT_MOVED && stop != 0 && IS_NEXT_LAP -> start = 0; stop = 0; until = 0; laps = MIN(laps + 1, 2) };
			WRITE(tail = (LAP(tail) == LAP(old_tail) -> NEXT_LAP(tail) : tail));
			break
		:: !LIMIT_MOVED && stop != 0 && !IS_NEXT_LAP && until > old_cleared -> WRITE(cleared = MAX(cleared, until)); break
		:: d_step {
			!LIMIT_MOVED && stop != 0 && !IS_NEXT_LAP && until <= old_cleared ->
			start = start + LAP(old_tail); stop = stop + LAP(old_tail);
			old_tail = 0; old_cleared = 0; search = 0; until = 0; passed = 0; old_next = 0; laggard = false; laps = 0
		   };
#ifdef BUG_LIMIT_BEFORE_TAIL
			limit = (limit == old_limit -> stop : limit);
#endif
			stake();
			WRITE(limit = (ok && limit == old_limit -> stop : limit));
			break
		fi
	:: d_step { search == SEARCHES -> refused = true };
#if READERS
		if
		:: d_step { /* survey.nextToClear */
			laggard && WAITS ->
			until = next;
			for (i : 0 .. PAGES - 1) { until = (mark[i] > passed -> MIN(until, mark[i]) : until) };
			skip
		   };
#ifndef BUG_NO_ALARM_WHEN_CRAMPED
			WRITE(alarm_at = (alarm_at != 0 -> MIN(alarm_at, until) : until); refused = cursor < until)
#endif
		:: !laggard || !WAITS
		fi;
#endif
		break
	od;
	atomic { old_limit = 0; old_tail = 0; old_cleared = 0; search = 0; start = 0; stop = 0; until = 0; passed = 0; old_next = 0; laggard = false }
}

/* Topic.try */
inline try() {
	do
	:: atomic { !ok && !refused -> stop = limit; start = LAP(stop) };
		stake();
		atomic { start = 0; stop = 0 };
		if
		:: !ok -> find_place()
		:: else
		fi
	:: d_step { ok || refused -> laps = 0 }; break
	od;
#ifdef ROOMY
	CHECK(never_held_up, ok);
#endif
	if /* Topic.retract */
	:: refused && posted ->
		WRITE(word[SIZE(me)] = 0; posted = false);
#ifndef BUG_RETRACT_SILENTLY
		wake()
#endif
	:: else
	fi
}

/* A wake that a stopped thread owes is excused only until another hold ends. */
inline drop_hold() { atomic { put(SIZE(me), 0); REMOVE(wanting); busy = busy & ~frozen; killpoint() } }

#ifdef BUG_CRAMPED_UNCHANGED
#define ASK_FOR_EASE cramped = true
#else
#define ASK_FOR_EASE cramped = true; unchanged = 0
#endif

/* Topic.claim, once it is queued, or Topic.claimNow */
inline claim() {
	do
	::	try();
		if
		:: !WAITS -> break
#if WAITERS
		:: ok && WAITS ->
			d_step { LEAVE_QUEUE };
#ifndef BUG_WANT_ENDS_SILENTLY
			ease_cramp();
#endif
			break
		:: !ok && WAITS && !asked ->
			WRITE(ASK_FOR_EASE; asked = true; refused = false);
#ifdef BUG_NO_TRY_AFTER_ASKING
			atomic { asked = false; wait() }
#endif
		:: !ok && WAITS && asked -> atomic { asked = false; refused = false; wait() }
#endif
		fi
	od
}

/* Topic.commit */
inline commit() {
#ifdef BUG_HOLD_ENDS_BEFORE_MARKS
	drop_hold();
#endif
	do
	::	d_step { ADD(busy); seen = next; k = OFFSET(at) / PAGE };
		do
		:: atomic { k * PAGE < OFFSET(at) + cost -> fence(); mark[k] = MAX(mark[k], seen + 1); k++; killpoint() }
		:: else -> break
		od;
		if
		:: next != seen
		:: atomic {
			next == seen ->
			d_step {
				for (i : OFFSET(at) .. OFFSET(at) + cost - 1) { message_in[i] = next };
				next++; using[me] = 0; seen = 0; k = 0; at = 0
			};
			killpoint()
		   };
			break
		fi
	od;
	drop_hold();
#ifndef BUG_NO_FENCE_AFTER_COMMIT
	fence();
#endif
	ease_cramp()
}

/* Topic.abandon */
inline abandon() {
#ifdef BUG_ROLL_BACK_ANY_TAIL
	WRITE(using[me] = 0; tail = at; at = 0);
#else
	WRITE(using[me] = 0; tail = (tail == at + cost -> at : tail); at = 0);
#endif
	drop_hold(); fence();
#ifndef BUG_ABANDON_SILENTLY
	wake()
#endif
}

#ifdef PINNED
#define MAY_BEGIN (using[PUBLISHERS] != 0 && using[HOLDERS - 1] != 0)
#else
#define MAY_BEGIN begun
#endif

active [PUBLISHERS] proctype publisher() {
	byte calls, cost, at, seen, k, laps;
	byte old_limit, old_tail, old_cleared, old_next, passed, search, start, stop, beyond, until;
	bool ok, refused, posted, moved, asked, looked, laggard;
	do
	:: atomic {
		(calls > 0 || MAY_BEGIN) && calls < (me == 0 -> CALLS : RIVAL_CALLS) -> calls++; ADD(busy); queued = queued | WAITERS & BIT(me);
#if SPARE
		d_step {
			for (i : 0 .. PUBLISHERS - 1) { REMOVE(ahead[i]) };
			ahead[me] = wanting; wanting = wanting | WAITERS & BIT(me)
		};
#endif
		if
		:: !IN(LARGE, me) -> cost = 1
		:: IN(LARGE | MIXED, me) -> cost = 2; ADD(large)
		fi
	   };
		claim();
		if
		:: d_step { ok -> REMOVE(busy); ok = false; asked = false; posted = false };
			if /* the fill, for any length of time */
			:: commit()
			:: d_step { IN(FAILING, me) -> ADD(busy) }; abandon()
			fi
		:: else
		fi;
		atomic { REMOVE(busy); REMOVE(large); cost = 0; refused = false; posted = false }
	od;
	END(using[me] = 0; REMOVE(large); cost = 0; calls = 0; at = 0; seen = 0; k = 0; laps = 0; old_limit = 0; old_tail = 0; old_cleared = 0; passed = 0; old_next = 0;
		search = 0; start = 0; stop = 0; until = 0; ok = false; refused = false; posted = false; moved = false; asked = false; laggard = false)
}

#if SKIMMERS
#ifdef BUG_PIN_REACHES_SPARE
#define MAY_PIN (at < SPARE_AT)
#else
#define MAY_PIN (at + size <= SPARE_AT)
#endif

/* Subscriber.skim, for any message that is still there. Once that is overwritten, its envelope may give any length. */
active [SKIMMERS] proctype skimmer() {
	byte seq, at, size;
	atomic {
#ifdef PINNED
		begun -> at = me - PUBLISHERS;
#else
		select (at : 0 .. ARENA - 1);
#endif
		seq = message_in[at];
		if
		:: seq >= cleared && (at == 0 || message_in[at - (at > 0)] != seq) -> ADD(busy)
		:: else -> at = 0; seq = 0; goto idle
		fi
	};
	if
	:: d_step { message_in[at] == seq -> size = 1 + (at + 1 < ARENA && message_in[(at + 1) % ARENA] == seq) }
	:: d_step { message_in[at] != seq -> size = 1 }
	:: d_step { message_in[at] != seq && at + 1 < ARENA -> size = 2 }
	fi;
	if
	:: MAY_PIN ->
		put(AT(me), at); WRITE(word[SIZE(me)] = size);
		if
		:: atomic { cleared <= seq -> CHECK(no_overwrite, message_in[at] == seq); using[me] = WORDS(at, size); REMOVE(busy) }
		:: cleared > seq
		fi;
		d_step { using[me] = 0; seq = 0; at = 0; size = 0; ADD(busy) };
		drop_hold();
#ifndef BUG_NO_FENCE_AFTER_UNPIN
		fence();
#endif
		ease_cramp()
	:: else
	fi;
	atomic { REMOVE(busy); seq = 0; at = 0; size = 0 };
idle:
	END(using[me] = 0; seq = 0; at = 0; size = 0)
}
#endif

#if READERS
/* Subscriber.moveOn. Until then, the message is below neither the cursor nor cleared, so take_words guards it. */
active proctype reader() {
	do
	:: d_step {
		cursor < next -> cursor++;
		if
		:: alarm_at != 0 && alarm_at <= cursor -> alarm_at = 0; roused = queued
		:: else
		fi
	   }
	od
}
#endif

#include "memory.pml"

#define HELD_WORDS(t) (t < HOLDERS && !IN(gone, t) -> WORDS(word[AT(t % HOLDERS)], word[SIZE(t % HOLDERS)]) : 0)
#define UNREAD_WORDS(p) (p < PAGES && PASSED < next && mark[p % PAGES] > PASSED -> WORDS(p * PAGE, PAGE) : 0)
#define FREE ((BIT(ARENA) - 1) & ~(HELD_WORDS(0) | HELD_WORDS(1) | HELD_WORDS(2) | UNREAD_WORDS(0) | UNREAD_WORDS(1) | UNREAD_WORDS(2) | UNREAD_WORDS(3)))
#define SMALL_FITS(t) (IN(queued & ~large, t) && (FREE & (PASSED < next && WANTED_BEFORE(t % PUBLISHERS) -> BIT(SPARE_AT) - 1 : 255)) != 0)

/* It writes the prelude. Then no publisher may be left asleep beside a stretch that fits it. */
active proctype judge() {
	d_step {
		do
		:: tail < PRELUDE -> message_in[tail] = next; next++; mark[tail / PAGE] = next; tail++
		:: else -> break
		od;
		limit = (PRELUDE + PAGE - 1) / PAGE * PAGE; begun = true
	};
#if WAITERS
	d_step {
		ALL_AT_REST && (SMALL_FITS(0) || SMALL_FITS(1) || (queued & large) != 0 && (FREE & (FREE >> 1) & ~BIT(SPARE_AT - 1)) != 0) ->
		CHECK(no_lost_wake_up, false)
	}
#endif
}
