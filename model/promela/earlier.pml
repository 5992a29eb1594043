/*
 * What the ticket holders and the releases of EARLIER peers do instead. This follows no Go code in the tree. Such a holder
 * sleeps on Head.Turn unless it is PARKED. Their early call to a parked holder whose turn has come is only a hint, and is left out.
 */

#if EARLIER

#define ON_TURN_BIT (MINE <= seen -> FRONT : TICKET_BIT(MINE))
#define ON_TURN_CALL (MINE <= seen -> CALL_NEXT : CALL_ALL)

inline sleep_on_turn(bound) {
	lie_down(TICKET, ON_TURN);
	if
	:: ok && !GIVES_UP(bound) ->
		asleep[TICKET] = (IN(turn_current, me) -> ON_TURN_BIT : 0);
		if
		:: asleep[TICKET] == 0
		:: atomic { bound == PATIENCE -> asleep[TICKET] = 0; late = true }
		fi
	:: else
	fi;
	get_up(TICKET)
}

inline earlier_call_front() { calls = FRONT | TICKET_BIT(serving); call_turn(calls); calls = 0 }

#define KNOWN_CALLS (IN(UNINDEXED, self) -> CALLS & ~CALL_LISTED : CALLS)

inline earlier_answer_requests() {
	if
	:: attention & KNOWN_CALLS ->
		WRITE(asked = attention & KNOWN_CALLS; attention = attention & ~asked);
		if
		:: asked & CALL_ALL -> call_turn(ANY)
		:: (asked & (CALL_NEXT | CALL_ALL)) == CALL_NEXT -> earlier_call_front()
		:: else
		fi;
		e = TICKET_OF(0);
		do
		:: atomic {
			e <= ENTRIES && (asked & (CALL_PARKED | CALL_LISTED)) ->
			if
			:: CALLABLE(e) -> poke(poked, e)
			:: else
			fi;
			e++
		   }
		:: else -> break
		od;
		atomic { e = 0; asked = 0 };
		flush(poked)
	:: else
	fi
}

#endif
