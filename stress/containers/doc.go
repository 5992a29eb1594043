// Package containers tests docs/deployment.md's advice in real containers, which share a tmpfs and nothing else.
// It needs root, runc 1.1 or later, util-linux's unshare, and cgroups of either version.
//
//	go test -count=1 -tags containers ./stress/containers
//
// A container's root has two files: the program in worker, and the waitq command.
package containers
