// Package waitq is Linux's wait queues for Go programs: between processes, in shared memory,
// on futexes, without cgo. Any process may be killed at any instruction, and the others carry on.
//
// [Open] a [Segment], put your data in it with [Var], and have one process [Queue.Wait] until a
// condition on that data is true while another makes it true and calls [Queue.Wake]. Packages
// shmsync, timer, pipe, mailbox, topic and shmnet build the usual primitives this way.
//
// These rules hold in all of them:
//
//   - A peer is one open Segment. Locks and permits belong to the peer, not to a goroutine.
//   - A call that can block takes a context, and returns its error when that ends the call. Any
//     other call waits 50 ms at most for another peer, even a stopped one. [FutexWait], shmsync.Std
//     and the io methods of pipes and connections are the exceptions.
//   - An error means that nothing was taken. But [Queue.WaitLocked], Cond.Wait and Sleep return
//     with the caller's lock, and a long write to a pipe or a connection may be partial.
//   - A peer that dies or closes gives up what it held. One that is stopped or slow keeps it.
//   - An object is in use until each peer has released it as often as it opened it, or has gone.
//     Only then can [Segment.Delete] or [Temporary] end it, so no other peer's handle dangles.
//   - Handles are safe for concurrent use, [Entry] apart. Misuse panics with the object's name.
//   - A wait, wake, lock or transfer that neither blocks nor wakes a sleeper allocates nothing
//     and makes no system call.
package waitq
