// Package watch keeps a peer alive in its segment, notices the deaths of others, and retires whoever has gone.
package watch

import (
	"errors"
	"runtime"
	"slices"
	"sync/atomic"
	"time"

	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/futex"
	"github.com/waitq/waitq/internal/heap"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/liveness"
	"github.com/waitq/waitq/internal/peer"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/verify"
)

const (
	// watchWidth is how many peers' Life words one watcher sleeps on, and
	// watchAhead how many free slots'. The alarm covers the rest.
	watchWidth, watchAhead = 96, 16
	maxTargets             = 3 + watchWidth + watchAhead
	// relayWidth is how many more watchers hear of a death, in case those the kernel woke are stopped.
	relayWidth = 8

	// silentPoll is how often a peer that was refused a robust list is checked.
	silentPoll = 50 * time.Millisecond
	// blindPoll finds a hint that came while the watcher was awake. Only futex_waitv can close that gap.
	blindPoll = 250 * time.Millisecond
)

// Watcher is a peer's thread. Its death is the hint that the peer is
// dying, and while it lives it sleeps until there is such a hint of another.
type Watcher struct {
	judge
	callers  *peer.View
	estate   Estate
	done     chan struct{}
	stranded atomic.Bool // see [Watcher.strand]
}

// Estate is a peer's memory and openings.
type Estate interface {
	// Begin comes once the callers' view has its Self, and sets its Heap.
	Begin()
	// End gives everything up, through the watcher's view. The peer is still alive, and has no waiter.
	End(*peer.View)
}

// Start makes a live peer of the callers' view, and sets its Self.
func Start(file *shm.File, callers *peer.View, estate Estate) (*Watcher, error) {
	mem, err := file.Map()
	if err != nil {
		return nil, err
	}
	w := &Watcher{callers: callers, estate: estate, done: make(chan struct{})}
	w.View, w.roster = &peer.View{Mem: mem, Peer: callers.Peer}, liveness.Roster{File: file, Mem: mem}
	callers.Strand = w.strand
	callers.Mem.LeaveRoomFor(mem)
	card, err := w.takeSeat()
	if err != nil {
		mem.Unmap()
		return nil, err
	}
	joined := make(chan struct{})
	go w.run(joined)
	<-joined
	w.whileMapped(w.settle)
	card.Settled.Store(w.Self)
	return w, nil
}

// takeSeat returns the new peer's card, in its callers' mapping.
func (w *Watcher) takeSeat() (*layout.Card, error) {
	if err := w.Mem.CheckSize(); err != nil {
		return nil, err
	}
	// A file that nobody has open may have been anywhere, so it is checked before anything is written.
	if w.roster.Deserted() {
		if err := verify.Segment(w.Mem, nil); err != nil {
			return nil, err
		}
		var holes []shm.Extent
		err := heap.Each(w.Mem, func(r heap.Run) { holes = append(holes, r.Hole()) })
		if err == nil {
			err = w.Mem.FillHoles(holes)
		}
		if err != nil {
			return nil, err
		}
	}
	id, err := w.roster.Claim()
	if errors.Is(err, liveness.ErrFull) {
		w.roster.VisitWithoutSeat(w.settle)
		id, err = w.roster.Claim()
	}
	if err != nil {
		return nil, err
	}
	w.Self, w.callers.Self = id, id
	w.estate.Begin()
	card, err := liveness.Introduce(w.callers.Mem, w.Heap, id)
	if err != nil {
		w.retire(id, exitByClose)
	}
	if errors.Is(err, fault.ErrNoSpace) && id.Slot() > 0 { // a lower slot has a card to pass on
		err = fault.Passing(err)
	}
	return card, err
}

// settle retires the peers that are already dead.
func (w *Watcher) settle() {
	for _, id := range w.roster.Casualties(w.Self) {
		w.retire(id, exitByDeath)
	}
}

func (w *Watcher) run(joined chan<- struct{}) {
	defer close(w.done)
	// The thread goes back to the runtime. Ending it would kill any child it once started with Pdeathsig.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()

	h := w.Mem.Header
	robust := liveness.Arm(&h.Lives[w.Self.Slot()], &h.Alarm)
	killpoint.At("join/armed")
	h.Joins.Add(1)
	if robust == nil {
		futex.Wake(&h.Alarm, futex.All) // the others must be polling before this peer can hold anything
	}
	killpoint.At("join/announced")
	w.roster.Admit(w.Self)
	w.startPatrols()
	close(joined)

	for w.quit.Load() == 0 {
		w.watch()
	}

	w.mapped.Lock()
	defer w.mapped.Unlock()
	w.patrols.Stop()
	if w.stranded.Load() {
		w.retire(w.Self, exitByDeath)
	} else {
		w.resign()
	}
	robust.Disarm()
	// This watcher may have taken a hint that it has not acted on.
	if w.anyFailing() {
		futex.Wake(&h.Alarm, relayWidth)
	}
	w.Mem.Unmap()
	w.unmapped = true
	if w.stranded.Load() {
		w.roster.File.Close()
	}
}

// resign retires this peer after Close.
func (w *Watcher) resign() {
	life := &w.Mem.Header.Lives[w.Self.Slot()]
	life.Visits().Store(0) // the callers' visits will never end
	var left remains
	if life.Badge().Load()&layout.Enrolled != 0 {
		// Its objects may be deleted from here on, so its entries must be out of them first.
		w.VisitHeads(func() { w.tidy(w.withdraw(w.Self, &left)) })
		w.estate.End(w.View)
	}
	w.retireWith(w.Self, exitByClose, left)
}

// dismiss gets the watcher, and [judge.attend], out of the kernel for good.
func (w *Watcher) dismiss() {
	w.quit.Store(1)
	futex.Wake(&w.quit, futex.All)
}

// Stop retires this peer. Its callers must no longer be able to write to the segment.
func (w *Watcher) Stop() {
	w.dismiss()
	// Without futex_waitv it sleeps on a word that cannot be changed, so a call may come too early.
	for !futex.HasWaitAny() && w.whileMapped(func() { futex.WakeBits(&w.Mem.Header.Alarm, w.alarmBit()) }) {
		clock.Sleep(100 * time.Microsecond)
	}
	<-w.done
}

// strand ends a peer that cannot map a link that it must follow. Going on would break the queue
// for the others. So it stops writing here and now, as if it had been killed, which they survive.
func (w *Watcher) strand(v *peer.View) {
	if w.callers.ShutOut(peer.Stranded) != nil {
		return // as in Close
	}
	w.stranded.Store(true)
	if v == w.View {
		// It cannot retire itself either. The verdict comes when the watcher has ended.
		if h := v.Mem.Header; w.unretired(v.Self)() {
			liveness.Resign(&h.Lives[v.Self.Slot()])
			futex.Wake(&h.Alarm, relayWidth)
		}
		_ = v.Mem.Detach()
	}
	w.dismiss()
}

// Gone says whether a peer is not alive. If its process has begun to end, this asks for the verdict and settles the death.
func (w *Watcher) Gone(id layout.PeerID) bool {
	defer runtime.KeepAlive(w)
	h := w.callers.Mem.Header
	if h.Alive(id) && liveness.Read(&h.Lives[id.Slot()], 0) != liveness.Beating {
		w.whileMapped(func() { w.examine(id) })
	}
	return !h.Alive(id)
}

func (w *Watcher) alarmBit() futex.Bits { return 1 << (w.Self.Slot() % 32) }

func (w *Watcher) lane() int { return w.Self.Slot() % layout.Lanes }

func (w *Watcher) anyFailing() bool {
	h := w.Mem.Header
	for slot := range h.Seats {
		if h.Seats[slot].Load() != 0 && liveness.Read(&h.Lives[slot], w.lane()) == liveness.Failing {
			return true
		}
	}
	return false
}

// watch looks at every other peer, and sleeps until there is reason to look again.
func (w *Watcher) watch() {
	h := w.Mem.Header
	targets, until := w.look(make([]futex.Target, 0, maxTargets))
	switch alarm := targets[0]; {
	case futex.HasWaitAny():
		futex.WaitAny(targets, until)
	case w.quit.Load() == 0:
		_ = futex.Wait(&h.Alarm, uint32(alarm.Value), w.alarmBit(), min(until, clock.Now().Add(blindPoll)))
	}
}

// look acts on every hint. It appends the words to sleep on, Alarm and Joins first, and says for how long.
//
// The alarm word never changes, so a death between the look and the sleep would ring it
// unheard. But a death also changes the peer's Life words, and an arrival changes Joins:
// each is read before the seats that it vouches for, and the kernel compares it. The kernel
// takes the words in order, so Alarm must come first, to be listened to before the rest are compared.
func (w *Watcher) look(targets []futex.Target) ([]futex.Target, clock.Time) {
	h := w.Mem.Header
	targets = append(targets, futex.On(&h.Alarm, h.Alarm.Load()), futex.On(&h.Joins, h.Joins.Load()), futex.On(&w.quit, 0))
	// Each takes the peers after its own, in a circle, so that between them they cover a crowd.
	var circle [2][]futex.Target // those after this peer, and those before
	until, vacant, half := clock.Never, 0, 1
	for slot := range h.Seats {
		word := &h.Lives[slot][w.lane()].Word
		target := futex.On(word, word.Load())
		seat := h.Seats[slot].Load()
		seated := seat != 0 && seat&layout.Joining == 0
		// This second reading cannot be a flag that the slot's last peer left.
		switch pulse := liveness.Read(&h.Lives[slot], w.lane()); {
		case seat.Peer() == w.Self:
			half = 0
		case seated && pulse == liveness.Beating:
			circle[half] = append(circle[half], target)
		case seat != 0 && pulse == liveness.Silent:
			w.examine(seat.Peer())
			until = clock.Now().Add(silentPoll)
		case seated:
			w.suspect(seat.Peer())
			fallthrough
		default:
			if vacant++; vacant <= watchAhead {
				targets = append(targets, target) // the next peers will sit here
			}
		}
	}
	others := slices.Concat(circle[:]...)
	return append(targets, others[:min(len(others), watchWidth)]...), until
}

// suspect starts an inquest on a peer whose thread has died, unless it has one.
func (w *Watcher) suspect(id layout.PeerID) {
	if _, known := w.suspects.LoadOrStore(id, true); known {
		return
	}
	killpoint.At("watch/hinted")
	if card, err := liveness.Card(w.Mem, id); err == nil && card.Relayed.Load() != id {
		futex.Wake(&w.Mem.Header.Alarm, relayWidth)
		card.Relayed.Store(id)
		killpoint.At("watch/relayed")
	}
	go w.inquest(id)
}
