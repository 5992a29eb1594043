/* internal/waitlist/call.go: how the holders of tickets are called. */

#ifdef TICKETS

#define TICKET TICKET_OF(me)
#define MINE order[TICKET]

/* Whether a search finds entry x, off Turn. Neither the roll nor the chain of busy blocks misses an entry that stays in it. */
#define CALLABLE(x) ((state[x] & WAITING) && (state[x] & BEDS) != ON_TURN && x != TICKET && \
	((asked & CALL_PARKED) || !TICKET_IN(UNLISTED, x)))

/* An earlier release leaves a ticket holder's Key at zero, which is AwaitsRelease. */
#ifdef BUG_EARLIER_KEY_DIFFERS
#define AWAITS_RELEASE(x) IN(awaits_release, x)
#else
#define AWAITS_RELEASE(x) (IN(awaits_release, x) || TICKET_IN(EARLIER, x))
#endif
#define ASKED_FOR(x) ((asked & (CALL_PARKED | CALL_LISTED)) && AWAITS_RELEASE(x))

#define DUE(x) (CALLABLE(x) && (order[x] <= turn || ASKED_FOR(x)))

/*
 * List.Call, for the requests in asked. turn is its reading of Serving. The poke for a foremost holder whose turn has
 * not come is left out: that only saves time, and a newcomer, which is listed as the front at first, can take its place.
 */
inline call() {
	atomic { turn = serving; e = TICKET_OF((me == 0 -> 1 : 0)) };
	do
	:: atomic {
		if
		:: DUE(e) -> poke(poked, e)
		:: else
		fi;
		e = e + (e + 1 == TICKET -> 2 : 1);
		if
		:: e > ENTRIES ->
#if !EARLIER
			turn = 0; asked = 0;
#endif
			e = 0;
			break
		:: else
		fi
	   }
	od;
	flush(poked);
#if EARLIER
	if
#ifndef BUG_NO_CALL_NEXT
	:: asked & CALL_NEXT -> call_turn(FRONT | TICKET_BIT(turn))
#endif
	:: else
	fi;
	atomic { turn = 0; asked = 0 }
#endif
}

/* Peer.Calling, as a set of peers. Only a Close reads it. */
byte calling;

/* List.callTicketHolders */
inline answer_requests() {
	if
	:: attention & CALLS ->
#if FATE == CLOSED
		WRITE(calling = calling | BIT(self); asked = attention & CALLS; attention = attention & ~CALLS);
#else
		WRITE(asked = attention & CALLS; attention = attention & ~CALLS);
#endif
#if EARLIER && !defined(BUG_NO_CALL_ALL)
		if
		:: asked & CALL_ALL -> call_turn(ANY)
		:: else
		fi;
#endif
		call();
#if FATE == CLOSED
		atomic { calling = calling & ~BIT(self); killpoint() }
#endif
	:: else
	fi
}

inline call_ticket_holders() {
#if EARLIER
	if
	:: IN(EARLIER, self) -> earlier_answer_requests()
	:: else -> answer_requests()
	fi
#else
	answer_requests()
#endif
}

/* The call for the turn, by one that has given its own up. */
inline call_front() {
	if
#if EARLIER
	:: IN(EARLIER, me) -> earlier_call_front()
#endif
	:: else -> asked = CALL_NEXT; call()
	fi
}

#else

inline call_ticket_holders() { skip }

#endif
