/* shmsync/semaphore.go */

/* Semaphore.take, of which Acquire spells out a part. It sets ok. before is its reading of Held. */
inline take() {
	do
	::	before = held[SELF];
		read_total(SELF);
		if
		:: atomic { total + WANTS(me) <= lease[SELF] -> total = 0 }
		:: else -> break
		fi;
		if
		:: WANTS(me) == 1 -> take_first() /* T1 */
		:: else
		fi;
		if
		:: !ok -> WRITE(ok = held[SELF] == before; held[SELF] = (ok -> before + WANTS(me) : held[SELF]))
		:: else
		fi;
		if
		:: ok -> break
		:: else
		fi
	od;
	before = 0; total = 0;
#ifndef BUG_LEASE_READ_ONCE
	if
	:: ok ->
		read_total(SELF);
		atomic { ok = total <= lease[SELF]; total = 0 }; /* T2 */
		if
#ifdef BUG_BACK_OUT_SILENTLY
		:: !ok -> give(WANTS(me))
#else
		:: !ok -> release()
#endif
		:: else
		fi
	:: else
	fi
#endif
}

/* Whether Semaphore.unclaimed (G2) leaves enough beside mine, this peer's own total. It sets ok. */
inline enough() {
	read_total(SELF);
	mine = total; total = 0; left = PERMITS;
	do
	:: peer == SELF -> peer++
	:: peer != SELF && peer < PEERS ->
		read_total(peer);
		d_step { /* only the gate's holder writes a lease */
			total = (IN(gone, peer) -> 0 : (lease[peer] > total -> lease[peer] : total));
			left = (total < left -> left - total : 0);
			total = 0; peer++
		}
	:: else -> break
	od;
	ok = mine + WANTS(me) <= left; left = 0; peer = 0
}

/* Semaphore.endLeases: G1 */
inline end_leases() {
	for (peer : 0 .. PEERS - 1) {
		if
		:: lease[peer] != 0 -> WRITE(lease[peer] = 0)
		:: else
		fi
	};
	peer = 0
}

/* Semaphore.lease. It sets ok. */
inline take_lease() {
	do
	::	enough();
		if
		:: !ok -> mine = 0; end_leases(); enough()
		:: else
		fi;
		if
		:: ok -> WRITE(lease[SELF] = mine + WANTS(me); mine = 0; ok = false); take()
		:: else -> mine = 0; break
		fi;
		if
		:: ok -> break
		:: else
		fi
	od
}

/* Semaphore.acquireSlow */
inline acquire() {
	take();
	if
	:: !ok -> lock_gate(); await(); unlock_gate()
	:: else
	fi
}
