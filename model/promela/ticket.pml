/*
 * spin.go and door.go: the order in which threads get the lock. Here package roll may give any holder any standing, and a
 * burst may end at any release: nobody may be left asleep, whatever they decide. line.pml checks what they do decide.
 */

#ifdef TICKETS

/* The rest of ticketLock.overtake, after a take. */
inline overtook() {
	if
	:: ok -> WRITE(hungry = false)
	:: else
	fi
}

/* ticketLock.try. It sets ok. */
inline try_lock(hold) {
	take(hold);
	if
	:: overtook()
	:: true
	fi
}

/* place.endTurn */
inline end_turn() {
	if
	:: MINE <= serving && ok || AVAILABLE -> WRITE(hungry = false)
	:: MINE > serving || !ok && !AVAILABLE
	fi;
	WRITE(stalled = serving != MINE; serving = (stalled -> serving : MINE + 1));
	if
	:: stalled && MINE > serving ->
		WRITE(next_ticket = (next_ticket == MINE + 1 -> MINE : next_ticket))
	:: else ->
		if
		:: next_ticket > serving -> WRITE(attention = attention | CALL_NEXT)
		:: else
		fi;
		if
		:: !ok ->
#ifdef BUG_GIVING_UP_TAKES_CALLS
			call_ticket_holders()
#else
			call_front()
#endif
		:: else
		fi
	fi
}

/* The swap in place.moveUp, which may stop at any ticket up to its own. */
inline skip_turns() {
	if
	:: serving == seen ->
		do
		:: serving < MINE -> serving++
		:: serving > seen -> break
		od
	:: else
	fi
}

/* place.join, place.awaitTurn and door.depart. seen is its reading of Serving. */
inline await_turn(hold, bound) {
	WRITE(state[TICKET] = WAITING; MINE = next_ticket; next_ticket++);
	do
	::	WRITE(state[TICKET] = state[TICKET] & ~POKED; seen = 0);
		if
		:: GIVES_UP(bound) -> break
		:: atomic { !GIVES_UP(bound) -> seen = serving }
		fi;
		if
		:: MINE <= seen ->
			take(hold);
			if
			:: ok -> break
			:: else
			fi
		:: else ->
			/* place.moveUp. place.awaitServing is a timed sleep: to the model, any delay. */
			atomic {
				state[TICKET] = state[TICKET] & ~POKED;
				if
				:: bound == PATIENCE -> late = true
				:: true
				fi;
				if
				:: serving != seen -> goto next_try
				:: else
				fi
			};
#ifndef BUG_NO_SKIP
			/* A look that finds a holder Awaited changes nothing, and is made again until it is Late or Absent. */
			if
			:: AVAILABLE ->
				if
				:: WRITE(skip_turns())
				:: !GIVES_UP(bound) ->
					take(hold);
					overtook();
					if
					:: ok -> break
					:: else
					fi
				:: GIVES_UP(bound)
				fi;
				goto next_try
			:: else
			fi;
#endif
			if
			:: GIVES_UP(bound) -> goto next_try
			:: else
			fi
		fi;
		WRITE(hungry = true);
		if
		:: MINE < seen -> WRITE(MINE = (serving == seen -> seen - 1 : MINE); serving = (serving == seen -> MINE : serving))
		:: else -> await_release(bound)
		fi;
next_try:	skip
	od;
	seen = 0;
	end_turn();
	WRITE(state[TICKET] = 0; MINE = 0; stalled = false; late = false)
}

/* Queue.Lock and spinlock.lockBriefly, with spinlock.acquire. It sets ok. */
inline lock(hold, bound) {
	if
	:: !hungry -> take(hold)
	:: else -> ok = false
	fi;
	if
	:: atomic { !ok -> in_line = in_line | BIT(me) };
		await_turn(hold, bound);
		if
		:: !ok && bound != STUBBORN -> /* it was a deadline that ended the wait */
			try_lock(hold)
		:: !ok && bound == CONTEXT
		:: else
		fi;
		in_line = in_line & ~BIT(me)
	:: else
	fi
}

/* Burst.end */
inline end_burst() {
	if
	:: WRITE(hungry = true)
	:: true
	fi
}

#else

inline lock(hold, bound) {
	atomic {
		in_line = in_line | BIT(me);
		if
		:: AVAILABLE -> in_line = in_line & ~BIT(me); seize(hold)
		:: !AVAILABLE && (bound == PATIENCE || GIVES_UP(bound)) -> in_line = in_line & ~BIT(me); ok = false
		fi
	};
	repair(hold)
}

inline end_burst() { skip }

#endif
