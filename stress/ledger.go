package main

import (
	"os"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/stress/internal/fuse"
)

const maxProcs = 256

// ledger is how the driver steers and watches its workers. It is in
// memory of its own, so that neither depends on the queues under test.
type ledger struct {
	heatLedger
	atlas fuse.Atlas // lasts for the run
}

// heatLedger is the part that each heat begins anew.
type heatLedger struct {
	gate       atomic.Uint32 // a futex word: odd while no step may begin
	cancelling atomic.Bool
	rollCall   atomic.Uint32         // how many there have been: see heat.feedAll
	upsets     atomic.Uint32         // odd during a fault, and at the end
	overtaken  layout.Word64[uint64] // the most that any wait has been, where a scenario counts that
	hogsRest   atomic.Uint32         // a futex word: see [ledger.restHogs]
	_          [36]byte
	reached    [maxRarities]atomic.Uint64 // by the order of [scenario.rarities]
	workers    [maxProcs]account
	vitals     [maxSurvivors]vitals
	lottery    lottery
	fuses      [maxProcs]fuse.Fuse
}

const gateShut = 1

// account is one worker's line, which its replacements inherit.
type account struct {
	ready     atomic.Bool
	busy      atomic.Int32 // steps that have begun and not ended
	done      atomic.Uint64
	cancelled atomic.Uint64
	peer      atomic.Uint64 // its PeerID, once it is ready
	unfed     atomic.Int32  // goroutines that have yet to succeed in a step since the roll call
	quorum    atomic.Int32  // goroutines that answer a roll call
	working   atomic.Bool   // it has begun a step
	eligible  atomic.Bool   // for the lottery
	_         [16]byte
}

func newLedgerFile() (*os.File, error) {
	fd, err := unix.MemfdCreate("waitq-stress", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("memfd_create", err)
	}
	return os.NewFile(uintptr(fd), "ledger"), nil
}

func mapLedger(f *os.File) (*ledger, error) {
	size := shm.SizeOf[ledger]()
	if err := f.Truncate(int64(size)); err != nil {
		return nil, err
	}
	mem, err := unix.Mmap(int(f.Fd()), 0, int(size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, os.NewSyscallError("mmap", err)
	}
	return shm.As[ledger](mem), nil
}

func (l *ledger) shut() { l.gate.Or(gateShut) }

func (l *ledger) reopen() {
	l.gate.Store((l.gate.Load() | gateShut) + 1)
	_, _ = waitq.FutexWake(&l.gate, waitq.All) // the word is mapped and aligned
}

// awaitOpen sleeps while the gate is shut to the holder of a fuse.
func (l *ledger) awaitOpen(f *fuse.Fuse) {
	for gate := l.gate.Load(); gate%2 != 0 && !f.IsSet(); gate = l.gate.Load() {
		_ = waitq.FutexWait(&l.gate, gate, waitq.Forever) // the loop looks again
	}
}

// begin counts a step as busy, unless the gate is shut. It counts and then looks at
// the gate; the driver shuts the gate and then looks at the count. The doomed work on until they die.
func (l *ledger) begin(a *account, f *fuse.Fuse) bool {
	if a.busy.Add(1); l.gate.Load()%2 == 0 || f.IsSet() {
		return true
	}
	a.busy.Add(-1)
	return false
}

// sum adds up one figure of the first procs accounts.
func (l *ledger) sum(procs int, figure func(*account) uint64) (total uint64) {
	for i := range procs {
		total += figure(&l.workers[i])
	}
	return total
}

func stepsDone(a *account) uint64      { return a.done.Load() }
func stepsCancelled(a *account) uint64 { return a.cancelled.Load() }
func stepsBusy(a *account) uint64      { return uint64(a.busy.Load()) }

func unfed(a *account) uint64 { return uint64(a.unfed.Load()) }

func notReady(a *account) uint64 {
	if a.ready.Load() {
		return 0
	}
	return 1
}
