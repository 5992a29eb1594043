/* internal/futex: who sleeps in the kernel, and the words that several sleep on. */

/* The futex bits with which each entry's thread sleeps in the kernel, or 0. */
#define FRONT 128
#define ANY 254
#define OWN_WORD 1 /* it listens neither to Broadcast nor to Turn */
byte asleep[ENTRIES + 1];

/*
 * Turn, Broadcast and Rings only ever count up. So the model keeps, instead of
 * their values, the set of threads whose last reading is still current.
 */
byte turn_current, broadcast_current;
bool rings_current;

/* FUTEX_WAKE_BITSET on a word that several entries sleep on. */
inline wake_entries(from, to, bits) {
	d_step {
		for (i : from .. to) {
			asleep[i] = ((asleep[i] & (bits)) != 0 -> 0 : asleep[i])
		};
		skip
	}
}
