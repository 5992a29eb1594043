/* The shared state, after internal/layout, and what the checks record beside it. */

/* Entries are numbered from 1: one for each waiter, then one for each ticket holder. */
#ifdef TICKETS
#define ENTRIES (WAITERS + CALLERS)
#else
#define ENTRIES WAITERS
#endif
#define ENTRY_OF(t) ((t) + 1)
#define TICKET_OF(t) (WAITERS + (t) + 1)
#define TICKET_IN(set, e) IN((set) << TICKET_OF(0), e)

/* layout.State */
#define WAITING 1
#define WOKEN 2
#define HELD 4
#define PICKED 8
#define POKED 16
#define STIRRED 32
#define ON_WORD 64
#define ON_BROADCAST 128
#define ON_BELL 192
#define ON_TURN 256
#define BEDS 448

#define ARMED(e) ((state[e] & (WAITING | WOKEN)) == WAITING)
#define ROUSED(e) ((state[e] & (WOKEN | POKED)) != 0)
#define OWED(e) (CHAIN(e) * ((state[e] & WOKEN) / WOKEN + (state[e] & HELD) / HELD))

/* layout.Entry */
short state[ENTRIES + 1];
bool queued[ENTRIES + 1]; /* Queue */
byte order[ENTRIES + 1];
byte prev[ENTRIES + 1];
byte next[ENTRIES + 1];
byte awaits_release; /* the set of ticket holders' entries whose Key is AwaitsRelease */
byte told[ENTRIES + 1]; /* Block.Told: each entry has a block to itself */

/* The words that are stored without a fence and loaded without the lock. */
#define OWNER 0
#define COUNT 1
#define REWIND 2
#define EDITS 3
#define CURSOR(chain) (4 + (chain))
#define MADE 6 /* the caller's condition: how many tokens the wakers have made */
byte word[7];
byte taken; /* how many of them exclusive waiters have claimed */

#define EDITING (LOAD(EDITS) % 2 != 0)

/* layout.Hold */
#define USER 16
#define OWN (self + 1)
#define HOLDER(hold) ((hold) % USER - 1)

/* layout.Attention */
#define CALL_NEXT 1
#define CALL_ALL 2
#define TIDY 4
#define RETEST 8
#define RETESTING 16
#define CALL_PARKED 32
#define CALL_LISTED 64
#define CALLS (CALL_NEXT | CALL_ALL | CALL_PARKED | CALL_LISTED)

/* The rest of layout.Head. Chain 0 is Ordinary and chain 1 is Exclusive. */
#define CHAIN(e) ((EXCLUSIVE * 2 >> (e)) & 1)
#ifdef OLD_MARK
byte attention = RETEST;
#else
byte attention;
#endif
#ifdef STALLED
byte next_ticket = 1;
#else
byte next_ticket;
#endif
byte serving, stale, newest;
bool hungry, died, light;
byte first[2], last[2];

/* layout.Seat */
#define SEATED 0
#define GONE 1
#define FREE 2
byte seat[THREADS];

/* layout.Bell */
bool entry_ready, block_ready, bell_asleep;

bool context_done;
#ifdef CANCELLED
#define CONTEXT_DONE(t) ((t) == CANCELLED && context_done)
#else
#define CONTEXT_DONE(t) false
#endif

/* Only the checks read these. */
byte inside;  /* the set of threads that believe they hold the lock */
byte in_line; /* the set of threads that are waiting for the lock */
bool torn;    /* a locker is half-way through its update */

hidden byte owner_died, sound_links, lock_is_served, cancellation_ends_wait, no_swallowed_wake_up; /* see CHECK */
