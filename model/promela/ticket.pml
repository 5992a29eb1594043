/* spin.go and turn.go: the order in which threads get the lock. */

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

/* ticketHolder.awaitRelease, ticketHolder.sleepOnTurn */
inline await_release(bound) {
	turn_current = turn_current | BIT(me);
	WRITE(attention = attention | (MINE <= seen -> CALL_NEXT : CALL_ALL));
	if
	:: !AVAILABLE -> fence_holder()
	:: else -> goto released
	fi;
	if
	:: !AVAILABLE ->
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
	:: else
	fi;
released:
	turn_current = turn_current & ~BIT(me)
}

/* Queue.endTurn */
inline end_turn() {
	if
	:: MINE <= serving || AVAILABLE -> WRITE(hungry = false)
	:: else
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
			calls = FRONT | TICKET_BIT(serving); call_turn(calls); calls = 0
#endif
		:: else
		fi
	fi
}

/* Queue.awaitTurn. seen is its reading of Serving. */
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
			/* ticketHolder.moveUp. awaitServing is a short timed sleep: to the model, any delay. */
			atomic {
				if
				:: bound == PATIENCE -> late = true
				:: true
				fi;
				if
				:: serving != seen -> goto again
				:: else
				fi
			};
#ifndef BUG_NO_SKIP
			if
			:: AVAILABLE ->
				if
				:: WRITE(serving = (serving == seen -> MINE : serving))
				:: GIVES_UP(bound) && MINE > seen + 1 -> WRITE(serving = (serving == seen -> seen + 1 : serving)) /* the least share */
				fi;
				goto again
			:: else
			fi;
#endif
			if
			:: GIVES_UP(bound) -> goto again
			:: else
			fi
		fi;
		WRITE(hungry = true);
		if
		:: MINE < seen -> WRITE(MINE = (serving == seen -> seen - 1 : MINE); serving = (serving == seen -> MINE : serving))
		:: else -> await_release(bound)
		fi;
again:		skip
	od;
	seen = 0;
	end_turn();
	WRITE(state[TICKET] = 0; MINE = 0; stalled = false; late = false)
}

/* Queue.Lock, Queue.lockFor and Queue.lockBriefly, with Queue.lockSlow. It sets ok. */
inline lock(hold, bound) {
	if
	:: !hungry -> take(hold)
	:: else -> ok = false
	fi;
	if
	:: atomic { !ok -> in_line = in_line | BIT(me) };
		await_turn(hold, bound);
		if
		:: !ok && bound != STUBBORN -> take(hold) /* if it was a deadline that ended the wait */
		:: !ok && bound == CONTEXT
		:: else
		fi;
		in_line = in_line & ~BIT(me)
	:: else
	fi
}

/* Queue.endBurst, which any Unlock may call. */
inline end_burst() {
	if
	:: next_ticket > serving -> WRITE(hungry = true)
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
