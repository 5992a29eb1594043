/* The programs that use the queue. */

/*
 * Every thread has the same private variables, each of which is zero when it is not in use, so
 * that equal states look equal. self is the peer for which it acts; woken and poked are rousals.
 */
#define PRIVATE \
	byte self = me, e, following, counted, seen, holder, asked, calls, turn, owed, woken, poked; \
	bool ok, met, ended, again, stalled, late, broken

/* How every thread ends: by itself, or from a killpoint. */
inline finish() {
	atomic {
		fate[me] = FINISHED;
#if VICTIMS
		goto over;
cut:		fate[me] = FATE;
		faults++;
		give_hint();
		fence();
		inside = (FATE == STOPPED -> inside : inside & ~BIT(me));
over:		skip;
#endif
		d_step {
			e = 0; following = 0; counted = 0; seen = 0; holder = 0; asked = 0; calls = 0;
			turn = 0; owed = 0; woken = 0; poked = 0;
			ok = false; met = false; ended = false; again = false; stalled = false; late = false; broken = false
		}
	}
}

#define RETIRED(t) (seat[(t) % THREADS] == FREE)
#define TOO_EARLY(t) (IN(LATE, t) && !(RETIRED(0) || RETIRED(1) || RETIRED(2) || RETIRED(3)))

#if ASLEEP
byte abed; /* how many waiters have gone to sleep */
#define MAY_START (abed >= (me < ASLEEP -> me : ASLEEP) && !TOO_EARLY(me))
#elif defined(HELD_FIRST)
bool was_held;
#define MAY_START (was_held || me == CALLERS - 1)
#else
#define MAY_START true
#endif

#define HAS_WORK (round[me] <= IN(TWICE, me))

#if WAITERS
active [WAITERS] proctype waiter() {
	PRIVATE;
	MAY_START;
	do
	:: HAS_WORK && !queued[ENTRY] -> /* pool.shelve keeps back an entry that is still linked */
#ifdef LOCKED
		lock(OWN | USER, STUBBORN); wait(); unlock();
#else
		wait();
#endif
		round[me]++
	:: else -> break
	od;
	finish()
}
#endif

#if WAKERS
#ifdef WAKE_ALL
#define BATCH WAITERS
#else
#define BATCH 1
#endif

active [WAKERS] proctype waker() {
	PRIVATE;
	MAY_START;
	do
	:: HAS_WORK ->
#ifdef LOCKED
		lock(OWN | USER, STUBBORN);
#endif
		atomic { put_sum(MADE, BATCH); killpoint() }; /* K1 */
		wake();
#ifdef LOCKED
		unlock();
#endif
		round[me]++
	:: else -> break
	od;
	finish()
}
#endif

#if LOCKERS
active [LOCKERS] proctype locker() {
	PRIVATE;
	MAY_START;
	do
	:: HAS_WORK ->
#if TRIERS
		if
		:: IN(TRIERS, me) -> try_lock(OWN | USER)
		:: else -> lock(OWN | USER, CONTEXT)
		fi;
#else
		lock(OWN | USER, CONTEXT);
#endif
		if
		:: ok ->
			atomic {
#ifdef HELD_FIRST
				was_held = true;
#endif
				CHECK(owner_died, died || !torn);
				torn = true; killpoint();
				torn = false; died = false /* Queue.MarkConsistent */
			};
			end_burst();
			unlock()
		:: else
		fi;
		round[me]++
	:: else -> break
	od;
	finish()
}
#endif

#if WATCHERS
/* judge.inquest or judge.patrol, for a death; or the end of Watcher.run, for a peer that closes. */
active [WATCHERS] proctype watcher() {
	PRIVATE;
	byte id, block;
	bool had_ticket;
	do
	:: atomic {
		if
		:: FOUND(0) -> id = 0
		:: FOUND(1) -> id = 1
		:: FOUND(2) -> id = 2
		:: FOUND(3) -> id = 3
		:: FOUND(4) -> id = 4
		fi;
		self = (fate[id] == CLOSED -> id : me)
	   };
	   retire()
	od;
	finish()
}
#endif

/* The processes below are never cut short, and leave nothing in a store buffer. */

#ifdef CANCELLED
/* The end of a context, and Sleeper.stir, which Sleeper.OnThread has it call. */
active proctype canceller() {
	byte x;
	/* It may also never end: otherwise it would hide each wake-up that the thread loses. */
	if
	:: atomic { MAY_START -> context_done = true }
	:: skip -> false
	fi;
	if
	:: atomic { in_kernel != 0 -> x = in_kernel };
#ifndef BUG_STIR_WITHOUT_STORE
		state[x] = state[x] | STIRRED;
#endif
		atomic { asleep[x] = 0; x = 0 }
	:: else
	fi
}
#endif

#if defined(LOST_HINT) && !defined(BUG_TRUST_FOR_EVER)
/* A new round begins. */
active proctype clock() {
	do
	:: atomic { vouched != 0 -> vouched = 0 }
	od
}
#endif

#if BED == ON_BELL
/* Entries.answer */
active proctype answer() {
	do
	::
#ifndef BUG_RINGS_READ_LATE
		rings_current = true;
#endif
		if
		:: atomic { block_ready -> block_ready = false };
			if
			:: atomic { entry_ready -> entry_ready = false }; signalled = true
			:: else
			fi
		:: else
		fi;
#ifdef BUG_RINGS_READ_LATE
		rings_current = true;
#endif
		if
		:: rings_current ->
			bell_asleep = true;
			answer_asleep = rings_current;
			!answer_asleep;
			bell_asleep = false
		:: else
		fi
	od
}
#endif

#if ASLEEP
active proctype usher() {
	do
	:: atomic {
		abed < ASLEEP && asleep[ENTRY_OF(abed)] != 0 -> abed++;
#ifdef REARMED
		word[CURSOR(0)] = 0; word[CURSOR(1)] = 0; word[REWIND] = true
#endif
	}
	od
}
#endif
