package main

import (
	"bytes"
	"cmp"
	"os"
	"runtime"
	"sync/atomic"
)

const maxSurvivors = 2

// vitals is what a survivor has measured of itself.
type vitals struct {
	checkUps                                         atomic.Uint64 // raised after the rest are written
	descriptors, threads, goroutines, mappings, heap uint64
}

// answerCheckUps does one for each byte of standard input, until the driver closes that.
func (w *worker) answerCheckUps() error {
	for request := make([]byte, 1); ; {
		if n, _ := os.Stdin.Read(request); n == 0 { // an error means the same as the end
			return nil
		}
		if w.atRest != nil {
			if err := w.atRest(); err != nil {
				return err
			}
		}
		if err := w.ledger.vitals[w.index].measure(); err != nil {
			return err
		}
	}
}

func (v *vitals) measure() error {
	runtime.GC()
	runtime.GC() // a sync.Pool keeps its contents through one
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	descriptors, descriptorsErr := os.ReadDir("/proc/self/fd")
	threads, threadsErr := os.ReadDir("/proc/self/task")
	maps, err := os.ReadFile("/proc/self/maps")
	v.descriptors, v.threads, v.goroutines = uint64(len(descriptors)), uint64(len(threads)), uint64(runtime.NumGoroutine())
	v.mappings, v.heap = uint64(bytes.Count(maps, []byte("\n"))), stats.HeapAlloc
	v.checkUps.Add(1)
	return cmp.Or(descriptorsErr, threadsErr, err)
}
