/* What must hold whenever no thread can take another step. */

hidden byte halted, obstructing, members;

/* checker.links in internal/verify */
#if WAITERS
inline check_links() {
	members = 0;
	for (j : 0 .. 1) {
		i = first[j];
		CHECK(sound_links, prev[i] == 0 && (i != 0 || last[j] == 0));
		do
		:: i != 0 ->
			CHECK(sound_links, queued[i] && CHAIN(i) == j);
			CHECK(sound_links, (next[i] == 0 -> last[j] == i : prev[next[i]] == i && order[next[i]] > order[i]));
			members++;
			i = next[i]
		:: else -> break
		od
	};
	CHECK(sound_links, members == word[COUNT]);
	for (i : 1 .. WAITERS) { members = members - queued[i] };
	CHECK(sound_links, members == 0)
}
#else
inline check_links() { skip }
#endif

/* Thread t is blocked for good, so it needs an excuse. */
inline check_blocked(t) {
	CHECK(cancellation_ends_wait, !CONTEXT_DONE(t));
	if
	:: IN(in_line, t) -> CHECK(lock_is_served, obstructing)
	:: !IN(in_line, t) && IN(EXCLUSIVE, t) -> CHECK(no_swallowed_wake_up, halted || !SATISFIABLE(t, word[MADE]))
	:: else -> CHECK(no_lost_wake_up, halted || !SATISFIABLE(t, word[MADE]))
	fi
}

active proctype judge() {
	atomic {
		timeout;
		d_step {
			/* A stopped peer may keep the lock or a wake-up, but a mere ticket holds up nobody. */
			halted = 0;
			for (i : 0 .. THREADS - 1) { halted = halted | (fate[i] == STOPPED -> BIT(i) : 0) };
			obstructing = halted & (inside | ~in_line);
			for (i : 0 .. CALLERS - 1) {
				if
				:: fate[i] == RUNNING && !TOO_EARLY(i) -> check_blocked(i)
				:: else
				fi
			};
			if
			:: word[OWNER] == 0 -> check_links()
			:: else
			fi;
			skip
		}
	};
	false
}
