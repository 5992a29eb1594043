/* shmsync/account.go and shape.Account: how much one peer holds. */

/* Account.Total. It sets total. */
inline read_total(p) {
#ifdef BUG_FIRST_READ_BEFORE_HELD
	total = LOAD(FIRST(p)); total = total + held[p]
#else
	total = held[p]; total = total + LOAD(FIRST(p))
#endif
}

/* account.takeFirst. It sets ok. */
inline take_first() {
	if
	:: LOAD(FIRST(SELF)) == 0 -> WRITE(ok = word[FIRST(SELF)] == 0; word[FIRST(SELF)] = 1)
	:: else -> ok = false
	fi
}

/* account.takeOne. It sets ok. */
inline take_one() {
	take_first();
	if
	:: !ok -> WRITE(held[SELF]++; ok = true)
	:: else
	fi
}

/* account.giveFenced. before is its reading of Held. A refusal would make the caller panic. */
inline give(n) {
	do
	::	before = held[SELF];
		if
		:: n <= before ->
			WRITE(ok = held[SELF] == before; held[SELF] = (ok -> before - n : held[SELF]))
		:: else ->
			CHECK(sound_accounts, n - before == 1 && LOAD(FIRST(SELF)) != 0);
			if
			:: before == 0 -> ok = true
			:: else -> WRITE(ok = held[SELF] == before; held[SELF] = (ok -> 0 : held[SELF]))
			fi;
			if
			:: ok -> WRITE(word[FIRST(SELF)] = 0)
			:: else
			fi
		fi;
		if
		:: ok -> ok = false; before = 0; break
		:: else
		fi
	od
}

/* RWMutex.RUnlock and Semaphore.Release, with account.give. */
inline release() {
#ifdef BUG_FIRST_GIVEN_EARLY
	ok = WANTS(me) == 1;
#else
	ok = WANTS(me) == 1 && held[SELF] == 0;
#endif
	ok = ok && LOAD(FIRST(SELF)) != 0;
	if
	:: atomic { ok && light -> ok = false }; atomic { put(FIRST(SELF), 0); killpoint() }
	:: !ok || !light -> give(WANTS(me))
	fi;
	if
	:: queued != 0 -> WRITE(roused = queued)
	:: else
	fi
}
