// Package sweep kills a real process at every step of every protocol in the module.
//
//	go test -tags killpoints ./stress/sweep -v
//	go test -tags killpoints ./stress/sweep -v -run Sweep/lock   # some scenarios
//	go test -tags killpoints ./stress/sweep -v -points link/     # some points
//
// Each scenario is a short script for a victim, which is a child process, and some survivors. A first
// run records the kill points that the victim passes. Then, for each of them, the script runs again:
//
//   - The victim is killed there. The survivors must finish with no call from anyone else.
//   - The victim is stopped there. Calls with deadlines must return and the victim must
//     stay alive. It is then continued or, in another run, killed.
//   - The victim is killed there, and the survivors are held back so that a second child makes the
//     repairs. That one is killed or stopped at each of its own points, and the survivors take over.
//
// Every run ends with Check and a search for leaked entries. The points are found by parsing
// the library's source, and the sweep fails unless a process was killed, and stopped, at each one.
//
// In a sealed segment, all free memory is filled with canaries while a child is stopped, and these must be
// intact after it has resumed. At the end every object is deleted, and all memory must have come back.
//
// The victim is killed at each of its first three visits of a point, and stopped at the first. A pair of a
// victim's point and a repairer's is tried in one scenario, and the routine steps of retiring a peer after one
// point of each protocol. Every transaction passes the same few points, so there a visit is counted by the
// calls that led to it. The scenarios about the heap and the directory try each such step; the others, those that are new.
// -every tries them all, which takes far longer. Most of the time goes into
// starting processes, which CGO_ENABLED=0 speeds up.
package sweep
