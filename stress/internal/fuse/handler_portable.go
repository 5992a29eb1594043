//go:build !amd64 || race

package fuse

import (
	"reflect"
	"syscall"
)

// Locates says whether a victim can tell where it dies. Under -race, the handler would call the detector on the wrong stack.
const Locates = false

// shot needs no handler: the first kills, wherever the thread is.
const shot = syscall.SIGKILL

var origin = reflect.ValueOf(installHandler).Pointer()

func installHandler() error { return nil }
