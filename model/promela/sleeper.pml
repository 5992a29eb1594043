/* internal/sleep/sleeper.go and bound.go: what waiters and ticket holders share. */

/* What, besides the lock, can end a wait for it. */
#define STUBBORN 0 /* nothing */
#define CONTEXT 1
#define PATIENCE 2 /* a deadline, which may pass during any sleep */

#define GIVES_UP(bound) (bound == CONTEXT && CONTEXT_DONE(me) || late)

/* The entry whose Sleeper.inKernel is set, kept only for the thread that can be cancelled. */
byte in_kernel;

/* Sleeper.OnThread */
inline on_thread(x) {
#ifdef CANCELLED
	in_kernel = (me == CANCELLED -> x : in_kernel)
#else
	skip
#endif
}

/* Sleeper.LieDown. It sets ok. */
inline lie_down(x, bed) {
	WRITE(ok = !ROUSED(x); state[x] = (ok -> state[x] & ~(BEDS | STIRRED) | bed : state[x]))
}

/* The kernel compares an entry's word, in which others can only have set these bits. */
#define UNCHANGED(x) ((state[x] & (WOKEN | POKED | STIRRED)) == 0)

/* Sleeper.getUp */
inline get_up(x) { WRITE(on_thread(0); state[x] = state[x] & ~(BEDS | STIRRED); ok = false) }
