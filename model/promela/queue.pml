/*
 * One wait queue and its lock, as the root package and those below it implement them.
 * Each inline names the Go function that it follows.
 *
 * A configuration defines some of the settings below. Threads are numbered from 0 in the order
 * waiters, wakers, lockers, watchers; each is a peer of its own. A set has one bit for each thread.
 *
 * These settings are on if they are defined:
 *
 *   TICKETS      the ticket line; without it, a thread blocks until it can take the lock
 *   BUFFERED     store buffers; allows one waker
 *   LIGHT        lockers use the Unlock that has no fence
 *   LOCKED       WaitLocked and WakeLocked
 *   WAKE_ALL     a waker makes a token for every waiter, and calls WakeAll
 *   WATCH_EXITS  the waiters use WatchExits
 *   HELD_FIRST   the last locker takes the lock before anything else starts
 *   STALLED      a further peer has taken the first ticket, and is stopped
 *   OLD_MARK     an earlier wake has left its mark, and gone no further
 *   REARMED      the waiters that are ASLEEP have been woken for nothing, and sleep again
 *   CANCELLED    the number of a thread whose context may end at any moment
 *   LOST_HINT    how the hint of a death may be lost, NEVER_GIVEN or TAKEN; without it, nobody patrols
 *
 * machine.pml has the settings for faults and for membarrier. Each BUG_ name plants one bug.
 */

#ifndef WAITERS
#define WAITERS 0
#endif
#ifndef WAKERS
#define WAKERS 0
#endif
#ifndef LOCKERS
#define LOCKERS 0
#endif
#ifndef WATCHERS
#define WATCHERS 0
#endif
#ifndef ASLEEP
#define ASLEEP 0 /* how many waiters go to sleep, one by one, before anything else starts */
#endif
#ifndef EXCLUSIVE
#define EXCLUSIVE 0 /* the set of exclusive waiters */
#endif
#ifndef FILTERED
#define FILTERED 0 /* the set of waiters that the wakes' filter passes over */
#endif
#ifndef TWICE
#define TWICE 0 /* the set of threads that do their work twice */
#endif
#ifndef LATE
#define LATE 0 /* with ASLEEP, the set of threads that start only once a victim has been retired */
#endif
#ifndef NO_WAITV
#define NO_WAITV 0 /* the set of waiters that are refused futex_waitv, and so sleep ON_WORD whatever BED is */
#endif
#ifndef TRIERS
#define TRIERS 0 /* the set of lockers that make one attempt, as TryLock does, and take no ticket */
#endif
#ifndef PARKED
#define PARKED 0 /* the set of ticket holders that get no thread to sleep on */
#endif
#ifndef UNLISTED
#define UNLISTED 0 /* the set of ticket holders for which the roll has no room */
#endif
#ifndef EARLIER
#define EARLIER 0 /* the set of peers of earlier releases, whose ticket holders sleep on Turn; none may be CANCELLED */
#endif
#ifndef UNINDEXED
#define UNINDEXED 0 /* those of EARLIER that are of the first release, and do not know CallListed */
#endif
#ifndef BED
#define BED ON_WORD /* where waiters sleep; ON_BELL allows one waiter */
#endif

#define CALLERS (WAITERS + WAKERS + LOCKERS)
#define THREADS (CALLERS + WATCHERS)

#include "layout.pml"
#include "machine.pml"
#include "futex.pml"
#include "rouse.pml"
#include "list.pml"
#include "lock.pml"
#include "sleeper.pml"
#include "call.pml"
#include "earlier.pml"
#include "turn.pml"
#include "ticket.pml"
#include "wake.pml"
#include "wait.pml"
#include "retire.pml"
#include "watch.pml"
#include "threads.pml"
#include "memory.pml"
#include "judge.pml"
