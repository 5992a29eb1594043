/* shmsync/rwmutex.go */

/* shape.Toll, made smaller so that two readers pay it off. */
#define FREE 0
#define BARRED 1
#define DRAINED 2

/* RWMutex.RLock and RWMutex.payToll */
inline read_lock() {
	if
	:: LOAD(TOLL) == FREE ->
		take_one(); /* R1 */
#ifndef BUG_TOLL_READ_ONCE
		if
		:: LOAD(TOLL) != FREE -> release() /* R2 */
		:: else
		fi
#endif
	:: else
	fi;
	if
	:: !ok ->
		lock_gate();
		if
		:: LOAD(TOLL) != FREE -> atomic { put_sum(TOLL, -1); killpoint() }
		:: else
		fi;
		take_one();
		unlock_gate()
	:: else
	fi
}

/* RWMutex.drained: W2. It sets ok. */
inline drained() {
	ok = true;
	do
	:: ok && peer < PEERS ->
		read_total(peer);
		atomic { ok = total == 0 || IN(gone, peer); total = 0; peer++ }
	:: else -> peer = 0; break
	od;
	if
	:: ok -> atomic { put(TOLL, DRAINED); killpoint() }
	:: else
	fi
}

/* RWMutex.Lock and RWMutex.barReaders */
inline write_lock() {
	lock_gate();
	if
	:: LOAD(TOLL) != DRAINED ->
		if
#ifdef BUG_NO_TOLL_FENCE
		:: LOAD(TOLL) == FREE -> put(TOLL, BARRED)
#else
		:: LOAD(TOLL) == FREE -> WRITE(word[TOLL] = BARRED) /* W1 */
#endif
		:: else
		fi;
		await()
	:: else
	fi
}
