// Package mixed tests that processes built from the first release and from the working tree can share one live
// segment while they are killed, through every primitive, and that a segment is never
// sealed against a released process that has it open. It needs git, and the repository's history.
//
//	go test -count=1 -tags mixed ./stress/mixed
//
// Both builds run the program in worker, so that may use only what the first release exports.
package mixed
