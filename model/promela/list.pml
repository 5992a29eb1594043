/*
 * internal/waitlist/links.go. An edit can be cut short after each store. Only the lock's holder reads the links, so
 * to other threads it has one step for each store to Edits, Count or a cursor.
 */

/* List.WalkAll visits OLDEST, and then AFTER each entry. */
#define OLDEST (first[0] != 0 -> first[0] : first[1])
#define AFTER(x) (next[x] != 0 || CHAIN(x) == 1 -> next[x] : first[1])

/* List.member, which would report ErrCorrupt. */
inline member(x) { CHECK(sound_links, x == 0 || queued[x]) }

/* List.beginEdit and List.endEdit */
inline begin_edit() { atomic { put_sum(EDITS, 1); killpoint() } }
inline end_edit() { atomic { put_sum(EDITS, 1); killpoint() } }

/* Moves a chain's cursor, if it is at from. */
inline move_cursor(chain, from, to) {
	if
	:: LOAD(CURSOR(chain)) == from -> put(CURSOR(chain), to)
	:: else
	fi
}

/* List.append, in two halves. */
inline append_forward(x) {
	member(last[CHAIN(x)]);
	prev[x] = last[CHAIN(x)];
	next[x] = 0;
	if
	:: prev[x] != 0 -> next[prev[x]] = x
	:: else -> first[CHAIN(x)] = x
	fi
}

inline append_backward(x) {
	last[CHAIN(x)] = x;
	move_cursor(CHAIN(x), 0, x)
}

/* List.Link */
inline link(x) {
	begin_edit();
	atomic {
		newest++; order[x] = newest; killpoint();
		queued[x] = true; killpoint();
		d_step { append_forward(x) }; killpoint();
		d_step { append_backward(x) }; killpoint()
	};
	atomic { put_sum(COUNT, 1); killpoint() };
	end_edit()
}

/* List.Unlink */
inline unlink(x) {
	begin_edit();
	atomic {
		d_step {
			member(prev[x]); member(next[x]);
			if
			:: prev[x] != 0 -> next[prev[x]] = next[x]
			:: else -> first[CHAIN(x)] = next[x]
			fi
		};
		killpoint();
		d_step {
			if
			:: next[x] != 0 -> prev[next[x]] = prev[x]
			:: else -> last[CHAIN(x)] = prev[x]
			fi;
			move_cursor(CHAIN(x), x, next[x])
		};
		killpoint()
	};
	atomic {
		put_sum(COUNT, -1); killpoint();
		d_step { queued[x] = false; order[x] = 0; prev[x] = 0; next[x] = 0 }; killpoint()
	};
	end_edit()
}

/* List.Purge */
inline purge() {
#if WAITERS
	if
	:: atomic { stale != 0 && stale >= LOAD(COUNT) / 2 -> counted = stale; e = OLDEST };
		do
		:: atomic { e != 0 && (state[e] & WAITING) -> member(e); e = AFTER(e) }
		:: atomic { e != 0 && !(state[e] & WAITING) -> member(e); following = AFTER(e) };
			unlink(e);
			e = following; following = 0
		:: else -> break
		od;
		WRITE(stale = stale - counted; counted = 0)
	:: else
	fi
#else
	skip
#endif
}

/* List.rebuild */
inline rebuild() {
	atomic { first[0] = 0; last[0] = 0; put(CURSOR(0), 0); killpoint() };
	atomic { first[1] = 0; last[1] = 0; put(CURSOR(1), 0); killpoint() };
	do
	:: atomic {
		following < newest -> following++;
		d_step {
			for (i : 1 .. WAITERS) {
				if
				:: queued[i] && order[i] == following -> append_forward(i); append_backward(i); counted++
				:: else
				fi
			};
			skip
		};
		killpoint()
	}
	:: else -> break
	od;
	atomic { put(COUNT, counted); counted = 0; following = 0; killpoint() };
	end_edit()
}
