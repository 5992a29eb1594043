/* internal/sleep/rouse.go: getting the sleepers whose entries have changed out of bed. */

/* A rousal is a set of entries. No entry has number 0, so that stands for all who listen to Broadcast. */
#define LISTENERS BIT(0)

/* Rousal.Add */
inline note(r, x) { r = r | ((state[x] & BEDS) != 0 -> BIT(x) : 0) }

/* The same, for a wake that chooses every waiter. */
inline note_for_broadcast(r, x) {
	if
#ifdef BUG_BROADCAST_TO_ANY_BED
	:: (state[x] & BEDS) != 0 -> r = r | LISTENERS
#else
	:: (state[x] & BEDS) == ON_BROADCAST -> r = r | LISTENERS
#endif
	:: else -> note(r, x)
	fi
}

/* Rousal.Poke */
inline poke(r, x) {
	if
	:: state[x] & WAITING -> WRITE(state[x] = state[x] | POKED; note(r, x))
	:: else
	fi
}

/* Ticket.Bits */
#define TICKET_BIT(ticket) BIT(1 + (ticket) % 6)

/* sleep.CallTurn */
inline call_turn(bits) {
	WRITE(turn_current = 0);
	WRITE(wake_entries(WAITERS + 1, ENTRIES, bits))
}

bool answer_asleep, signalled;

/* markBell and ring */
inline ring() {
	WRITE(entry_ready = true);
	WRITE(block_ready = true);
	WRITE(rings_current = false);
	if
	:: bell_asleep -> WRITE(answer_asleep = false)
	:: else
	fi
}

/* Rousal.Flush */
inline flush(r) {
	do
	:: r == 0 -> break
	:: else ->
		d_step {
			do
			:: IN(r, e) -> break
			:: else -> e++
			od;
			r = r & ~BIT(e)
		};
		if
#if EARLIER
		:: TICKET_IN(EARLIER, e) -> atomic { calls = FRONT | TICKET_BIT(order[e]); e = 0 }; call_turn(calls); calls = 0
#endif
#if BED == ON_BELL
		:: e <= WAITERS -> e = 0; ring()
#endif
		:: else -> WRITE(asleep[e] = 0; e = 0)
		fi
	od
}

/* Rousal.Flush, for a wake that has chosen every sleeper. */
inline broadcast(r) {
	if
	:: r & LISTENERS ->
		r = r & ~LISTENERS; flush(r);
		WRITE(broadcast_current = 0);
		WRITE(wake_entries(1, WAITERS, ANY))
	:: else -> flush(r)
	fi
}
