package main

import (
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/shmsync"
)

// deleteRows is the whole life of an object, beside that of a file in /dev/shm.
func deleteRows() []row {
	files := side{name: "file", run: createAndUnlink}
	return []row{{
		name: "Delete/of=Mutex", procs: 1,
		sides: append(alone(createAndDelete), files), targets: []target{{beside: files.name, must: 1, aim: 0.25}},
	}}
}

func createAndDelete(j *job) func() {
	s, names := j.open(), j.ownPaths()
	return inBatches(j, s, "claimed", func(n int) {
		for _, name := range names[:n] {
			must(shmsync.OpenMutex(s, name))
			s.Release(name)
			check(s.Delete(name))
		}
	})
}

func createAndUnlink(j *job) func() {
	paths := j.ownPaths()
	return inBatches(j, j.open(), "claimed", func(n int) {
		for _, path := range paths[:n] {
			check(unix.Close(must(unix.Open(path, unix.O_CREAT|unix.O_RDWR, 0o600))))
			check(unix.Unlink(path))
		}
	})
}
