package waitq

import (
	"errors"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/liveness"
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

// watcher is a peer's thread. Its death is the hint that the peer is
// dying, and while it lives it sleeps until there is such a hint of another.
type watcher struct {
	view
	roster   liveness.Roster
	quit     atomic.Uint32 // a futex word
	done     chan struct{}
	begun    int         // inquests, ever
	stranded atomic.Bool // see [view.strand]
	patrols  *time.Timer // calls [watcher.attend]

	mapped   sync.RWMutex // read-locked by other goroutines that use view
	unmapped bool
	suspects sync.Map // the PeerIDs that have an inquest
}

// startWatcher makes s a live peer.
func startWatcher(s *Segment) error {
	mem, err := s.file.Map()
	if err != nil {
		return err
	}
	w := &watcher{view: view{mem: mem, seg: s}, roster: liveness.Roster{File: s.file, Mem: mem}, done: make(chan struct{})}
	s.watcher = w
	s.view.mem.LeaveRoomFor(mem)
	card, err := w.takeSeat()
	if err != nil {
		mem.Unmap()
		return err
	}
	s.view.self, s.bell.shared = w.self, &card.Bell
	joined := make(chan struct{})
	go w.run(joined)
	<-joined
	w.whileMapped(w.settle)
	card.Settled.Store(w.self)
	return nil
}

// takeSeat returns the new peer's card, in its callers' mapping.
func (w *watcher) takeSeat() (*layout.Card, error) {
	if err := w.mem.CheckSize(); err != nil {
		return nil, err
	}
	// A file that nobody has open may have been anywhere, so it is checked before anything is written.
	if w.roster.Deserted() {
		if err := verify.Segment(w.mem); err != nil {
			return nil, err
		}
		if err := w.mem.FillHoles(); err != nil {
			return nil, err
		}
	}
	id, err := w.roster.Claim()
	if errors.Is(err, liveness.ErrFull) {
		w.settle()
		id, err = w.roster.Claim()
	}
	if err != nil {
		return nil, err
	}
	w.self = id
	card, err := liveness.Introduce(w.seg.view.mem, id)
	if err != nil {
		w.retire(id, exitByClose)
	}
	return card, err
}

// settle retires the peers that are already dead.
func (w *watcher) settle() {
	for _, id := range w.roster.Casualties(w.self) {
		w.retire(id, exitByDeath)
	}
}

func (w *watcher) run(joined chan<- struct{}) {
	defer close(w.done)
	// The thread goes back to the runtime. Ending it would kill any child it once started with Pdeathsig.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()

	h := w.mem.Header
	robust := liveness.Arm(&h.Lives[w.self.Slot()], &h.Alarm)
	killpoint.At("join/armed")
	h.Joins.Add(1)
	if robust == nil {
		wakeWord(&h.Alarm, All) // the others must be polling before this peer can hold anything
	}
	killpoint.At("join/announced")
	w.roster.Admit(w.self)
	w.startPatrols()
	close(joined)

	for w.quit.Load() == 0 {
		w.watch()
	}

	w.mapped.Lock()
	defer w.mapped.Unlock()
	w.patrols.Stop()
	if w.stranded.Load() {
		w.retire(w.self, exitByDeath)
	} else {
		w.retire(w.self, exitByClose)
	}
	robust.Disarm()
	// This watcher may have taken a hint that it has not acted on.
	if w.anyFailing() {
		wakeWord(&h.Alarm, relayWidth)
	}
	w.mem.Unmap()
	w.unmapped = true
	if w.stranded.Load() {
		w.seg.file.Close()
	}
}

// dismiss gets the watcher, and [watcher.attend], out of the kernel for good.
func (w *watcher) dismiss() {
	w.quit.Store(1)
	wakeWord(&w.quit, All)
}

// stop retires this peer. Its callers must no longer be able to write to the segment.
func (w *watcher) stop() {
	w.dismiss()
	// Without futex_waitv it sleeps on a word that cannot be changed, so a call may come too early.
	for noWaitv.Load() && w.whileMapped(func() { wakeBits(&w.mem.Header.Alarm, w.alarmBit()) }) {
		clock.Sleep(100 * time.Microsecond)
	}
	<-w.done
}

// whileMapped calls use, from another goroutine, unless the watcher has ended.
func (w *watcher) whileMapped(use func()) bool {
	w.mapped.RLock()
	defer w.mapped.RUnlock()
	if !w.unmapped {
		use()
	}
	return !w.unmapped
}

func (w *watcher) alarmBit() futexBits { return 1 << (w.self.Slot() % 32) }

func (w *watcher) lane() int { return w.self.Slot() % layout.Lanes }

func (w *watcher) anyFailing() bool {
	h := w.mem.Header
	for slot := range h.Seats {
		if h.Seats[slot].Load() != 0 && liveness.Read(&h.Lives[slot], w.lane()) == liveness.Failing {
			return true
		}
	}
	return false
}

// watch looks at every other peer, and sleeps until there is reason to look again.
func (w *watcher) watch() {
	h := w.mem.Header
	targets, until := w.look(make([]futexTarget, 0, maxTargets))
	makeWay()
	// That can take long. If a peer has joined meanwhile, the sleep would return at once, again and again.
	if joins := targets[1]; h.Joins.Load() != uint32(joins.value) {
		begun := w.begun
		if targets, until = w.look(targets[:0]); w.begun != begun {
			return // a new inquest needs way made for it too
		}
	}
	switch alarm := targets[0]; {
	case !noWaitv.Load():
		futexWaitAny(targets, until)
	case w.quit.Load() == 0:
		_ = futexWait(&h.Alarm, uint32(alarm.value), w.alarmBit(), futexTimeout{until: min(until, clock.Now().Add(blindPoll))})
	}
}

// look acts on every hint. It appends the words to sleep on, Alarm and Joins first, and says for how long.
//
// The alarm word never changes, so a death between the look and the sleep would ring it
// unheard. But a death also changes the peer's Life words, and an arrival changes Joins:
// each is read before the seats that it vouches for, and the kernel compares it. The kernel
// takes the words in order, so Alarm must come first, to be listened to before the rest are compared.
func (w *watcher) look(targets []futexTarget) ([]futexTarget, clock.Time) {
	h := w.mem.Header
	targets = append(targets, targetOf(&h.Alarm, h.Alarm.Load()), targetOf(&h.Joins, h.Joins.Load()), targetOf(&w.quit, 0))
	// Each takes the peers after its own, in a circle, so that between them they cover a crowd.
	before, after := make([]futexTarget, 0, watchWidth), make([]futexTarget, 0, watchWidth)
	until, vacant := clock.Never, 0
	for slot := range h.Seats {
		word := &h.Lives[slot][w.lane()].Word
		target := targetOf(word, word.Load())
		seat := h.Seats[slot].Load()
		seated := seat != 0 && seat&layout.Joining == 0
		// This second reading cannot be a flag that the slot's last peer left.
		switch pulse := liveness.Read(&h.Lives[slot], w.lane()); {
		case seat.Peer() == w.self:
		case seated && pulse == liveness.Beating:
			if slot < w.self.Slot() && len(before) < watchWidth {
				before = append(before, target)
			} else if slot > w.self.Slot() && len(after) < watchWidth {
				after = append(after, target)
			}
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
	return append(append(targets, after...), before[:min(len(before), watchWidth-len(after))]...), until
}

// suspect starts an inquest on a peer whose thread has died, unless it has one.
func (w *watcher) suspect(id layout.PeerID) {
	if _, known := w.suspects.LoadOrStore(id, true); known {
		return
	}
	killpoint.At("watch/hinted")
	if card, err := liveness.Card(w.mem, id); err == nil && card.Relayed.Load() != id {
		wakeWord(&w.mem.Header.Alarm, relayWidth)
		card.Relayed.Store(id)
		killpoint.At("watch/relayed")
	}
	w.begun++
	go w.inquest(id)
}
