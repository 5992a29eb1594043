/* internal/watch: how a watcher comes to ask for the verdict on a peer. The verdict itself is never wrong. */

#define UNRETIRED(t) ((fate[t] == KILLED || fate[t] == CLOSED) && seat[t] != FREE)

#ifdef LOST_HINT

/* What became of the hint of each death. */
#define HEARD 0
#define NEVER_GIVEN 1 /* the robust list was unmapped first, so the Life still reads as Beating */
#define TAKEN 2       /* the Life is flagged, but the wake went to a frozen peer that never acts */
byte hint[THREADS];

byte vouched; /* Life.Seen: the set of dead peers that a patrol found alive in this round */

/* The kernel's part in a death, which may come just after a patrol. */
inline give_hint() {
	if
	:: FATE == KILLED -> hint[me] = LOST_HINT
	:: true
	fi;
	if
	:: vouched = vouched | BIT(me)
	:: true
	fi
}

/* judge.patrol. It comes round for ever, so only the round that examines the dead peer is a step. */
#define BEATING(t) (hint[t] == NEVER_GIVEN)
#if defined(BUG_NO_PATROL)
#define EXAMINED(t) false
#elif defined(BUG_PATROL_LEAVES_FLAGGED)
#define EXAMINED(t) (BEATING(t) && !IN(vouched, t))
#else
#define EXAMINED(t) !(BEATING(t) && IN(vouched, t))
#endif

#define NOTICED(t) (hint[t] == HEARD || EXAMINED(t))

#else

inline give_hint() { skip }
#define NOTICED(t) true

#endif

#define FOUND(t) (t < THREADS && UNRETIRED(t % THREADS) && NOTICED(t % THREADS))
