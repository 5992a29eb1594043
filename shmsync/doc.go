// Package shmsync is locks, locks by key, condition variables, semaphores, completions, barriers and sleep
// channels that work between processes, and survive the death of any of them.
//
// Each is a named object in a [waitq.Segment], created by whoever opens it first. The rules of package
// waitq hold here too. Above all, locks and permits belong to the peer, not to a goroutine, and a peer
// that dies or closes gives them up. Keep the data that they guard in the segment, with [waitq.Var].
//
// A call whose context is already done fails before it takes anything.
package shmsync
