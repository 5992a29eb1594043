/* wake_nr.go: the waker's side. */

#define ALL 255

/* Rousal.Add, for the entry that a wake has chosen. */
inline note_chosen() {
#if defined(WAKE_ALL) && BED == ON_BROADCAST
	if
	:: me >= WAITERS -> note_for_broadcast(woken, e)
	:: else -> note(woken, e) /* a waiter is passing a wake-up on */
	fi
#else
	note(woken, e)
#endif
}

/* Queue.choose and mark: K3. filtered is the set of waiters to pass over. */
inline choose(chain, n, filtered) {
	if
	:: LOAD(REWIND) ->
		atomic { put(CURSOR(0), first[0]); killpoint() };
		atomic { put(CURSOR(1), first[1]); killpoint() };
		WRITE(word[REWIND] = false)
	:: else
	fi;
	e = LOAD(CURSOR(chain));
	do
	:: e != 0 && counted < n ->
		atomic {
			member(e);
			if
			:: ARMED(e) && !IN(filtered, e - 1) ->
				WRITE(state[e] = state[e] | WOKEN | (filtered != 0 -> PICKED : 0); note_chosen(); counted++)
			:: else
			fi
		};
		if
		:: atomic { !(state[e] & WAITING) -> following = next[e] };
			unlink(e);
			e = following; following = 0
		:: (state[e] & WAITING) && !ARMED(e) -> atomic { move_cursor(chain, e, next[e]); e = next[e]; killpoint() }
		:: atomic { ARMED(e) -> e = next[e] }
		fi
	:: else -> break
	od;
	atomic { e = 0; counted = 0 }
}

/* The middle of Queue.wakeSlow. */
inline choose_waiters() {
#if EXCLUSIVE != BIT(WAITERS) - 1
	choose(0, ALL, FILTERED);
#endif
#if EXCLUSIVE && defined(WAKE_ALL)
	choose(1, ALL, FILTERED);
#elif EXCLUSIVE
	choose(1, 1, FILTERED);
#endif
	purge()
}

/* The end of Queue.wakeSlow. */
inline rouse_chosen() {
#if defined(WAKE_ALL) && BED == ON_BROADCAST
	broadcast(woken)
#else
	flush(woken)
#endif
}

#define EXPECT(holds) if :: holds :: else -> goto answered fi

/* Queue.noneArmed, one load at a time. It sets met. seen is its reading of Edits. */
inline none_armed() {
	seen = LOAD(EDITS);
	EXPECT(!(attention & TIDY));
#ifndef BUG_IGNORE_ODD_EDITS
	EXPECT(seen % 2 == 0);
#endif
#if !defined(BUG_REWIND_NOT_READ) && !defined(BUG_REWIND_READ_LAST)
	EXPECT(!LOAD(REWIND));
#endif
	EXPECT(LOAD(CURSOR(0)) == 0);
	EXPECT(LOAD(CURSOR(1)) == 0);
#ifdef BUG_REWIND_READ_LAST
	EXPECT(!LOAD(REWIND));
#endif
#ifndef BUG_EDITS_READ_ONCE
	EXPECT(LOAD(EDITS) == seen);
#endif
	met = true;
answered:
	seen = 0
}

/* Queue.wake, Queue.wakeSlow and Queue.WakeLocked */
inline wake() {
#ifndef BUG_NO_WAKE_FENCE
	fence(); /* K2 */
#endif
	if
	:: LOAD(COUNT) != 0 -> none_armed()
	:: else -> met = true
	fi;
	if
	:: met -> met = false
	:: else ->
#ifdef LOCKED
		choose_waiters();
		rouse_chosen()
#else
		if /* Queue.lockOrMark. met says that it has found a mark, which serves this wake too. */
		:: atomic { attention & RETEST -> met = true; announce() }; take(OWN)
		:: !(attention & RETEST) -> lock(OWN, PATIENCE)
		fi;
		if
		:: atomic { ok -> met = false }; choose_waiters(); release(); rouse_chosen()
		:: else ->
#ifndef BUG_NO_MARK
			if
			:: atomic { met -> met = false }
			:: else -> WRITE(attention = attention | RETEST; announce())
			fi;
			ensure(RETEST)
#endif
		fi
#endif
	fi
}

/* Queue.passOn */
inline pass_on() {
#if EXCLUSIVE && !defined(BUG_NO_PASS_ON)
	if
	:: owed == 0
#if FILTERED && !defined(BUG_IGNORE_PICKED)
	:: owed > 0 && (state[ENTRY_OF(me)] & PICKED) ->
		e = OLDEST;
		do
		:: atomic { e != 0 -> member(e); poke(woken, e); e = AFTER(e) }
		:: else -> break
		od
#endif
	:: else -> choose(1, owed, 0)
	fi
#else
	skip
#endif
}
