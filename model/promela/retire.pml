/* retire.go: dealing with peer id, which writes no more. */

#ifdef WATCH_EXITS
#define WATCHES_EXITS(x) true
#else
#define WATCHES_EXITS(x) (x > WAITERS)
#endif

/* view.untilRetired asks this before each block. */
#if WATCHERS > 1
#define WANTED (seat[id] != FREE)
#else
#define WANTED true
#endif

/* view.withdraw. It sets owed, and met if the peer has an entry in the queue. */
inline withdraw() {
#ifdef TICKETS
	if
	:: id < CALLERS && WANTED -> WRITE(state[TICKET_OF(id)] = state[TICKET_OF(id)] & ~WAITING)
	:: else
	fi;
#endif
	if
	:: id < WAITERS && WANTED ->
		WRITE(state[ENTRY_OF(id)] = state[ENTRY_OF(id)] & ~WAITING; owed = OWED(ENTRY_OF(id)));
		if
		:: queued[ENTRY_OF(id)] -> WRITE(stale++; met = true)
		:: else
		fi
	:: else
	fi
}

/* view.tidy */
inline tidy() {
#if WAITERS
	if
	:: met && seat[self] == SEATED -> request(TIDY)
	:: met && seat[self] != SEATED -> WRITE(attention = attention | TIDY)
	:: else
	fi
#else
	skip
#endif
}

/* view.marked */
#define MARKED(x) (queued[x] && (attention & (RETEST | RETESTING)) != 0)

/* view.tell */
inline tell(all) {
#if ENTRIES
	for (block : 1 .. ENTRIES) {
#if WATCHERS > 1
		if
		:: WANTED
		:: else -> break
		fi;
#endif
		if
		:: told[block] != id + 1 ->
			if
			:: state[block] & WAITING ->
				if
				:: all || WATCHES_EXITS(block) || MARKED(block) -> atomic { poke(woken, block) }
#ifndef BUG_NO_SECOND_CALL
				:: else -> woken = (ROUSED(block) && (state[block] & BEDS) != 0 -> BIT(block) : 0)
#else
				:: else
#endif
				fi;
				flush(woken)
			:: else
			fi;
#if WATCHERS > 1
			WRITE(told[block] = id + 1)
#endif
		:: else
		fi
	};
#endif
	block = 0
}

/* view.retire */
inline retire() {
	withdraw();
	tidy();
	WRITE(seat[id] = (seat[id] == SEATED -> GONE : seat[id]));
#if defined(BUG_NO_RETEST_AFTER_DEATH)
	tell(false);
#elif defined(BUG_CLOSE_DEBT)
	tell(fate[id] == KILLED);
#else
	tell(fate[id] == KILLED || owed > 0);
#endif
	tidy();
	WRITE(seat[id] = FREE; owed = 0; met = false)
}
