/* Buffered stores reach memory at any time. This comes after the threads, which are numbered from 0. */

#ifdef BUFFERED
active proctype memory() {
	do
#define COMMIT(t) d_step { t < THREADS && buffered[t % THREADS] > 0 -> commit_oldest(t % THREADS) }
	:: COMMIT(0)
	:: COMMIT(1)
	:: COMMIT(2)
	:: COMMIT(3)
	:: COMMIT(4)
	od
}
#endif
