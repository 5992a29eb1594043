/*
 * The second model: shmsync's RWMutex and Semaphore, whose holders may leave without a fence. It
 * relies on what queue.pml checks, so the gate's lock and the drain queue take one step for each call.
 *
 * Threads are numbered from 0 in the order readers, writers, takers. A set has one bit for each thread.
 *
 * These settings are on if they are defined:
 *
 *   SIBLINGS  threads 0 and 1 are goroutines of one peer, and cannot be VICTIMS; any other is a peer of its own
 *   LIGHT     releases are light from the start; otherwise they turn light at any moment
 *   LEASED    the first peer starts with a lease on every permit
 *
 * machine.pml has the settings for faults and for membarrier. Each BUG_ name plants one bug.
 */

#ifndef READERS
#define READERS 0
#endif
#ifndef WRITERS
#define WRITERS 0
#endif
#ifndef TAKERS
#define TAKERS 0 /* the users of a Semaphore, in place of readers and writers */
#endif
#ifndef PERMITS
#define PERMITS READERS /* to the checks, a reader has one permit and a writer has them all */
#endif
#ifndef GREEDY
#define GREEDY 0 /* the set of takers that ask for every permit, not for one */
#endif
#ifndef TWICE
#define TWICE 0 /* the set of threads that do their work twice */
#endif

#define BUFFERED
#define THREADS (READERS + WRITERS + TAKERS)
#define WANTS(t) (IN(GREEDY, t) || WRITERS && t >= READERS -> PERMITS : 1)

#ifdef SIBLINGS
#define PEER(t) ((t) == 0 -> 0 : (t) - 1)
#define PEERS (THREADS - 1)
#else
#define PEER(t) (t)
#define PEERS THREADS
#endif
#define SELF PEER(me)

/* The words that are stored without a fence. */
#define GATE 0 /* the peer that has the gate's lock, plus one */
#define TOLL 1
#define FIRST(p) (2 + (p))
byte word[2 + PEERS];

/* The rest of shape.Ledger */
byte held[PEERS];
#ifdef LEASED
byte lease[PEERS] = { PERMITS, 0 };
#else
byte lease[PEERS];
#endif

/* Ledger.Light, and Light.on for every handle at once: a light store that lands at once is as good as fenced. */
#ifdef LIGHT
bool notice = true, light = true;
#else
bool notice, light;
#endif

byte gone;           /* the set of peers that are not Alive */
byte queued, roused; /* the drain queue, as two sets of threads */
byte permits_in_use; /* only the checks read this */

hidden byte sound_accounts; /* see CHECK */

#include "machine.pml"

/* Queue.Lock, and Queue.Unlock, which need not be a fence either. */
inline lock_gate() { atomic { LOAD(GATE) == 0 || IN(gone, LOAD(GATE) - 1) -> WRITE(word[GATE] = SELF + 1) } }
inline unlock_gate() { atomic { put(GATE, 0); killpoint() } }

#if TAKERS
#define COND take_lease()
#else
#define COND drained()
#endif

/* gate.await. COND sets ok. timer is its secondLook, whose Wake matters only once the waiter would sleep. */
inline await() {
	do
	::	COND;
		if
		:: !ok && !announced && queued != 0 ->
			announced = true;
			if /* fence.Heavy */
			:: notice ->
#ifndef BUG_NO_DRAIN_MEMBARRIER
				membarrier();
#endif
#if defined(SECOND_LOOK) && !defined(BUG_NO_GATE_SECOND_LOOK)
				timer = true
#endif
			:: else
			fi;
#ifndef BUG_NO_LOOK_AFTER_MEMBARRIER
			COND
#endif
		:: else
		fi;
		if
		:: ok -> break
		:: !ok && !IN(queued, me) -> WRITE(queued = queued | BIT(me); announce())
		:: !ok && IN(queued, me) ->
#ifdef SECOND_LOOK
			if
			:: atomic { timer -> timer = false; settle(); roused = queued }
			:: IN(roused, me)
			fi;
#endif
			atomic { IN(roused, me) -> WRITE(roused = roused & ~BIT(me)) }
		fi
	od;
	if
	:: IN(queued, me) -> WRITE(queued = queued & ~BIT(me); roused = roused & ~BIT(me); announced = false; timer = false)
	:: else
	fi
}

#include "account.pml"
#include "rwmutex.pml"
#include "semaphore.pml"

/* Each private variable is zero when it is not in use. */
active [THREADS] proctype user() {
	byte round, has, peer, total, before, mine, left;
	bool ok, announced, timer;
	do
	:: round <= IN(TWICE, me) ->
#if TAKERS
		acquire();
#else
		if
		:: me < READERS -> read_lock()
		:: else -> write_lock()
		fi;
#endif
		atomic {
			ok = false; has = WANTS(me); permits_in_use = permits_in_use + has;
			CHECK(exclusion, permits_in_use <= PERMITS);
			killpoint()
		};
		/* It may also stay for ever: otherwise its release would hide each wake-up that another loses. */
		if
		:: atomic { permits_in_use = permits_in_use - has; has = 0; round++ }
		:: break
		fi;
		if
		:: WRITERS && me >= READERS -> unlock_gate()
		:: else -> release()
		fi
	:: else -> break
	od;
	atomic {
		fate[me] = FINISHED;
#if VICTIMS
		goto over;
cut:		fate[me] = KILLED;
		faults++;
		fence();
		permits_in_use = permits_in_use - has;
over:		skip;
#endif
		d_step { round = 0; has = 0; peer = 0; total = 0; before = 0; mine = 0; left = 0; ok = false; announced = false; timer = false }
	}
}

#ifndef LIGHT
/* Light.turnOn */
active proctype lightener() {
#ifdef BUG_NOTICE_AFTER_LIGHT
	light = true; notice = true
#else
	notice = true; light = true
#endif
}
#endif

#if VICTIMS
/* retirer.retire */
active proctype retirer() {
	byte t;
	do
	:: atomic {
#define UNRETIRED(k) k < THREADS && fate[k % THREADS] == KILLED && !IN(gone, PEER(k)) -> t = k
		if
		:: UNRETIRED(0)
		:: UNRETIRED(1)
		:: UNRETIRED(2)
		:: UNRETIRED(3)
		fi;
		queued = queued & ~BIT(t)
	   };
	   atomic { gone = gone | BIT(PEER(t)); t = 0 };
#ifndef BUG_NO_POKE_AFTER_DEATH
	   roused = queued
#endif
	od
}
#endif

#include "memory.pml"

/* When no thread can take another step, whoever waits on drain must be short of permits. */
active proctype judge() {
	atomic {
		timeout;
		d_step {
			for (i : 0 .. THREADS - 1) { CHECK(no_lost_wake_up, !IN(queued, i) || permits_in_use + WANTS(i) > PERMITS) };
			skip
		}
	};
	false
}
