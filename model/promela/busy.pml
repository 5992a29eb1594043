/*
 * A peer's chain of busy blocks (internal/sleep/pool.go), which others follow without a lock (internal/arena/busy.go).
 * Only the owner stores, and its stores arrive in order, so store buffers would add nothing.
 *
 * Blocks are numbered from 1. A set has one bit for each. Each BUG_ name plants one bug.
 */

#ifndef BLOCKS
#define BLOCKS 3
#endif
#ifndef CHANGES
#define CHANGES 6 /* how often a block turns busy or idle */
#endif

#define THREADS 2
#include "machine.pml"

byte link[BLOCKS + 1]; /* Block.NextBusy, and at 0 Life.Busy */

/* Only the checks read these. */
byte busy;   /* the set of blocks with an entry in use */
byte steady; /* those that have been busy since the reader began */
hidden byte no_missed_block; /* see CHECK */

/* pool.Get and pool.Put, when they change a block's place in the chain. */
active proctype owner() {
	byte changes, b, before;
	do
	:: atomic { changes < CHANGES -> changes++; select (b : 1 .. BLOCKS) };
		if
		:: !IN(busy, b) ->
#ifdef BUG_FRONT_BEFORE_LINK
			before = link[0]; link[0] = b; link[b] = before;
#else
			link[b] = link[0]; link[0] = b;
#endif
			atomic { busy = busy | BIT(b); b = 0; before = 0 }
		:: else ->
			d_step {
				busy = busy & ~BIT(b); steady = steady & ~BIT(b);
				do
				:: link[before] != b -> before = link[before]
				:: else -> break
				od;
				link[before] = link[b]
			};
#ifdef BUG_LINK_CLEARED
			link[b] = 0;
#endif
			atomic { b = 0; before = 0 }
		fi
	od
}

/* followChain, without its limit on steps, after which it would read every block. */
active proctype reader() {
	byte at, visited;
	steady = busy;
	do
	:: atomic {
		at = link[at]; visited = visited | BIT(at);
		if
		:: at == 0 -> break
		:: else
		fi
	}
	od;
	CHECK(no_missed_block, (steady & ~visited) == 0)
}
