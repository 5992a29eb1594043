/*
 * When a topic's publisher must wait for ordinary subscribers, and how they wake it (topic/admit.go, claim.go and cursor.go,
 * and survey.alarm). The log is one counter, and whoever is admitted finds a place at once: evict.pml and place.pml have those.
 *
 * Threads are numbered from 0 in the order publishers, subscribers. A message has one word or two, and a page has one.
 *
 * These settings are on if they are defined:
 *
 *   EVICTS    a claim may make whatever has been read give way, and its envelopes then say anything
 *   CLOSES    a subscriber may close
 *   SWIFT     nothing comes between the steps of the first publisher's call, unless it sleeps
 *   BUFFERED  stores by Put are buffered
 *
 * machine.pml has the settings for faults. Each BUG_ name plants one bug.
 */

#ifndef PUBLISHERS
#define PUBLISHERS 2
#endif
#ifndef READERS
#define READERS 1
#endif
#ifndef BUDGET
#define BUDGET 3 /* words */
#endif
#ifndef QUOTA
#define QUOTA 99 /* messages */
#endif
#ifndef KEPT
#define KEPT 0 /* keptCells */
#endif
#ifndef OVERTAKES
#define OVERTAKES 0 /* if not zero, the second publisher is never left asleep once the first has overtaken it more often */
#endif
#ifndef PRELUDE
#define PRELUDE BUDGET /* how many one-word messages are unread at the start */
#endif
#ifndef CALLS
#define CALLS 1 /* by the first publisher; each other makes one */
#endif
#ifndef LARGE
#define LARGE 0 /* the set of publishers whose messages have two words */
#endif
#ifndef FAILING
#define FAILING 0 /* those whose fills may fail */
#endif
#ifndef CANCELLED
#define CANCELLED 0 /* those that may give up waiting */
#endif
#ifndef TRIERS
#define TRIERS 0 /* those that call TryPublish */
#endif

#define THREADS (PUBLISHERS + READERS)
#define COST(t) (1 + IN(LARGE, t))
#define cost COST(me)
#define MOST_KEPT 2 /* for waiters: a largest message, as half of so small a budget would not be */
#define MESSAGES (PRELUDE + CALLS + PUBLISHERS)

/* The words that may be stored without a fence. */
#define CREDIT 0
#define SIZE(t) (1 + (t))
#define WANT(t) (1 + PUBLISHERS + (t))
#define CURSOR(t) (1 + PUBLISHERS + (t)) /* of a subscriber, so beyond the wants */
byte word[1 + PUBLISHERS + THREADS];

byte next, cleared = 1, total;
byte before[MESSAGES + 1]; /* Envelope.Before */
byte since[PUBLISHERS]; /* only their order matters */
#define LATEST MAX(since[0], MAX(since[1 % PUBLISHERS], since[2 % PUBLISHERS]))
byte alarm_at[THREADS];
byte vacated; /* the set of subscribers that have closed */

byte overtakes;                         /* only the checks read this */
hidden byte no_starving, within_budget; /* see CHECK */

#include "topic.pml"

#define SEATED(t) (!IN(vacated | gone, t))
#define NEEDS(t) (t < THREADS && SEATED(t) -> word[CURSOR(t % THREADS)] : next)
#define SLOWEST MIN(NEEDS(PUBLISHERS), NEEDS((PUBLISHERS + 1)))
#define UNREAD(seq, sum) (sum > before[seq] -> sum - before[seq] : 0)
#define EARLIER(a, b) (since[b] == 0 || since[a] < since[b])

/* Topic.promised */
inline promised() {
	do
	:: d_step { k < PUBLISHERS && k == me -> k++ }
	:: d_step { k < PUBLISHERS && k != me && (IN(gone, k) || word[SIZE(k)] != 0) -> held = held + (IN(gone, k) -> 0 : word[SIZE(k)]); k++ }
	:: k < PUBLISHERS && k != me && !IN(gone, k) && word[SIZE(k)] == 0 ->
		d_step {
			wanted = MIN(wanted + word[WANT(k)], MOST_KEPT);
#ifndef BUG_NO_ROOM_KEPT
			earlier = MIN(earlier + (EARLIER(k, me) -> word[WANT(k)] : 0), MOST_KEPT);
#endif
			k++
		}
	:: d_step { k == PUBLISHERS -> k = 0 }; break
	od
}

/* Topic.hasCredit. It sets ok. */
inline has_credit() {
	old_next = next; old_total = LOAD(CREDIT);
	atomic { room = old_total - total; old_total = 0 };
	if
	:: cost > 1 && room >= cost -> promised()
	:: else
	fi;
	atomic {
		ok = old_next >= cleared && old_next - cleared < QUOTA && cost + held <= room && room <= BUDGET;
		old_next = 0; room = 0; held = 0; wanted = 0; earlier = 0
	}
}

/* survey.readSeats. laggard stays zero if there is none. */
inline read_seats() {
	d_step { old_next = next; passed = next; k = PUBLISHERS };
	do
	:: d_step {
		k < THREADS ->
		if
		:: SEATED(k) && word[CURSOR(k)] < passed -> passed = word[CURSOR(k)]; laggard = k
		:: else
		fi;
		k++
	   }
	:: d_step { k == THREADS -> passed = MAX(passed, cleared); k = 0 }; break
	od
}

/* survey.alarm, for the message seq. It sets refused if the laggard has yet to get there. */
inline set_alarm() {
	do
	::	k = alarm_at[laggard];
		if
#ifdef BUG_DUE_ALARM_RAISED
		:: k != 0 && k <= seq && k > word[CURSOR(laggard)] -> break
#elif defined(BUG_ALARM_OVERWRITTEN)
		:: false
#else
		:: k != 0 && k <= seq -> break
#endif
		:: else
		fi;
		if
		:: atomic { alarm_at[laggard] == k -> fence(); alarm_at[laggard] = seq; killpoint() }; break
		:: alarm_at[laggard] != k
		fi
	od;
#ifdef BUG_NO_CURSOR_AFTER_ALARM
	atomic { refused = true; k = 0 }
#else
	atomic { refused = word[CURSOR(laggard)] < seq; k = 0 }
#endif
}

#ifdef BUG_KEPT_CELLS_FOR_ANY
#define ALLOWED (QUOTA + KEPT)
#else
#define ALLOWED (QUOTA + first * KEPT)
#endif

/* survey.admitToLog. It sets ok or seq, unless it evicts. */
inline admit_to_log() {
	if
	:: d_step { old_next >= cleared + QUOTA && cleared < passed -> first = false };
		WRITE(cleared = MAX(cleared, MIN(old_next - QUOTA + 1, passed)))
	:: d_step {
		old_next < cleared + QUOTA || cleared >= passed ->
		ok = old_next < cleared + ALLOWED; seq = (ok -> 0 : old_next - ALLOWED + 1); first = false
	   }
	fi
}

/* survey.admit. It sets ok or refused, unless the verdict is again. */
inline admit() {
	read_seats();
#ifdef BUG_TOTAL_AFTER_CLAIMS
	promised(); old_total = total;
#else
	old_total = total; promised();
#endif
	atomic {
		if
		:: passed >= old_next -> unread = 0
		:: passed < old_next -> unread = UNREAD(passed, old_total)
#ifdef EVICTS
		:: passed < old_next && passed < cleared -> unread = 0
		:: passed < old_next && passed < cleared -> unread = BUDGET
#endif
		fi;
		room = BUDGET - held - earlier - cost; first = KEPT && earlier == 0; earlier = 0
	};
	if
	:: atomic { /* shape.Topic.FirstWithin */
		passed < old_next && unread > room ->
		d_step {
			seq = passed + 1;
			do
			:: seq < old_next && UNREAD(seq, old_total) > MAX(room, 0) -> seq++
			:: else -> break
			od;
			unread = 0; room = 0; held = 0; wanted = 0; old_total = 0; first = false
		};
#ifdef EVICTS
		if
		:: passed + 1 < cleared -> seq = old_next
		:: true
		fi
#endif
	   }
	:: atomic {
		passed >= old_next || unread <= room ->
#ifdef BUG_CREDIT_IGNORES_WANTS
		wanted = 0;
#endif
#ifdef BUG_CREDIT_IGNORES_UNREAD
		unread = 0;
#endif
		put(CREDIT, old_total - unread + BUDGET - held - wanted);
		unread = 0; room = 0; held = 0; wanted = 0; old_total = 0;
		killpoint()
	   };
		admit_to_log()
	fi;
	if /* survey.waitFor */
	:: d_step { seq != 0 && !IN(TRIERS, me) && laggard != 0 -> old_next = 0 }; set_alarm()
	:: d_step { seq == 0 || IN(TRIERS, me) || laggard == 0 -> refused = seq != 0 }
	fi;
	atomic {
#ifndef BUG_TRUST_OLD_ENVELOPES
		refused = refused && cleared <= passed;
#endif
		old_next = 0; passed = 0; laggard = 0; seq = 0
	}
}

/* Topic.try */
inline try() {
	has_credit();
	do
	:: !ok && !refused -> admit()
	:: else -> break
	od
}

inline drop_hold() { put(SIZE(me), 0); atomic { put(WANT(me), 0); killpoint() } }

/* Topic.withdraw, by one that has waited or had room */
inline withdraw() {
	drop_hold();
#ifndef BUG_NO_FENCE_AFTER_WITHDRAWING
	fence();
#endif
#ifndef BUG_WITHDRAW_SILENTLY
	wake()
#endif
}

/* Topic.claim. It sets ok. A test that fails before the caller is queued leaves nothing behind, so those are left out. */
inline claim() {
	if
	:: !IN(TRIERS, me) -> WRITE(since[me] = LATEST + 1; word[WANT(me)] = cost; ADD(queued))
	:: else
	fi;
	do
	::	try();
		if
		:: ok || IN(TRIERS, me) -> break
		:: !ok && !IN(TRIERS, me) -> atomic { refused = false; wait() }
		:: !ok && IN(CANCELLED, me) -> d_step { LEAVE_QUEUE }; withdraw(); break
		fi
	od
}

/* Topic.commit */
inline commit() {
	do
	::	d_step { ADD(busy); seq = next }; old_total = total;
		if
		:: next != seq
		:: atomic {
			next == seq ->
			d_step {
				before[seq] = old_total; next++; seq = 0; old_total = 0;
#if OVERTAKES
				overtakes = (IN(queued, 1) -> MIN(overtakes, OVERTAKES) + 1 : 0);
#endif
				CHECK(within_budget, PUBLISHERS > 1 || SLOWEST == next || total + cost - before[SLOWEST] <= BUDGET)
			};
			killpoint()
		   };
			break
		fi
	od;
#ifdef BUG_TOTAL_BEFORE_HOLD_ENDS
	WRITE(total = total + cost); drop_hold(); fence()
#else
	drop_hold(); WRITE(total = total + cost)
#endif
}

/* Topic.Compose */
inline compose() {
	claim();
	if
	:: atomic {
		ok -> fence(); word[SIZE(me)] = cost; LEAVE_QUEUE; REMOVE(busy); ok = false;
#ifdef EVICTS
		if
		:: cleared = MAX(cleared, SLOWEST)
		:: true
		fi;
#endif
		killpoint()
	   };
		if /* the fill, for any length of time */
		:: commit()
		:: d_step { IN(FAILING, me) -> ADD(busy) }; withdraw()
		fi
	:: !ok
	fi;
	atomic { REMOVE(busy); refused = false; since[me] = 0 }
}

active [PUBLISHERS] proctype publisher() {
	byte calls, k, seq, old_next, old_total, passed, laggard, held, wanted, earlier, unread;
	short room;
	bool ok, refused, first;
	do
	:: d_step { next != 0 && calls < (me == 0 -> CALLS : 1) -> calls++; ADD(busy) };
#ifdef SWIFT
		if
		:: atomic { me == 0 -> compose() }
		:: me != 0 -> compose()
		fi
#else
		compose()
#endif
	od;
	END(since[me] = 0; calls = 0; k = 0; seq = 0; old_next = 0; passed = 0; laggard = 0; ok = false; first = false)
}

/* Subscriber.moveOn, and the wake that follows */
inline move_on() {
#ifdef BUG_CURSOR_WITHOUT_FENCE
	atomic { LOAD(CURSOR(me)) < next -> ADD(busy); put_sum(CURSOR(me), 1) };
#else
	atomic { word[CURSOR(me)] < next -> ADD(busy); word[CURSOR(me)]++; killpoint() };
#endif
	if
	:: alarm_at[me] != 0 && alarm_at[me] <= LOAD(CURSOR(me)) ->
#ifdef BUG_WAKE_BEFORE_CLEARING
		wake(); WRITE(alarm_at[me] = 0; REMOVE(busy))
#else
		WRITE(alarm_at[me] = 0); atomic { wake(); REMOVE(busy) }
#endif
	:: d_step { alarm_at[me] == 0 || alarm_at[me] > LOAD(CURSOR(me)) -> REMOVE(busy) }
	fi
}

active [READERS] proctype reader() {
	next != 0;
	do
	:: move_on()
#ifdef CLOSES
	:: WRITE(ADD(vacated); ADD(busy)); /* Subscriber.vacate */
#ifndef BUG_LEAVE_SILENTLY
		wake();
#endif
		REMOVE(busy); false
#endif
	od;
	END(skip)
}

#include "memory.pml"

#define OTHER(t, k) (k < PUBLISHERS && k != t && !IN(gone, k))
#define HELD(t, k) (OTHER(t, k) -> word[SIZE(k % PUBLISHERS)] : 0)
#define PROMISED(t, k) (OTHER(t, k) && word[SIZE(k % PUBLISHERS)] == 0 && EARLIER(k % PUBLISHERS, t % PUBLISHERS) -> word[WANT(k % PUBLISHERS)] : 0)
#define NEED(t) (COST(t) + HELD(t, 0) + HELD(t, 1) + HELD(t, 2) + PROMISED(t, 0) + PROMISED(t, 1) + PROMISED(t, 2))
#define ROOM_AT(seq, t) (seq == next || next - seq < QUOTA && total - before[seq] + NEED(t) <= BUDGET)
#define ROOM_BESIDE(r, t) (r >= THREADS || !SEATED(r) || ROOM_AT(word[CURSOR(r % THREADS)], t))
#define STRANDED(t) (t < PUBLISHERS && IN(queued, t) && ROOM_BESIDE(PUBLISHERS, t) && ROOM_BESIDE((PUBLISHERS + 1), t))

/* It writes the prelude. Then no publisher may be left asleep with room. Total starts high, so that no sum wraps. */
active proctype judge() {
	d_step {
		for (i : 1 .. PRELUDE) { before[i] = BUDGET + i - 1 };
		for (i : PUBLISHERS .. THREADS - 1) { word[CURSOR(i)] = 1 };
		total = BUDGET + PRELUDE; word[CREDIT] = 2 * BUDGET; next = PRELUDE + 1
	};
	if
	:: d_step { ALL_AT_REST && (STRANDED(0) || STRANDED(1) || STRANDED(2)) -> CHECK(no_lost_wake_up, false) }
	:: d_step { ALL_AT_REST && IN(queued, 1) && overtakes > OVERTAKES -> CHECK(no_starving, false) }
	fi
}
