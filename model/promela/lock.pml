/* internal/waitlist/hold.go, lock.go and internal/fence: possession of the lock. */

/* List.Available */
#ifdef BUG_ROB_STOPPED
#define AVAILABLE (LOAD(OWNER) == 0 || seat[HOLDER(LOAD(OWNER))] != SEATED || fate[HOLDER(LOAD(OWNER))] == STOPPED)
#else
#define AVAILABLE (LOAD(OWNER) == 0 || seat[HOLDER(LOAD(OWNER))] != SEATED)
#endif

/* List.takeOver, as far as the rebuilding. It sets broken if that is needed. */
inline take_over(hold) {
#ifdef BUG_DROP_USER_HOLD
	ok = (word[OWNER] & USER) != 0; word[OWNER] = OWN;
#else
	ok = (word[OWNER] & USER) != 0; word[OWNER] = OWN | (word[OWNER] & USER);
#endif
	killpoint();
	died = died || ok; killpoint();
#ifndef BUG_NO_REPAIR
	broken = EDITING;
#endif
	word[OWNER] = (broken -> word[OWNER] : hold)
}

/* The rest of List.takeOver. */
inline repair(hold) {
#if WAITERS && VICTIMS
	if
	:: broken -> rebuild(); WRITE(word[OWNER] = hold; broken = false)
	:: else
	fi
#else
	skip
#endif
}

/* The first step of List.Take. It sets ok. */
inline seize(hold) {
	atomic {
		if
		:: AVAILABLE ->
			fence();
			CHECK(exclusion, inside == 0);
			inside = BIT(me);
#if VICTIMS
			if
			:: word[OWNER] == 0 -> word[OWNER] = hold
			:: else -> take_over(hold)
			fi;
#else
			word[OWNER] = hold;
#endif
			ok = true;
			killpoint()
		:: else -> ok = false
		fi
	}
}

/* List.Take. It sets ok. */
inline take(hold) { seize(hold); repair(hold) }

/* List.letGo */
inline let_go() { WRITE(inside = 0; word[OWNER] = 0; ok = false) }

/* The part of List.Attend that answers a mark. */
inline retest() {
	if
	:: attention & (RETEST | RETESTING) ->
#ifndef BUG_NO_RETESTING
		WRITE(attention = attention | RETESTING);
#endif
#ifdef BUG_MARK_CLEARED_LATE
		e = OLDEST;
#else
		WRITE(attention = attention & ~RETEST; e = OLDEST);
#endif
		do
		:: atomic { e != 0 -> member(e); poke(poked, e); e = AFTER(e) }
		:: else -> break
		od;
#ifdef BUG_MARK_CLEARED_LATE
		WRITE(attention = attention & ~RETEST);
#endif
		WRITE(attention = attention & ~RETESTING)
	:: else
	fi
}

/* List.Attend, and the load of Attention that comes before it. */
inline attend() {
#if WAITERS
	do
	:: attention & (TIDY | RETEST | RETESTING) ->
		take(OWN);
		if
		:: !ok -> break
		:: else
		fi;
		WRITE(attention = attention & ~TIDY);
		purge();
		retest();
		let_go();
		flush(poked)
	:: else -> break
	od;
#endif
	call_ticket_holders()
}

/* List.Release */
inline release() { let_go(); attend() }

/* Queue.Unlock, with Light.turnOn having finished at the last moment. */
inline unlock() {
#ifdef LIGHT
	WRITE(light = true);
	atomic { inside = 0; put(OWNER, 0); ok = false; killpoint() };
	attend()
#else
	release()
#endif
}

/* List.Ensure. again is what fence.Heavy returns. */
inline ensure(work) {
#ifdef LIGHT
	if
	:: atomic { light -> membarrier(); again = ((work) & RETEST) != 0 }
	:: else
	fi;
#endif
	take(OWN);
#if defined(LIGHT) && defined(SECOND_LOOK) && !defined(BUG_NO_MARK_SECOND_LOOK)
	if
	:: !ok && again -> settle(); take(OWN)
	:: else
	fi;
#endif
#ifdef LIGHT
	again = false;
#endif
	if
	:: ok -> release()
	:: else
	fi
}

/* List.Request */
inline request(work) { WRITE(attention = attention | (work); announce()); ensure(work) }
