/* turn.go: how the holder of a ticket sleeps, and how it is called. */

/* What, besides the lock, can end a wait for it. */
#define STUBBORN 0 /* nothing */
#define CONTEXT 1
#define PATIENCE 2 /* a deadline, which may pass during any sleep */

#define GIVES_UP(bound) (bound == CONTEXT && CONTEXT_DONE(me) || late)

/* waiter.word and waiter.turn, kept only for the thread that can be cancelled. */
byte on_thread, turn_bit;

/* waiter.sleepOn */
inline sleep_on(x, mask) {
#ifdef CANCELLED
	if
	:: me == CANCELLED -> atomic { on_thread = (x == 0 -> 0 : BIT(x)); turn_bit = mask }
	:: else
	fi
#else
	skip
#endif
}

/* waiter.lieDown. It sets ok. */
inline lie_down(x, bed) {
	WRITE(ok = !ROUSED(x); state[x] = (ok -> state[x] & ~(BEDS | STIRRED) | bed : state[x]))
}

/* waiter.endSleep, waiter.getUp */
inline get_up(x) { WRITE(sleep_on(0, 0); state[x] = state[x] & ~(BEDS | STIRRED); ok = false) }

#ifdef TICKETS

#define TICKET TICKET_OF(me)
#define MINE order[TICKET]
#define MY_BIT (MINE <= seen -> FRONT : TICKET_BIT(MINE))

#ifdef BUG_LISTED_CALL_TO_ANY
#define INDEXED(peer) true
#else
#define INDEXED(peer) !IN(UNINDEXED * 2, peer)
#endif
#ifdef BUG_LISTED_CALL_BY_ANY
#define HAS_LISTING true
#else
#define HAS_LISTING !IN(UNLISTED, me)
#endif
#define MY_CALL (!IN(PARKED, me) -> (MINE <= seen -> CALL_NEXT : CALL_ALL) : (HAS_LISTING && INDEXED(holder) -> CALL_LISTED : CALL_PARKED))

#ifdef BUG_HOLDER_NOT_COMPARED
#define STILL_HELD !AVAILABLE
#else
#define STILL_HELD (!AVAILABLE && LOAD(OWNER) % USER == holder)
#endif
/* One step will do, because only the first of these can turn true again. */
#define UNANSWERED (STILL_HELD && IN(turn_current, me) && !ROUSED(TICKET))

/* place.sleepOnTurn. One that is parked relies on the doorbell, which other configurations check. */
inline sleep_on_turn(bound) {
	if
#if PARKED
	:: IN(PARKED, me) ->
		if
		:: ROUSED(TICKET) || GIVES_UP(bound)
		:: atomic { bound == PATIENCE -> late = true }
		fi
#endif
	:: else ->
		atomic { sleep_on(TICKET, MY_BIT); lie_down(TICKET, ON_TURN) };
		if
		:: ok && !GIVES_UP(bound) ->
			asleep[TICKET] = (IN(turn_current, me) -> MY_BIT : 0);
			if
			:: asleep[TICKET] == 0
			:: atomic { bound == PATIENCE -> asleep[TICKET] = 0; late = true }
			fi
		:: else
		fi;
		get_up(TICKET)
	fi
}

/* place.awaitRelease */
inline await_release(bound) {
	holder = LOAD(OWNER) % USER;
	turn_current = turn_current | BIT(me);
	WRITE(attention = attention | MY_CALL; announce());
#ifdef LIGHT
	if
	:: UNANSWERED && light -> /* fence.Heavy */
#ifndef BUG_NO_MEMBARRIER
		membarrier();
#endif
#if defined(SECOND_LOOK) && !defined(BUG_NO_TICKET_SECOND_LOOK)
		/* The timed sleep, which only an answer or the end of the bound cuts short. */
		if
#ifdef BUG_LOOK_TOO_SOON
		:: true
#endif
		:: settle()
		:: !UNANSWERED || GIVES_UP(bound) -> goto released
		fi
#endif
	:: else
	fi;
#endif
	if
	:: UNANSWERED -> sleep_on_turn(bound)
	:: else
	fi;
released:
	atomic { turn_current = turn_current & ~BIT(me); holder = 0 }
}

/* list.callParked. Neither the roll nor the chain of busy blocks misses an entry that stays in it. */
inline call_parked(listed) {
	for (e : TICKET_OF(0) .. ENTRIES) {
		if
		:: IN(PARKED, e - TICKET_OF(0)) && !(listed && IN(UNLISTED, e - TICKET_OF(0))) -> atomic { poke(poked, e) }
		:: else
		fi
	};
	e = 0
}

#define KNOWN_CALLS (CALL_NEXT | CALL_ALL | CALL_PARKED | (IN(UNINDEXED, me) -> 0 : CALL_LISTED))

/* list.callTicketHolders */
inline call_ticket_holders() {
	if
	:: attention & KNOWN_CALLS ->
		WRITE(asked = attention & KNOWN_CALLS; attention = attention & ~asked);
		if
		:: asked & (CALL_NEXT | CALL_ALL) ->
			atomic {
				calls = ((asked & CALL_ALL) != 0 -> ANY : FRONT | TICKET_BIT(serving));
				asked = asked & ~(CALL_NEXT | CALL_ALL)
			};
			call_turn(calls);
			calls = 0
		:: else
		fi;
#if PARKED
		if
		:: asked != 0 -> call_parked((asked == CALL_LISTED)); asked = 0
		:: else
		fi
#endif
	:: else
	fi
}

#else

inline call_ticket_holders() { skip }

#endif
