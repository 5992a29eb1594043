/* spin.go: how the holder of a ticket asks for a call, and sleeps. */

#ifdef TICKETS

/* Header.Indexed, of a peer's number plus one. */
#define INDEXED(peer) !IN(UNINDEXED * 2, peer)

#if defined(BUG_LISTED_CALL_TO_ANY)
#define MAY_CALL_LISTED !IN(UNLISTED | UNINDEXED, me)
#elif defined(BUG_LISTED_CALL_BY_ANY)
#define MAY_CALL_LISTED (!IN(UNINDEXED, me) && INDEXED(holder))
#else
#define MAY_CALL_LISTED (!IN(UNLISTED | UNINDEXED, me) && INDEXED(holder))
#endif
#define POKE_CALL (MAY_CALL_LISTED -> CALL_LISTED : CALL_PARKED)

#if EARLIER
#define MY_CALL (IN(EARLIER & ~PARKED, me) -> ON_TURN_CALL : POKE_CALL)
#define TURN_UNCHANGED (!IN(EARLIER, me) || IN(turn_current, me))
#else
#define MY_CALL POKE_CALL
#define TURN_UNCHANGED true
#endif

#ifdef BUG_HOLDER_NOT_COMPARED
#define STILL_HELD !AVAILABLE
#else
#define STILL_HELD (!AVAILABLE && LOAD(OWNER) % USER == holder)
#endif
/* One step will do, because only the first of these can turn true again. */
#define UNANSWERED (STILL_HELD && TURN_UNCHANGED && !ROUSED(TICKET))

/*
 * place.sleep. It shares schedule, sleepOnWord and the bell with the waiters, whose configurations check those step by step.
 * So here lying down is one step and getting up is another, and one that is parked needs only the poke.
 */
inline sleep_in_line(bound) {
	if
#if PARKED
	:: IN(PARKED, me) ->
		if
		:: ROUSED(TICKET) || GIVES_UP(bound)
		:: atomic { bound == PATIENCE -> late = true }
		fi
#endif
#if EARLIER
	:: IN(EARLIER & ~PARKED, me) -> sleep_on_turn(bound)
#endif
	:: else ->
		do
		:: atomic {
			asleep[TICKET] == 0 || bound == PATIENCE ->
			late = late || asleep[TICKET] != 0;
			on_thread(TICKET);
			lie_down(TICKET, ON_WORD);
			if
			:: ok && !GIVES_UP(bound) -> asleep[TICKET] = OWN_WORD
			:: else -> asleep[TICKET] = 0; get_up(TICKET); break
			fi
		   }
		od
	fi
}

/*
 * The Key of this thread's ticket. The model resets it when place.awaitRelease returns. The code leaves
 * that to place.awaitServing, and can only get more pokes for it.
 */
inline set_key() { awaits_release = awaits_release | BIT(TICKET) & ~(EARLIER << TICKET_OF(0)) }
inline reset_key() { awaits_release = awaits_release & ~BIT(TICKET) }

/* place.awaitRelease */
inline await_release(bound) {
	atomic {
		holder = LOAD(OWNER) % USER;
#ifndef BUG_KEY_AFTER_REQUEST
		set_key()
#endif
	};
#if EARLIER
	if
	:: IN(EARLIER, me) -> turn_current = turn_current | BIT(me)
	:: else
	fi;
#endif
	WRITE(attention = attention | MY_CALL; announce());
#ifdef BUG_KEY_AFTER_REQUEST
	set_key();
#endif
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
	:: UNANSWERED -> sleep_in_line(bound)
	:: else
	fi;
released:
	atomic { reset_key(); turn_current = turn_current & ~BIT(me); holder = 0 }
}

#endif
