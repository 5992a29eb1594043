/*
 * The life of the objects that have one name (internal/store, internal/directory/users.go). It relies on what
 * txn.pml checks, so a transaction on cells alone is one step. One that also reads seats or badges
 * is two: it reads, and then commits unless it has been overtaken.
 *
 * Each thread is a slot, whose peer opens, releases and deletes in any order. A killed peer's thread may come back as its heir.
 * Memory is a few places, numbered from 1, each of which holds an object with its record and its bits.
 *
 * These settings are on if they are defined:
 *
 *   FULL  any opening may find no room to be recorded
 *
 * machine.pml has the settings for faults. Each BUG_ name plants one bug.
 */

#ifndef THREADS
#define THREADS 2
#endif
#ifndef CALLS
#define CALLS 2 /* how many each peer makes, at most */
#endif
#ifndef HEIR_CALLS
#define HEIR_CALLS 1
#endif
#ifndef TEMPORARY
#define TEMPORARY 0 /* the set of slots whose peers create temporary objects */
#endif

#define PLACES (THREADS + 1)
#define LIMBO (THREADS + 1)
#define NOBODY THREADS

/* A value for WHILE: thread 0 dies first, and then whoever is settling that. */
#define IN_TURN (faults == 0 -> me == 0 : slot != NOBODY)

#include "machine.pml"

/* The cells */
byte named; /* the place to which the name leads */
byte taken; /* the set of places that are not free */
byte temporaries; /* the set of places whose objects are */
byte bits[PLACES + 1], as_of[PLACES + 1];
byte keeper[PLACES + 1]; /* of a doomed record: a slot plus one, or LIMBO */
byte owner[THREADS], since[THREADS], hand[THREADS];
byte departed, reviewed;

/* The revision. Only Since and AsOf are compared with its number, so that counts only enrolments. */
byte number;
byte current; /* the set of threads that have read, and have not been overtaken */

byte seat[THREADS] = 1; /* a serial, or zero from the peer's death on */
byte unrecorded; /* the set of badges with that flag */

byte handle[THREADS]; /* the place that a live peer has open */
byte due; /* the set of peers that have yet to tidy, after a death or their own start */
byte busy = BIT(THREADS) - 1; /* the set of threads that have more calls to make */
hidden byte no_dangling_handle, one_holder, no_false_user, nothing_leaks; /* see CHECK */

#define WITH(set, t) set = set | BIT(t)
#define WITHOUT(set, t) set = set & ~BIT(t)
#define COMMITTED current = 0
#define STEP(body) atomic { d_step { body }; killpoint() }

#ifdef BUG_NO_SINCE
#define COUNTS(p, t) (IN(bits[p], t) && since[t] != 0)
#else
#define COUNTS(p, t) (IN(bits[p], t) && since[t] != 0 && since[t] <= as_of[p])
#endif
#define OWNED(t) (seat[t] != 0 && owner[t] == seat[t]) /* directory.OwnerOf */

hidden byte users, live;

inline count_users(p) {
	users = 0; live = 0;
	for (i : 0 .. THREADS - 1) {
		users = users | COUNTS(p, i) << i;
		live = live | (COUNTS(p, i) && OWNED(i)) << i;
		CHECK(no_false_user, !IN(live, i) || handle[i] == p)
	}
}

/* Store.userOf: slot is one to settle first. */
inline user_of(p) {
	count_users(p);
	slot = NOBODY;
	for (i : 0 .. THREADS - 1) { slot = (live == 0 && IN(users, i) -> i : slot) }
}

inline hold_handle() {
	handle[me] = named;
	for (i : 0 .. THREADS - 1) { CHECK(one_holder, handle[i] == 0 || handle[i] == named) }
}

/* directory.SetUser */
inline set_user() {
	if
	:: as_of[named] < since[me] ->
#ifndef BUG_NO_PURGE
		count_users(named); bits[named] = users;
#endif
		as_of[named] = number
	:: else
	fi;
	WITH(bits[named], me); hold_handle(); COMMITTED
}

/* Store.doom */
inline doom() { doomed = named; keeper[named] = me + 1; named = 0; COMMITTED }

/* Hand.Free */
inline free_hand() {
	if
	:: hand[me] != 0 ->
		j = hand[me];
		for (i : 0 .. THREADS - 1) { CHECK(no_dangling_handle, handle[i] != j) };
		CHECK(no_dangling_handle, IN(taken, j) && named != j);
		WITHOUT(taken, j); WITHOUT(temporaries, j); bits[j] = 0; as_of[j] = 0; hand[me] = 0; COMMITTED
	:: else
	fi
}

/* Store.dismantle */
inline dismantle() {
	if
	:: doomed != 0 ->
		STEP(keeper[doomed] = 0; hand[me] = doomed; doomed = 0; COMMITTED);
		STEP(free_hand())
	:: else
	fi
}

#define SAME (owner[slot] == last)

inline orphan() {
	for (i : 1 .. PLACES) {
		if
		:: SAME && keeper[i] == slot + 1 -> keeper[i] = LIMBO; COMMITTED
		:: else
		fi
	};
	skip
}

inline end_openings() {
	if
#ifdef BUG_VOID_ANY_OWNER
	:: since[slot] != 0 ->
#else
	:: SAME && since[slot] != 0 ->
#endif
#ifndef BUG_NO_REVIEW
		departed++;
#endif
		since[slot] = 0; COMMITTED
	:: else
	fi
}

/* Store.void */
inline void() { STEP(orphan()); STEP(end_openings()) }

/* Store.enrol */
inline enrol() {
	if
	:: !OWNED(me) ->
		d_step { slot = me; last = owner[me] };
		if
		:: last != 0 -> void()
		:: else
		fi;
		STEP(number++; owner[me] = seat[me]; since[me] = number; slot = NOBODY; last = 0; COMMITTED);
		STEP(free_hand())
	:: else
	fi
}

inline inherit() {
	if
	:: SAME && hand[slot] != 0 -> hand[me] = hand[slot]; hand[slot] = 0; COMMITTED
	:: else
	fi
}

inline clear_desk() {
	if
	:: SAME -> owner[slot] = 0; COMMITTED
	:: else
	fi
}

/* Store.settle */
inline settle_desk() {
	last = (OWNED(slot) -> 0 : owner[slot]);
	if
	:: last != 0 -> void(); STEP(inherit()); STEP(free_hand()); STEP(clear_desk())
	:: else
	fi;
	d_step { slot = NOBODY; last = 0 }
}

inline doom_if_unused() {
	count_users(named);
	if
	:: IN(temporaries, named) && users == 0 -> doom()
	:: else
	fi
}

inline leave_limbo() {
	for (i : 1 .. PLACES) { doomed = (keeper[i] == LIMBO -> i : doomed) };
	keeper[doomed] = me + 1; COMMITTED
}

#define IN_LIMBO (keeper[1] == LIMBO || keeper[2] == LIMBO || keeper[PLACES - 1] == LIMBO || keeper[PLACES] == LIMBO)

/* Store.doChores. A slot's heir sees to its desk itself. */
inline tidy() {
	do
	:: atomic { next < THREADS && seat[next] == 0 -> slot = next; next++ }; settle_desk()
	:: d_step { next < THREADS && seat[next] != 0 -> next++ }
	:: atomic { next == THREADS -> next = 0; break }
	od;
	if
	:: atomic { departed != reviewed -> last = departed };
		STEP(doom_if_unused());
		dismantle();
		STEP(reviewed = (last > reviewed -> last : reviewed); last = 0; COMMITTED)
	:: departed == reviewed
	fi;
	do
	:: atomic { IN_LIMBO -> d_step { leave_limbo() }; killpoint() }; dismantle()
	:: !IN_LIMBO -> break
	od
}

/* What a transaction that has read means to do. */
mtype = { NOTHING, OPEN, DOOM, SETTLE, CREATE };

/* The reading half of recording.find */
inline find() {
	WITH(current, me); user_of(named);
	if
	:: named == 0 -> plan = CREATE
	:: IN(temporaries, named) && live == 0 -> plan = (slot == NOBODY -> DOOM : SETTLE)
	:: else -> plan = OPEN; slot = NOBODY
	fi
}

/* The reading half of Delete's */
inline judge_deletion() {
	WITH(current, me); user_of(named);
	if
	:: named == 0 || live != 0 || handle[me] != 0 || !IN(temporaries, named) && (unrecorded & ~BIT(me)) != 0 -> plan = NOTHING; slot = NOBODY
	:: else -> plan = (slot == NOBODY -> DOOM : SETTLE)
	fi
}

inline take_place() {
	for (i : 1 .. PLACES) { hand[me] = (hand[me] == 0 && !IN(taken, i) -> i : hand[me]) };
	WITH(taken, hand[me]); COMMITTED
}

/* Store.publish */
inline publish() {
	if
#ifndef BUG_PUBLISH_UNSEEN
	:: named != 0
#endif
	:: else ->
		named = hand[me]; hand[me] = 0; temporaries = temporaries | IN(TEMPORARY, me) << named;
		bits[named] = BIT(me); as_of[named] = number; hold_handle(); COMMITTED
	fi
}

/* The search of recording.findUnrecorded */
inline find_unrecorded() {
	if
	:: named != 0 && !IN(temporaries, named) -> hold_handle()
	:: else
	fi
}

/* Store.releaseLast */
inline release() {
	j = handle[me]; handle[me] = 0;
	if
	:: IN(unrecorded, me) -> WITHOUT(unrecorded, me)
	:: else -> WITHOUT(bits[j], me); doom_if_unused(); COMMITTED
	fi
}

active [THREADS] proctype peer() {
	byte calls = CALLS, slot = NOBODY, last, next, doomed;
	mtype plan = NOTHING;
	bool opening;
idle:
	if
	:: atomic { IN(due, me) -> WITHOUT(due, me); WITH(busy, me) }; enrol(); tidy(); goto idle
	:: atomic { calls > 0 && handle[me] != 0 -> d_step { calls--; release() }; killpoint() }; dismantle(); goto idle
	:: atomic { calls > 0 && handle[me] == 0 -> calls--; opening = true }
	:: atomic { calls > 0 -> calls-- }
#ifdef FULL
	:: atomic { calls > 0 && handle[me] == 0 -> calls--; WITH(unrecorded, me); killpoint() };
#ifndef BUG_NO_INTERRUPT
		COMMITTED;
#endif
		STEP(find_unrecorded());
		unrecorded = (handle[me] == 0 -> unrecorded & ~BIT(me) : unrecorded);
		goto idle
#endif
	:: atomic { IN(busy, me) -> calls = 0; WITHOUT(busy, me); killpoint() }; goto idle
	fi;
	enrol();
	do /* Store.Open, or Store.Delete */
	:: d_step { if :: opening -> find() :: else -> judge_deletion() fi };
		atomic {
			d_step {
				if
				:: !IN(current, me) -> plan = SETTLE; slot = NOBODY
				:: IN(current, me) && plan == OPEN -> set_user()
				:: IN(current, me) && plan == DOOM -> doom()
				:: else
				fi;
				WITHOUT(current, me)
			};
			killpoint()
		};
		dismantle();
		if
		:: plan == SETTLE && slot == NOBODY /* it was overtaken */
		:: plan == SETTLE && slot != NOBODY -> settle_desk()
		:: opening && (plan == CREATE || plan == DOOM) ->
			STEP(take_place());
			STEP(publish());
			if
			:: handle[me] == 0 -> STEP(free_hand())
			:: else -> break
			fi
		:: else -> break
		fi
	od;
	atomic { opening = false; plan = NOTHING; goto idle };
cut:
	atomic {
		faults++; seat[me] = 0; handle[me] = 0; WITHOUT(unrecorded, me); WITHOUT(current, me); WITHOUT(busy, me);
		due = BIT(THREADS) - 1 - BIT(me);
		calls = 0; slot = NOBODY; last = 0; next = 0; doomed = 0; plan = NOTHING; opening = false
	};
	atomic { seat[me] = faults + 1; calls = HEIR_CALLS; WITH(busy, me) };
	enrol(); tidy(); /* Store.Start */
	goto idle
}

/* Whenever nobody has anything left to do, only the named object takes memory, and a temporary one only while it is open. */
active proctype judge() {
	d_step {
		busy == 0 && due == 0;
		j = 0;
		for (i : 0 .. THREADS - 1) { j = j | handle[i] };
		CHECK(nothing_leaks, (taken & ~BIT(named)) == 0 && (!IN(temporaries, named) || j != 0))
	}
}
