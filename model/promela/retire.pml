/* internal/watch/retire.go: dealing with peer id, which writes no more. */

#ifdef WATCH_EXITS
#define WATCHES_EXITS(x) true
#else
#define WATCHES_EXITS(x) (x > WAITERS) /* as every ticket holder does */
#endif

/* retirer.unretired asks this before each block. */
#if WATCHERS > 1
#define WANTED (seat[id] != FREE)
#else
#define WANTED true
#endif

/* retirer.withdraw. It sets owed, met if the peer has an entry in the queue, and had_ticket. */
inline withdraw() {
#ifdef TICKETS
	if
	:: id < CALLERS && WANTED ->
		WRITE(had_ticket = FATE == CLOSED && (state[TICKET_OF(id)] & WAITING); state[TICKET_OF(id)] = state[TICKET_OF(id)] & ~WAITING)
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

/* retirer.tidy */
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

#define MARKED(x) (queued[x] && (attention & (RETEST | RETESTING)) != 0)

/* An earlier release neither sets this trait nor knows it. */
#define ALOOF(x) (x > WAITERS && !TICKET_IN(EARLIER, x) && !IN(EARLIER, id))

#ifdef BUG_CLOSE_IGNORES_CALLING
#define CUT_SHORT false
#else
#define CUT_SHORT IN(calling, id)
#endif
#if defined(BUG_CLOSE_TRUSTS_GONE_HOLDER)
#define WILL_ANSWER (holder != 0 && INDEXED(holder))
#elif defined(BUG_CLOSE_TRUSTS_FREE_LOCK)
#define WILL_ANSWER (holder == 0 || seat[holder - 1] == SEATED && INDEXED(holder))
#elif defined(BUG_CLOSE_TRUSTS_UNINDEXED)
#define WILL_ANSWER (holder != 0 && seat[holder - 1] == SEATED)
#else
#define WILL_ANSWER (holder != 0 && seat[holder - 1] == SEATED && INDEXED(holder))
#endif

/* retirer.concerns, unless all must hear. It sets ok. */
inline concerns(all, x) {
	if
#if defined(TICKETS) && FATE == CLOSED
	:: !(all) && ALOOF(x) ->
		if
		:: CUT_SHORT || had_ticket -> ok = true
		:: else ->
			holder = LOAD(OWNER) % USER;
			ok = (attention & CALLS) != 0;
			atomic { ok = ok && !WILL_ANSWER; holder = 0 }
		fi
#endif
	:: else -> ok = all || WATCHES_EXITS(x) || MARKED(x)
	fi
}

/* retirer.tell */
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
				concerns(all, block);
				if
				:: atomic { ok -> ok = false; poke(woken, block) }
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

/* retirer.retire */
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
	WRITE(seat[id] = FREE; owed = 0; met = false; had_ticket = false)
}
