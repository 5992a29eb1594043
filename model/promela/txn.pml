/*
 * Transactions (internal/txn), load by load and swap by swap. Only a log is stored without a fence,
 * and the commit fences before anybody may trust that, so store buffers would add nothing.
 *
 * There are two domains, the heap's and a lock table's shelf, with two cells each. A transaction flips both.
 * Thread 0 makes one. If it is killed, it comes back as its slot's heir, and makes one on the heap with the same log.
 *
 * These settings are on if they are defined:
 *
 *   IN_SHELF     the transactions are on the shelf, and not on the heap
 *   OBSERVER     thread 2 is an observer
 *   FREES_CELL   thread 1's last transaction unlinks the second cell, whose memory then becomes zeroed data
 *   FREES_TABLE  thread 1 ends by settling thread 0's death and deleting the table, which becomes zeroed data
 *
 * machine.pml has the settings for faults. Each BUG_ name plants one bug.
 */

#ifndef ROUNDS
#define ROUNDS 1 /* how many transactions thread 1 makes */
#endif

#define THREADS 2
#include "machine.pml"

#define HEAP 0
#define SHELF 1
#ifdef IN_SHELF
#define HOME SHELF
#else
#define HOME HEAP
#endif

/* A revision is a number above an author, and a cell a stamp above a value. A log's entry is a cell's index above a value. */
#define JOIN(high, low) ((high) * 4 + (low))
#define HIGH(w) ((w) / 4)
#define LOW(w) ((w) % 4)
#define UNLINKED 2 /* the first cell's value once the second is not a cell */

#ifdef BUG_NO_STAMPS
#define STAMPED(v, value) (value)
#else
#define STAMPED(v, value) JOIN(HIGH(v), value)
#endif

/* The heap's first cell is never freed, so it may start as zero. */
#if defined(BUG_NO_PREPARE) || defined(BUG_NO_STAMPS)
#define PREPARED 0
#else
#define PREPARED 60 /* a stamp of 15, which no commit here gives */
#endif

byte revision[2];
byte cell[4] = { 0, PREPARED, PREPARED, PREPARED };
byte log_domain[THREADS]; /* plus one */
byte log_revision[THREADS], log_entry[2 * THREADS];

/* Only the checks read these. */
byte truth[4]; /* each cell's value, by the commits so far */
hidden byte whole_commits, no_late_write, sound_log; /* see CHECK */

#define CELL(k) (2 * d + (k))
#define AUTHOR (LOW(v) - 1)
#define LASTED (revision[d] == v)

inline forget() { v = 0; old[0] = 0; old[1] = 0; change[0] = 0; change[1] = 0; damaged = false }

inline read_entry(k) {
	change[k] = log_entry[2 * AUTHOR + k];
	old[k] = cell[HIGH(change[k])]
}

/* Tx.readLog. Its looks at the revision on the way only end it sooner. */
inline read_log() {
	damaged = log_revision[AUTHOR] != v;
	read_entry(0);
	read_entry(1)
}

inline write_cell(k) {
	if
	:: cell[HIGH(change[k])] == old[k] && old[k] != STAMPED(v, LOW(change[k])) ->
		CHECK(no_late_write, LASTED);
		cell[HIGH(change[k])] = STAMPED(v, LOW(change[k]))
	:: else
	fi;
	old[k] = 0; change[k] = 0
}

inline take_author_off() {
	if
	:: LASTED ->
		CHECK(whole_commits, LOW(cell[CELL(0)]) == truth[CELL(0)] && LOW(cell[CELL(1)]) == truth[CELL(1)]);
		revision[d] = JOIN(HIGH(v), 0)
	:: else
	fi;
	v = 0
}

/* Tx.writeOut */
inline write_out() {
	WRITE(d_step { write_cell(0) });
	WRITE(d_step { write_cell(1) });
	WRITE(d_step { take_author_off() })
}

/* Writer.help */
inline help() {
	read_log();
	if
#ifdef BUG_HELP_UNCHECKED
	:: !damaged -> write_out()
	:: d_step { damaged -> forget() }
#else
	:: d_step { LASTED -> CHECK(sound_log, !damaged) }; write_out()
	:: d_step { !LASTED -> forget() }
#endif
	fi
}

/* Writer.Finish, on thread 0's log. Its caller need not have the domain's object open. */
inline finish() {
	d = log_domain[0];
	v = log_revision[0];
	if
	:: d_step { d != 0 && revision[d - 1] == v -> d-- }; help()
	:: d_step { d == 0 || revision[d - 1] != v -> v = 0 }
	fi;
	d = 0
}

#ifdef FREES_CELL
#define UNLINKS (me == 1 && left == 1)
#else
#define UNLINKS false
#endif

/* Writer.commit, up to its swap. An entry's two stores are one step. */
inline write_log() {
	WRITE(change[0] = JOIN(CELL(0), (UNLINKS -> UNLINKED : 1 - LOW(old[0]))); log_entry[2 * me] = change[0]);
	WRITE(change[1] = JOIN(CELL(1), 1 - LOW(old[1])); log_entry[2 * me + 1] = change[1]);
	WRITE(log_revision[me] = JOIN(HIGH(v) + 1, me + 1));
	WRITE(log_domain[me] = d + 1)
}

inline commit() {
	CHECK(whole_commits, LOW(old[0]) == truth[CELL(0)] && LOW(old[1]) == truth[CELL(1)]);
	truth[CELL(0)] = LOW(change[0]); truth[CELL(1)] = LOW(change[1]);
	v = JOIN(HIGH(v) + 1, me + 1); revision[d] = v;
	left--
}

active [THREADS] proctype writer() {
	byte left = (me == 0 -> 1 : ROUNDS), d = HOME, v, old[2], change[2];
	bool damaged;
again:
	do /* Writer.Run */
	:: atomic { left > 0 -> v = revision[d] };
		if
		:: LOW(v) != 0 -> help()
		:: else ->
			old[0] = cell[CELL(0)];
			old[1] = cell[CELL(1)];
			if
			:: d_step { !LASTED -> forget() }
			:: d_step { LASTED && LOW(old[0]) == UNLINKED -> forget(); left = 0 }
			:: LASTED && LOW(old[0]) != UNLINKED ->
				write_log();
				if
				:: atomic { LASTED -> d_step { commit() }; killpoint() }; write_out()
				:: d_step { !LASTED -> forget() }
				fi;
				WRITE(log_domain[me] = 0)
			fi
		fi
	:: left == 0 -> break
	od;
#ifdef FREES_CELL
	atomic { me == 1 -> cell[CELL(1)] = 0; truth[CELL(1)] = 0 };
#endif
#ifdef FREES_TABLE
	me == 1 && fate[0] == KILLED;
	finish();
	d_step { revision[SHELF] = 0; cell[2 * SHELF] = 0; cell[2 * SHELF + 1] = 0 };
#endif
	false;
cut:
	atomic { forget(); d = 0; left = 1; fate[me] = KILLED; faults++ };
#ifndef BUG_HEIR_SKIPS_FINISH
	finish(); /* Writer.Use */
#endif
	goto again
}

#ifdef OBSERVER
#define SEEN(k) (LOW(v) != 0 -> LOW(change[k]) : LOW(old[k]))

/* Tx.Glance */
active proctype observer() {
	byte d = HOME, v, old[2], change[2];
	bool damaged;
	v = revision[d];
	if
	:: LOW(v) != 0 -> read_log()
	:: else -> old[0] = cell[CELL(0)]; old[1] = cell[CELL(1)]
	fi;
	d_step {
		CHECK(sound_log, !LASTED || !damaged);
		CHECK(whole_commits, !LASTED || SEEN(0) == truth[CELL(0)] && SEEN(1) == truth[CELL(1)]);
		forget()
	}
}
#endif
