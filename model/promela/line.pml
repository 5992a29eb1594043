/*
 * Who may overtake whom in the line for a lock: spin.go, door.go, internal/roll and internal/burst.
 * queue.pml checks that sleepers are called, so here a thread blocks until it has reason to go on.
 *
 * Thread 0 is the waiter that must not starve. It may be any amount late, but it is never Absent unless it
 * is stopped. The others are its rivals, each a peer of its own. A set has one bit for each thread.
 *
 * bounded_overtaking: while the waiter has a ticket, at most ALLOWANCE + 1 long holds begin. One more is
 * excused for each rival that was already in a call, and each time that a rival is off its CPU, between its
 * decision to take the lock and its swap, at the end of a long hold.
 *
 * machine.pml has the settings for faults, of which only FATE=STOPPED applies. Each BUG_ name plants one bug.
 */

#ifndef RIVALS
#define RIVALS 1 /* or 2 */
#endif
#ifndef ALLOWANCE
#define ALLOWANCE 7 /* roll.Overtakes */
#endif
#ifndef CALLS
#define CALLS 1 /* how many the rivals begin, in all, once the waiter has come */
#endif
#ifndef EARLY
#define EARLY 0 /* the set of rivals that may also begin one before */
#endif
#ifndef TRIERS
#define TRIERS 0 /* the set of rivals that may call TryLock as well as Lock */
#endif
#ifndef QUITTERS
#define QUITTERS 0 /* the set of rivals whose Lock may be cancelled, or reach its deadline */
#endif

#define THREADS (1 + RIVALS)
#define WAITER 0
#include "machine.pml"

/* layout.Head */
bool held, hungry;
byte serving, next_ticket;

/* The roll, and each entry's Order. */
byte listed, order[3], overtakes[3];

/* Only the checks read these. */
bool come, waiting, served; /* the waiter has begun its call; has taken a ticket; has got the lock */
byte calls;                 /* of CALLS */
byte calling;               /* the set of threads that are in Lock or TryLock */
byte deciding;              /* those that have decided to take the lock, and not yet tried */
byte excused;               /* long holds that the allowance does not cover */
byte overtaken;             /* long holds since the waiter took its ticket */
hidden byte bounded_overtaking, lock_is_served; /* see CHECK */

#define RIVALS_IN(set) (IN(set, 1) + IN(set, 2))
#define THOSE(test, x) ((test(0, x) -> 1 : 0) | (test(1, x) -> 2 : 0) | (test(2, x) -> 4 : 0))

/* ticketLock.eachAhead */
#define IS_AHEAD(t, ticket) (IN(listed, t) && order[t] < (ticket))
#define AHEAD(ticket) THOSE(IS_AHEAD, ticket)

/*
 * roll.Miss, with any time on the clock. A holder may be Late until its allowance is SPENT, and one of the ABSENTEES
 * may be Absent. Being Awaited is the time before either, in which those behind do nothing; for one that is
 * SPENT and no absentee it lasts until that comes.
 */
#ifdef BUG_ONE_OVERTAKE_MORE
#define IS_SPENT(t, allowance) (overtakes[t] > allowance)
#else
#define IS_SPENT(t, allowance) (overtakes[t] >= allowance)
#endif
#define SPENT THOSE(IS_SPENT, ALLOWANCE)
#ifdef BUG_NEVER_ABSENT
#define ABSENTEES 0
#else
#define ABSENTEES (fate[WAITER] == STOPPED -> 7 : 6)
#endif

/* What ticketLock.miss may find. */
#define ALL_ABSENT(ticket) ((AHEAD(ticket) & ~ABSENTEES) == 0)
#define NONE_AWAITED(ticket) ((AHEAD(ticket) & ~ABSENTEES & SPENT) == 0)
#define FRONT_IS_LATE ((AHEAD(seen + 1) & ~SPENT) != 0)
#ifdef BUG_SKIP_LATE
#define MAY_SKIP_TO(ticket) NONE_AWAITED(ticket)
#else
#define MAY_SKIP_TO(ticket) ALL_ABSENT(ticket)
#endif

#define DECIDE(reason) atomic { reason -> deciding = deciding | BIT(me) }

/* List.Take. It sets ok. The search goes no further once the waiter has the lock. */
inline take() {
	atomic { ok = !held; held = true; deciding = deciding & ~BIT(me); served = served || ok && me == WAITER }
}

/* ticketLock.barge. It sets ok. */
inline barge() {
	if
	:: DECIDE(!hungry); take()
	:: hungry
	fi
}

/* ticketLock.overtake. It sets ok. */
inline overtake() {
	atomic {
		take();
		d_step {
			for (i : 0 .. THREADS - 1) { overtakes[i] = overtakes[i] + (ok && IN(AHEAD(mine) & ~SPENT, i) -> 1 : 0) };
			skip
		}
	};
	hungry = hungry && !ok
}

/* ticketLock.try, from the last ticket. It sets ok. An attempt that finds the lock kept changes nothing. */
inline try() {
	mine = next_ticket;
	barge();
	if
	:: DECIDE(!ok && !held && NONE_AWAITED(mine)); overtake(); mine = 0
	:: mine = 0
	fi
}

/* place.join. */
inline join() {
	order[me] = serving;
	WRITE(listed = listed | BIT(me));
	WRITE(
		mine = next_ticket; next_ticket++;
		if
		:: me == WAITER -> waiting = true; excused = RIVALS_IN(calling)
		:: else
		fi
	);
	WRITE(order[me] = mine)
}

/* place.awaitRelease. After a call for any other reason, the thread would only do the same again. */
inline await_release() {
	if
	:: atomic { !held || serving != seen || !hungry -> seen = 0 }
	:: IN(QUITTERS, me) -> goto gave_up
	fi
}

/* place.moveUp, and the overtake that may follow it. It sets ok. */
inline move_up() {
	if
	:: atomic { serving != seen -> seen = 0 }
	:: atomic {
		serving == seen && !held && MAY_SKIP_TO(seen + 1) -> first = seen + 1;
		do
		:: first < mine && MAY_SKIP_TO(first + 1) -> first++
		:: break
		od
	   };
	   WRITE(serving = (serving == seen -> first : serving); first = 0; seen = 0)
	:: DECIDE(serving == seen && !held && FRONT_IS_LATE && NONE_AWAITED(mine)); overtake()
	:: serving == seen && held -> WRITE(hungry = true); await_release()
	:: IN(QUITTERS, me) -> goto gave_up
	fi
}

/* place.awaitTurn. It sets ok. seen is its reading of Serving. */
inline await_turn() {
	do
	:: atomic { !ok && mine > serving -> seen = serving }; move_up()
	:: atomic { !ok && mine <= serving -> seen = serving };
		take();
		if
		:: ok -> break
		:: atomic { !ok && mine == seen -> WRITE(hungry = true) }; await_release()
		:: atomic { !ok && mine < seen -> WRITE(hungry = true) };
			WRITE(mine = (serving == seen -> seen - 1 : mine); serving = (serving == seen -> mine : serving); seen = 0);
			WRITE(order[me] = mine)
		fi
	:: ok || IN(QUITTERS, me) -> break
	od
}

/* door.depart and place.endTurn */
inline leave() {
	d_step { listed = listed & ~BIT(me); order[me] = 0; overtakes[me] = 0; seen = 0 };
	if
#ifdef BUG_QUITTER_CLEARS_HUNGER
	:: !ok -> hungry = false
#endif
	:: mine <= serving && (ok || !held) || !held && ALL_ABSENT(mine) -> hungry = false
	:: mine <= serving && !ok && held || mine > serving && (held || AHEAD(mine) != 0)
	fi;
	if
	:: atomic { serving == mine -> serving++; mine = 0 }
	:: atomic { serving > mine -> mine = 0 }
	:: serving < mine -> atomic { next_ticket = (next_ticket == mine + 1 -> mine : next_ticket); mine = 0 }
	fi
}

/* spinlock.queueUp, and the end of spinlock.acquire. It sets ok. */
inline queue_up() {
	join();
	await_turn();
gave_up:
	skip;
	leave();
#if QUITTERS
	if
	:: !ok -> try() /* at a deadline */
	:: true
	fi
#endif
}

/* Burst.end */
inline end_burst() { hungry = hungry || timed }

/* Burst.Took, a hold that is long or short, Burst.Gave and the release. */
inline hold() {
	atomic {
		timed = next_ticket != serving; later = waiting; calling = calling & ~BIT(me); ok = false;
		if
		:: end_burst() /* the last hold was long, or there have been many */
		:: true
		fi
	};
	if
	:: atomic {
		overtaken = overtaken + later;
		CHECK(bounded_overtaking, fate[WAITER] == STOPPED || overtaken <= ALLOWANCE + 1 + excused);
		excused = (waiting -> excused + RIVALS_IN(deciding) : 0); deciding = 0;
#ifndef BUG_ENDLESS_BURST
		end_burst();
#endif
		timed = false; later = false
	   };
	   held = false
	:: atomic { held = false; timed = false; later = false }
	fi
}

active [THREADS] proctype user() provided (!served) {
	byte mine, seen, first;
	bool ok, timed, later, begun;
	do
	:: atomic {
		if
		:: (me == WAITER || IN(EARLY, me)) && !begun && !come -> come = me == WAITER
		:: me != WAITER && come && calls < CALLS -> calls++
		fi;
		begun = !come; calling = calling | BIT(me)
	   };
	   if
#if TRIERS
#ifdef BUG_TRY_IGNORES_HUNGER
	   :: IN(TRIERS, me) -> take()
#else
	   :: IN(TRIERS, me) -> try() /* Queue.TryLock */
#endif
#endif
	   :: DECIDE(me != WAITER && !hungry); take(); /* Queue.Lock */
		if
		:: !ok -> goto slow
		:: else
		fi
	   :: me == WAITER || hungry ->
slow:		skip;
		queue_up()
	   fi;
	   if
	   :: ok -> hold()
	   :: atomic { !ok -> calling = calling & ~BIT(me) }
	   fi
	od;
#if VICTIMS
cut:	atomic { fate[me] = STOPPED; faults++; mine = 0; seen = 0; first = 0 }
#endif
}

/* A thread is stopped only while it has a ticket and not the lock, so nobody else may be left in a call. */
active proctype judge() {
	atomic {
		timeout;
		d_step {
			for (i : 0 .. THREADS - 1) { CHECK(lock_is_served, served || !IN(calling, i) || fate[i] == STOPPED) };
			skip
		}
	};
	false
}
