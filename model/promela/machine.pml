/*
 * What the models run on: the CPU, and the ways in which a thread is cut short.
 * The model supplies THREADS, and word, the array to which stores may be buffered.
 *
 * membarrier does nothing, unless HONEST is defined. That covers every set of CPUs that it could miss, since
 * a buffer may drain at any time anyway. HONEST also takes away the second look, which could hide a lost wake-up.
 */

#ifndef VICTIMS
#define VICTIMS 0 /* the set of threads that may meet FATE after any store */
#endif
#ifndef FAULTS
#define FAULTS 1 /* how many of them do, at most */
#endif
#ifndef WHILE
#define WHILE true /* when they may */
#endif
#ifndef FATE
#define FATE KILLED
#endif

#define me _pid

#define BIT(t) (1 << (t))
#define IN(set, t) (((set) & BIT(t)) != 0)

/* What has become of each thread. */
#define RUNNING 0
#define FINISHED 1
#define KILLED 2
#define CLOSED 3  /* its pages have been replaced, so its later stores reach nobody */
#define STOPPED 4 /* for ever; a stop that ends is just another interleaving */
byte fate[THREADS];
byte faults;

/* Spin prints a failed assertion, so each one mentions its property, which is always false. */
hidden byte exclusion, no_lost_wake_up, buffer_is_deep_enough;
#define CHECK(property, holds) assert(property || (holds))

hidden byte i, j; /* scratch within one step */

#ifdef BUFFERED

/* As on x86: a thread's stores reach memory in order but late, and it sees its own at once. */
#define DEPTH 6
#define SLOT(t, k) ((t) * DEPTH + (k))
byte buffered[THREADS], place[THREADS * DEPTH], value[THREADS * DEPTH];
byte due[THREADS * DEPTH]; /* the set of threads that have announced themselves while a store was buffered */
hidden byte slot;

#define FORWARD(k, w, older) (buffered[me] > k && place[SLOT(me, k)] == w -> value[SLOT(me, k)] : older)
#define LOAD(w) FORWARD(5, w, FORWARD(4, w, FORWARD(3, w, FORWARD(2, w, FORWARD(1, w, FORWARD(0, w, word[w]))))))

/* Word32.Put, Word64.Put, or the caller's plain store. */
inline put(w, datum) {
	d_step {
		CHECK(buffer_is_deep_enough, buffered[me] < DEPTH);
		value[SLOT(me, buffered[me])] = datum;
		place[SLOT(me, buffered[me])] = w;
		buffered[me]++
	}
}

inline commit_oldest(t) {
	word[place[SLOT(t, 0)]] = value[SLOT(t, 0)];
	buffered[t]--;
	for (slot : SLOT(t, 0) .. SLOT(t, buffered[t]) - 1) {
		place[slot] = place[slot + 1]; value[slot] = value[slot + 1]; due[slot] = due[slot + 1]
	};
	place[slot] = 0; value[slot] = 0; due[slot] = 0
}

inline drain(t) {
	do
	:: buffered[t] > 0 -> commit_oldest(t)
	:: else -> break
	od
}

/* asm.Fence, which is also part of every sync/atomic write and every system call. */
inline fence() { d_step { drain(me); skip } }

#else

#define LOAD(w) word[w]
inline put(w, datum) { word[w] = datum }
inline fence() { skip }

#endif

#if defined(BUFFERED) && defined(HONEST)
inline membarrier() { d_step { for (i : 0 .. THREADS - 1) { drain(i) }; skip } }
#else
inline membarrier() { skip }
#endif

#if defined(BUFFERED) && !defined(HONEST)
#define SECOND_LOOK

/* Part of the write with which a waiter says that it waits. */
inline announce() {
	d_step {
		for (i : 0 .. THREADS - 1) {
			for (slot : SLOT(i, 0) .. SLOT(i, buffered[i]) - 1) { due[slot] = due[slot] | BIT(me) }
		};
		skip
	}
}

/*
 * fence.Settle passes. THE ASSUMPTION: a store that was buffered when this thread
 * announced itself has reached memory by now. Any later store may still be buffered.
 */
inline settle() {
	d_step {
		for (i : 0 .. THREADS - 1) {
			do
			:: IN(due[SLOT(i, 0)], me) -> commit_oldest(i)
			:: else -> break
			od
		};
		skip
	}
}
#else
inline announce() { skip }
#endif

hidden byte sum;
inline put_sum(w, delta) { d_step { sum = LOAD(w) + (delta); put(w, sum) } }

/* killpoint.At. Others cannot tell when a thread ended, only which store was its last. */
inline killpoint() {
#if VICTIMS
	if
	:: IN(VICTIMS, me) && faults < FAULTS && WHILE -> goto cut
	:: true
	fi
#else
	skip
#endif
}

/* One sync/atomic write. A compare-and-swap loop counts as its last, successful turn. */
#define WRITE(change) atomic { fence(); change; killpoint() }
