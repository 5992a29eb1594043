/* waitqueue_linux.go and futex_linux.go: the waiter's side. */

#define ENTRY ENTRY_OF(me)

/* Which wait each thread is in, from 0. An ordinary waiter waits for one more token each time. */
byte round[THREADS];

#define SATISFIABLE(t, made) (!IN(FILTERED, t) && made > (IN(EXCLUSIVE, t) -> taken : round[t]))

/* Queue.test. It sets met. An exclusive waiter's condition claims a token. */
inline test() {
	atomic {
		met = SATISFIABLE(me, LOAD(MADE));
		if
		:: met && IN(EXCLUSIVE, me) -> WRITE(taken++)
		:: else
		fi
	}
}

/* arm */
inline arm() {
	atomic {
		ok = (state[ENTRY] & WOKEN) != 0;
		if
		:: ROUSED(ENTRY) -> WRITE(state[ENTRY] = state[ENTRY] & ~(WOKEN | POKED) | (ok -> HELD : 0))
		:: else
		fi
	};
#ifndef BUG_NO_REWIND
	if
	:: atomic { ok -> put(REWIND, true); ok = false; killpoint() }
	:: else
	fi;
#endif
#ifndef BUG_NO_ARM_FENCE
	fence() /* W2 */
#endif
}

/* consume */
inline consume() {
	if
	:: state[ENTRY] & (HELD | PICKED) ->
		WRITE(state[ENTRY] = state[ENTRY] & ~(HELD | ((state[ENTRY] & WOKEN) != 0 -> 0 : PICKED)))
	:: else
	fi
}

#if BED == ON_BELL

/* sleep.Park */
inline sleep() {
	lie_down(ENTRY, ON_BELL);
	do
	:: ROUSED(ENTRY) || CONTEXT_DONE(me) -> break
	:: else -> atomic { signalled || CONTEXT_DONE(me) -> signalled = false }
	od;
	get_up(ENTRY)
}

#else

#define MY_BED (IN(NO_WAITV, me) -> ON_WORD : BED)

/* schedule and sleepOnWord */
inline sleep() {
	do
	::
#if BED == ON_BROADCAST
		broadcast_current = broadcast_current | BIT(me) & ~NO_WAITV;
#endif
		atomic { on_thread(ENTRY); lie_down(ENTRY, MY_BED) };
		if
		:: !ok || CONTEXT_DONE(me) -> break
		:: else
		fi;
		asleep[ENTRY] = (!UNCHANGED(ENTRY) -> 0 : (MY_BED == ON_WORD -> OWN_WORD : (IN(broadcast_current, me) -> ANY : 0)));
		asleep[ENTRY] == 0
	od;
	get_up(ENTRY)
}

#endif

/* Queue.leave */
inline leave() {
	WRITE(state[ENTRY] = state[ENTRY] & ~(WAITING | BEDS); owed = OWED(ENTRY));
	if
	:: owed == 0 && !queued[ENTRY]
	:: else ->
#ifdef LOCKED
		unlink(ENTRY); pass_on(); purge(); flush(woken)
#else
		take(OWN);
#ifdef TICKETS
		if
		:: !ok && owed > 0 -> lock(OWN, PATIENCE)
		:: else
		fi;
#endif
		if
		:: ok ->
			if
			:: queued[ENTRY] -> unlink(ENTRY)
			:: else
			fi;
			pass_on(); purge(); release(); flush(woken)
		:: else ->
			WRITE(stale++);
#ifdef BUG_ABANDON_DEBT
			request(TIDY)
#else
			request((owed > 0 -> TIDY | RETEST : TIDY))
#endif
		fi
#endif
	fi;
	atomic { state[ENTRY] = 0; owed = 0; killpoint() }
}

/* Queue.Wait or Queue.WaitLocked, with wait and waitQueued */
inline wait() {
	test();
	if
	:: met
	:: else ->
		atomic { state[ENTRY] = WAITING; killpoint() }; /* pool.Get */
#ifdef LOCKED
		link(ENTRY);
#else
		lock(OWN, CONTEXT);
		if
		:: ok -> link(ENTRY); release()
		:: else
		fi;
#endif
#ifdef BUG_NO_RETEST
		sleep();
#endif
		do
		::	ended = CONTEXT_DONE(me);
			arm();  /* W1, W2 */
			test(); /* W3 */
			consume();
			if
			:: met || ended -> break
			:: else
			fi;
#ifdef LOCKED
			release(); sleep(); lock(OWN | USER, STUBBORN)
#else
			sleep()
#endif
		od;
		atomic { met = false; ended = false };
		leave()
	fi;
	met = false
}
