/*
 * What the three models of package topic share. They rely on what queue.pml checks, so a wait queue is two sets of threads.
 * Each thread is a peer of its own, and keeps one record of each table. A set has one bit for each thread.
 */

#include "machine.pml"

#define MIN(a, b) ((a) < (b) -> (a) : (b))
#define MAX(a, b) ((a) > (b) -> (a) : (b))
#define ADD(set) set = set | BIT(me)
#define REMOVE(set) set = set & ~BIT(me)

byte gone;           /* the peers that are not Alive */
byte queued, roused; /* the one queue on which a model's threads wait */

/*
 * Only the checks read these. A thread is busy while it may owe a wake: not between calls, in a fill, in a handler or asleep.
 * It may stay in any of those for ever, so whenever nobody is busy, no sleeper may have a true condition.
 */
byte busy;
byte frozen; /* those that are STOPPED */
#define ALL_AT_REST (busy == 0 && roused == 0)

/* Queue.Active, which is no fence, and then Queue.WakeAll. */
inline wake() {
	atomic {
		if
		:: queued != 0 -> fence(); roused = queued
		:: else
		fi
	}
}

/* Queue.Wait, when its condition has returned false. */
inline wait() {
	atomic {
		fence();
		if
		:: IN(queued, me) -> REMOVE(busy); IN(roused, me) -> REMOVE(roused); ADD(busy)
		:: else -> ADD(queued)
		fi
	}
}

#define LEAVE_QUEUE REMOVE(queued); REMOVE(roused)

/* The end of a thread. forget zeroes its variables. A death is settled at any later time, and that makes every waiter test again. */
#if VICTIMS && FATE == STOPPED
#define END(forget) atomic { false; cut: faults++; fence(); ADD(frozen); d_step { LEAVE_QUEUE; forget } }
#elif VICTIMS
#define END(forget) atomic { false; cut: faults++; fence(); d_step { LEAVE_QUEUE; ADD(busy); forget } }; d_step { ADD(gone); roused = queued; REMOVE(busy) }
#else
#define END(forget) skip
#endif
