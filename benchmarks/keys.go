package main

import (
	"context"
	"fmt"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/shmsync"
)

// keyRows is the rows of a LockTable. Its rival holds no other file, since few processes may have 100,000 descriptors.
func keyRows() (rows []row) {
	files := side{name: "flock", run: lockFreeFiles}
	for _, held := range []int{0, 100_000} {
		rows = append(rows, row{
			name: fmt.Sprintf("LockTable/held=%d", held), procs: 1,
			sides: versus(lockFreeKeys(held), files), targets: []target{{beside: files.name, must: 0.1, aim: 0.03}},
		})
	}
	// Two peers that share nothing take half the time of one.
	single := side{name: "one-peer", run: lockFreeKeys(0), procs: 1}
	rows = append(rows, row{
		name: "LockTable/keys=apart/procs=2", procs: 2,
		sides: append(alone(lockFreeKeys(0)), single), targets: []target{{beside: single.name}},
	})
	plain := side{name: "RWMutex", run: contend(openWriteLock)}
	for _, procs := range []int{2, 8} {
		rows = append(rows, row{
			name: fmt.Sprintf("LockTable/keys=one/procs=%d", procs), procs: procs, length: crowdLength(procs),
			sides: append(alone(contend(openKey)), plain), targets: []target{{beside: plain.name}},
		})
	}
	return rows
}

// ownPaths returns files of this worker's own, which also serve as keys and names.
// A batch uses each once, so that neither side gains by remembering the last.
func (j *job) ownPaths() []string {
	paths := make([]string, batchSize)
	for i := range paths {
		paths[i] = fmt.Sprintf("%s.%d-%d", j.path, j.index, i)
	}
	return paths
}

func openTable(s *waitq.Segment) *shmsync.LockTable { return must(shmsync.OpenLockTable(s, "keys")) }

// lockFreeKeys locks and unlocks keys that nobody else wants, while this peer and another hold more between them.
//
//go:noinline
func lockFreeKeys(held int) workload {
	return func(j *job) func() {
		s := j.open()
		table, keys := openTable(s), j.ownPaths()
		holders := []*shmsync.LockTable{table}
		if held > 0 {
			holders = append(holders, openTable(j.open()))
		}
		for i := range held {
			check(holders[i%2].Lock(j.ctx, "held-"+strconv.Itoa(i)))
		}
		return inBatches(j, s, "claimed", func(n int) {
			for _, key := range keys[:n] {
				check(table.Lock(j.ctx, key))
				table.Unlock(key)
			}
		})
	}
}

// lockFreeFiles makes its files beforehand, as a program that never removes a lock file has them.
func lockFreeFiles(j *job) func() {
	paths := j.ownPaths()
	lock := func(n int) {
		for _, path := range paths[:n] {
			fd := must(unix.Open(path, unix.O_CREAT|unix.O_RDWR, 0o600))
			check(unix.Flock(fd, unix.LOCK_EX))
			check(unix.Close(fd))
		}
	}
	lock(len(paths))
	return inBatches(j, j.open(), "claimed", lock)
}

// oneKey is the write lock of one key.
type oneKey struct{ table *shmsync.LockTable }

func openKey(s *waitq.Segment) locker { return oneKey{openTable(s)} }

func (k oneKey) Lock(ctx context.Context) error { return k.table.Lock(ctx, "key") }
func (k oneKey) Unlock()                        { k.table.Unlock("key") }
