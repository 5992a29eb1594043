/*
 * A topic's log, and how its messages give way while subscribers join, read and leave (topic/evict.go, subscribe.go, cursor.go
 * and lossy.go; internal/shape/log.go). place.pml keeps publishers apart, so here each has its own pages, of one message each.
 * Only the log's quota limits admission, and a publisher that is refused gives up that call.
 *
 * Threads are numbered from 0 in the order publishers, ordinary subscribers, Lossy ones.
 *
 * These settings are on if they are defined:
 *
 *   WAITS     a subscriber waits for a message; otherwise it tries only if there is one
 *   CLOSES    an ordinary subscriber may close, between calls or while its handler runs
 *   BUFFERED  stores by Put are buffered
 *
 * machine.pml has the settings for faults. Each BUG_ name plants one bug.
 */

#ifndef PUBLISHERS
#define PUBLISHERS 1
#endif
#ifndef READERS
#define READERS 0 /* ordinary subscribers */
#endif
#ifndef SKIMMERS
#define SKIMMERS 0 /* Lossy ones */
#endif
#ifndef PAGES
#define PAGES 2 /* of each publisher */
#endif
#ifndef QUOTA
#define QUOTA 2
#endif
#ifndef KEPT
#define KEPT 0 /* keptCells, which any claim here may use */
#endif
#ifndef HISTORY
#define HISTORY 0
#endif
#ifndef CALLS
#define CALLS 3 /* by the first publisher */
#endif
#ifndef RIVAL_CALLS
#define RIVAL_CALLS 1 /* by each other */
#endif
#ifndef JOINS
#define JOINS 1 /* by each ordinary subscriber, in the same seat */
#endif
#ifndef FAILING
#define FAILING 0 /* the set of publishers whose fills may fail */
#endif
#ifndef TRY_NEWEST
#define TRY_NEWEST 1 /* the try before this is tryHalfway, unless it is the first */
#endif

#define THREADS (PUBLISHERS + READERS + SKIMMERS)
#ifdef BUG_NO_SPARE_CELLS
#define CELLS (QUOTA + KEPT)
#else
#define CELLS (QUOTA + KEPT + PUBLISHERS)
#endif

/* The words that may be stored without a fence. */
#define END_HINT 0
#define SUBSCRIBER(t) (3 * ((t) - PUBLISHERS))
#define POSTED(t) (1 + SUBSCRIBER(t)) /* Seat's Tenant, if it is not Lossy */
#define CURSOR(t) (2 + SUBSCRIBER(t))
#define PIN(t) (3 + SUBSCRIBER(t)) /* the page that it holds, plus one */
byte word[1 + SUBSCRIBER(THREADS)];

byte cell[CELLS], page_of[CELLS]; /* shape.Entry: a message's number plus CELLS, and its place */
#define CELL(seq) cell[(seq) % CELLS]
byte floor_at = 1, cleared = 1, joins;
byte mark[PUBLISHERS * PAGES]; /* Page.Until */

/* Only the checks read these. */
byte published;                  /* how many messages have been */
byte body[PUBLISHERS * PAGES];   /* which message a page has, or zero */
byte reading[THREADS];           /* the page that a handler has, plus one */
byte ready;                      /* the set of ordinary subscribers that have joined, and not left */
byte wanted[THREADS];            /* Subscriber.next */
#define mine wanted[me]
hidden byte no_overwrite, one_order, nothing_missed, exact_missed; /* see CHECK */

#include "topic.pml"

/* shape.Topic.Next. It sets next, and must not take the log for a damaged one. */
inline find_next() {
	next = LOAD(END_HINT);
	do
	:: d_step {
		CELL(next) != next ->
		CHECK(one_order, CELL(next) >= next + CELLS && CELL(next) < cleared + 2 * CELLS);
		next = CELL(next) - CELLS + 1
	   }
	:: CELL(next) == next -> break
	od
}

/* survey.readSeats */
inline read_seats() {
#ifndef BUG_JOINS_AFTER_SEATS
	known_joins = joins;
#endif
	find_next();
	atomic { passed = next; fresh = true; k = PUBLISHERS };
	do
	:: k < PUBLISHERS + READERS && word[POSTED(k)] -> d_step { passed = (IN(gone, k) -> passed : MIN(passed, word[CURSOR(k)])); k++ }
	:: d_step { k < PUBLISHERS + READERS && !word[POSTED(k)] -> k++ }
	:: k == PUBLISHERS + READERS -> break
	od;
#ifdef BUG_JOINS_AFTER_SEATS
	known_joins = joins;
#endif
	atomic { passed = MAX(passed, cleared); k = 0 }
}

inline check_cursors() {
	d_step {
		for (i : PUBLISHERS .. THREADS - 1) { CHECK(nothing_missed, !IN(ready & ~gone, i) || word[CURSOR(i)] >= cleared) };
		skip
	}
}

/* survey.evict, of the messages below until */
inline evict() {
#ifdef BUG_JOINS_BEFORE_FLOOR
	k = joins == known_joins;
	WRITE(floor_at = MAX(floor_at, until));
#else
	WRITE(floor_at = MAX(floor_at, until)); /* E2 */
	k = joins == known_joins;               /* E3 */
#endif
	WRITE(cleared = (k -> MAX(cleared, until) : cleared); k = 0; until = 0; check_cursors()) /* E4 */
}

#define TURN (me * PAGES + turn) /* the page at Tail */

/* survey.place, from TURN on. It sets ok, refused or until. */
inline find_place() {
	old_cleared = cleared; /* E5 */
	do
	:: d_step { tried < PAGES -> k = PUBLISHERS };
		do
		:: d_step { k < THREADS && (word[PIN(k)] != TURN + 1 || IN(gone, k)) -> k++ }
		:: k == THREADS || word[PIN(k)] == TURN + 1 && !IN(gone, k) -> break
		od;
		atomic { until = (k < THREADS -> 255 : mark[TURN]); k = 0 };
		if
		:: until != 255 && until > old_cleared && until > passed && !fresh -> read_seats()
		:: else
		fi;
		if
		:: d_step {
			until <= old_cleared ->
			for (i : PUBLISHERS .. THREADS - 1) { CHECK(no_overwrite, reading[i] != TURN + 1) };
			body[TURN] = 0; ok = true; until = 0
		   };
			break
		:: until > old_cleared && until <= passed -> break
		:: d_step { until > old_cleared && until > passed -> until = 0; tried++; turn = (turn + 1) % PAGES }
		fi
	:: d_step { tried == PAGES -> refused = true }; break
	od;
	atomic { old_cleared = 0; tried = 0 }
}

/* Topic.try. A handle's knowledge is passed and known_joins. */
inline try() {
	find_next();
	atomic { admitted = next >= cleared && next - cleared < QUOTA; next = 0 };
	do
	:: !ok && !refused ->
		if /* survey.begin, and the start of survey.admit */
		:: !admitted || known_joins != joins -> read_seats()
		:: else
		fi;
		if
		:: d_step { /* survey.admitToLog */
			!admitted ->
			until = (next >= cleared + QUOTA && cleared < passed -> MIN(next - QUOTA + 1, passed) : 0);
			admitted = until == 0 && next < cleared + QUOTA + KEPT;
			refused = until == 0 && !admitted; next = 0
		   }
		:: d_step { admitted -> next = 0 }
		fi;
		if
		:: admitted -> find_place()
		:: else
		fi;
		atomic { fresh = false; next = 0 };
		if
		:: until != 0 -> evict()
		:: else
		fi
	:: d_step { ok || refused -> admitted = false; refused = false }; break
	od
}

#ifdef BUG_PUBLISH_WITHOUT_SWAP
#define CELL_UNCHANGED true
#else
#define CELL_UNCHANGED (CELL(next) == next)
#endif

/* Topic.commit */
inline commit() {
	do
	::	find_next();
		WRITE(mark[TURN] = MAX(mark[TURN], next + 1));
		if
		:: !CELL_UNCHANGED
		:: atomic {
			CELL_UNCHANGED ->
			d_step {
				published++;
				CHECK(one_order, next == published && next < cleared + CELLS);
				CELL(next) = next + CELLS; page_of[next % CELLS] = TURN; body[TURN] = next
			};
			killpoint()
		   };
			break
		fi
	od;
	atomic { put(END_HINT, next + 1); next = 0; killpoint() };
	atomic { fence(); roused = queued }
}

active [PUBLISHERS] proctype publisher() {
	byte calls, turn, tried, k, next, until, old_cleared, passed, known_joins;
	bool ok, refused, admitted, fresh;
	do
	:: d_step { word[END_HINT] != 0 && calls < (me == 0 -> CALLS : RIVAL_CALLS) -> calls++; ADD(busy) };
		try();
		REMOVE(busy);
		if /* the fill, for any length of time */
		:: d_step { ok -> ADD(busy) }; commit(); turn = (turn + 1) % PAGES
		:: ok && IN(FAILING, me) -> turn = (turn + 1) % PAGES
		:: !ok
		fi;
		atomic { ok = false; REMOVE(busy) }
	:: d_step { calls == (me == 0 -> CALLS : RIVAL_CALLS) && passed != 0 -> passed = 0; known_joins = 0; turn = 0 }
	od;
	END(calls = 0; turn = 0; k = 0; next = 0; until = 0; passed = 0; known_joins = 0; ok = false; admitted = false)
}

/* Subscriber.catchUp */
inline catch_up() {
	mine = MAX(mine, floor_at);
	find_next();
	atomic { mine = MAX(mine, next - MIN(HISTORY, next - 1)); next = 0 }
}

/* Subscribe returns. The subscriber starts no later than its history, or what is left of that. */
#define SUBSCRIBED CHECK(nothing_missed, mine <= published + 1 && (mine <= floor_at || mine + HISTORY <= published + 1))

#ifdef WAITS
#define MAY_TAKE true
#else
#define MAY_TAKE (MAX(mine, floor_at) <= published)
#endif

inline pin() {
#ifdef BUG_PIN_WITHOUT_FENCE
	put(PIN(me), page + 1)
#else
	WRITE(word[PIN(me)] = page + 1) /* S1 */
#endif
}

#if READERS
/* Subscriber.join, in a seat that Table.Take has cleared */
inline join() {
	catch_up();
	put(CURSOR(me), mine);
#ifdef BUG_JOINS_BEFORE_SEAT
	WRITE(joins++); WRITE(word[POSTED(me)] = true);
#else
	WRITE(word[POSTED(me)] = true); /* J1 */
	WRITE(joins++);                 /* J2 */
#endif
#ifndef BUG_NO_FLOOR_AFTER_JOINING
	catch_up(); /* J3 */
#endif
	WRITE(word[CURSOR(me)] = mine; ADD(ready); SUBSCRIBED; check_cursors())
}

inline vacate() { WRITE(word[POSTED(me)] = false; REMOVE(ready)) }

active [READERS] proctype reader() {
	byte joined, next, page;
	do
	:: d_step { word[END_HINT] != 0 && joined < JOINS -> joined++; ADD(busy); word[CURSOR(me)] = 0 };
		join();
		do /* Subscriber.read */
#ifdef WAITS
		:: CELL(mine) == mine -> wait()
#endif
		:: d_step {
			CELL(mine) != mine ->
			CHECK(nothing_missed, CELL(mine) == mine + CELLS);
			page = page_of[mine % CELLS]
		   };
			atomic {
				CHECK(nothing_missed, body[page] == mine);
				reading[me] = page + 1; mine++; LEAVE_QUEUE; killpoint()
			};
			if /* the handler, for any length of time */
			:: d_step { reading[me] = 0; page = 0 }; WRITE(word[CURSOR(me)] = mine)
#ifdef CLOSES
#ifdef BUG_SEAT_GOES_BEFORE_PIN
			:: vacate(); pin();
#else
			:: pin(); vacate();
#endif
				atomic { reading[me] = 0; page = 0; word[PIN(me)] = 0 };
				break
			fi
		:: vacate(); break
#else
			fi
#endif
		od;
		atomic { mine = 0; LEAVE_QUEUE; REMOVE(busy) }
	od;
	END(reading[me] = 0; mine = 0; joined = 0; next = 0; page = 0)
}
#endif

#if SKIMMERS
/* Subscriber.aim */
inline aim() {
	seq = MAX(mine, floor_at);
#ifndef BUG_NEWEST_NOT_TRIED
	if
	:: tries > 0 && tries >= TRY_NEWEST - 1 ->
		find_next();
		atomic { seq = MAX(seq, (tries == TRY_NEWEST -> next - 1 : (seq + next) / 2)); next = 0 }
	:: else
	fi
#endif
}

#ifdef BUG_MISSED_FORGETS_LOSSES
#define LOSE mine = seq + 1
#else
#define LOSE skip
#endif

/* Subscriber.skim. It sets ok, and then got is what the caller finds in the body. */
inline skim() {
	do
	:: tries <= TRY_NEWEST ->
		aim();
		if
		:: CELL(seq) == seq -> break
		:: d_step { CELL(seq) > seq + CELLS -> CHECK(one_order, floor_at > seq) }
		:: d_step { CELL(seq) == seq + CELLS -> page = page_of[seq % CELLS] };
			if /* Subscriber.secure */
			:: pin();
				atomic { ok = floor_at <= seq; got = body[page]; reading[me] = (ok -> page + 1 : 0); killpoint() } /* S2 */
#ifdef BUG_FLOOR_BEFORE_COPY
			:: ok = floor_at <= seq; got = body[page]
#else
			:: got = body[page]; ok = floor_at <= seq
#endif
			fi
		fi;
		if
		:: ok -> break
		:: atomic { !ok -> LOSE; fence(); word[PIN(me)] = 0; got = 0; page = 0; seq = 0; tries++ }
		fi
	:: else -> break
	od
}

active [SKIMMERS] proctype skimmer() {
	byte next, seq, page, got, tries;
	byte counted; /* the first message, plus those received and those Missed */
	bool ok;
	atomic { word[END_HINT] != 0 -> ADD(busy) };
	catch_up();
	atomic { SUBSCRIBED; counted = mine };
	do
	:: MAY_TAKE ->
		skim();
		if
		:: d_step {
			ok ->
			CHECK(no_overwrite, got == seq);
			counted = counted + 1 + seq - mine; mine = seq + 1;
			CHECK(exact_missed, counted == got + 1);
			LEAVE_QUEUE; ok = false; seq = 0; page = 0; got = 0; tries = 0
		   };
			atomic { fence(); reading[me] = 0; word[PIN(me)] = 0 } /* after the handler */
		:: d_step { !ok -> seq = 0; tries = 0 };
#ifdef WAITS
			wait()
#endif
		fi
	od;
	END(reading[me] = 0; mine = 0; counted = 0; seq = 0; page = 0; got = 0; tries = 0; ok = false)
}
#endif

#include "memory.pml"

#define STRANDED(t) (t < THREADS && IN(queued, t) && MAX(wanted[t % THREADS], floor_at) <= published)

/* It is shape.InitTopic. Then no subscriber may be left asleep beside a message that it could take. */
active proctype judge() {
	d_step { for (i : 1 .. CELLS) { CELL(i) = i }; word[END_HINT] = 1 };
#ifdef WAITS
	d_step { ALL_AT_REST && (STRANDED(1) || STRANDED(2) || STRANDED(3)) -> CHECK(no_lost_wake_up, false) }
#endif
}
