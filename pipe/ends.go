package pipe

import (
	"sync"

	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/shape"
)

// This file knows who has each end open. It takes no shared lock, so a stopped peer cannot delay it.
// A peer that goes without Close leaves its record behind, and so does its slot's next peer, as Heir.

// fate is what has become of one end.
type fate int

const (
	unopened fate = iota
	open
	finished  // everyone has closed it
	abandoned // everyone has gone, and one of them without Close
)

// handlesMu guards PipeEnd.Handles, of which each peer touches only its own.
var handlesMu sync.Mutex

// join opens this handle's end, and revives it if everyone had gone.
func (h *handle) join(mine, theirs *shape.PipeEnd) error {
	h.mine, h.theirs = mine, theirs
	handlesMu.Lock()
	defer handlesMu.Unlock()
	remains := map[int]shape.Member{}
	last := h.survey(mine, remains)
	killpoint.At("pipe/surveyed")
	if mine.Members.Join(h.self) {
		mine.Handles[h.self.Slot()] = 0
	}
	mine.Handles[h.self.Slot()]++
	killpoint.At("pipe/joined")
	mine.Changes.Add(1)
	killpoint.At("pipe/opened")
	if last.fate == abandoned {
		h.revive(remains, last.changes+1)
	}
	if err := h.obj.Err(); err != nil {
		return h.obj.Undo(err)
	}
	return nil
}

// revive clears the records of an abandoned end, whose Changes is expected unless others have opened it since.
// They go only now that this peer keeps the end open, so it never looks finished.
//
// Others may have revived it first, and gone in their turn. A record that names a peer cannot be one of theirs.
// A bare Heir can, if two have opened in its slot, and then this peer's record takes over the flag.
func (h *handle) revive(remains map[int]shape.Member, expected uint64) {
	records, own := &h.mine.Members.Records, h.self.Slot()
	records[own].Clear(shape.Heir)
	killpoint.At("pipe/revived-own")
	for slot, record := range remains {
		if !records[slot].CompareAndSwap(record, 0) {
			continue
		}
		killpoint.At("pipe/revived")
		if expected++; h.mine.Changes.Add(1)-expected >= 2 && record == shape.Heir {
			records[own].Set(shape.Heir)
			killpoint.At("pipe/inherited")
		}
	}
}

// close ends this handle's calls, leaves the end, and releases the pipe.
func (h *handle) close() (err error) {
	h.life.Close(func() { h.opening.Use(func() { err = h.leave() }) })
	return err
}

// leave takes the peer off the end, if this handle is its last.
func (h *handle) leave() error {
	h.race.Release()
	handlesMu.Lock()
	slot := h.self.Slot()
	if record := &h.mine.Members.Records[slot]; record.Load().Peer() == h.self { // or it is a new pipe in the old one's place
		if h.mine.Handles[slot]--; h.mine.Handles[slot] == 0 {
			record.Clear(^shape.Heir)
			killpoint.At("pipe/left")
		}
	}
	handlesMu.Unlock()
	err := h.obj.Err()
	h.wakeAll()
	return err
}

// otherEnd returns the fate of the other end. While its witness stays, that takes a few loads.
func (h *handle) otherEnd() fate {
	if h.obj.Alive(h.theirs.Members.Records[h.witness.Load()].Load().Peer()) {
		return open
	}
	found := h.survey(h.theirs, nil)
	if found.fate == open {
		h.witness.Store(uint32(found.witness))
	}
	return found.fate
}

// finding is an end at one moment.
type finding struct {
	fate    fate
	witness int    // if it is open, the slot of a peer that has it
	changes uint64 // otherwise, its Changes
}

// survey finds the fate of an end. If that is abandoned, it fills remains, unless nil, with the records that say so.
func (h *handle) survey(e *shape.PipeEnd, remains map[int]shape.Member) finding {
	// A peer may open behind the search, and then one ahead of it close. Changes shows that.
	for {
		clear(remains)
		found := finding{fate: finished, changes: e.Changes.Load()}
		if found.changes == 0 {
			found.fate = unopened
		}
		records := e.Members.InUse()
		for slot := range records {
			// A record is a casualty's only if it is still there when its peer is known to have gone.
			for record, gone := records[slot].Load(), shape.Member(0); record != 0; record = records[slot].Load() {
				if h.obj.Alive(record.Peer()) {
					return finding{fate: open, witness: slot}
				}
				if record == gone {
					if found.fate = abandoned; remains != nil {
						remains[slot] = record
					}
					break
				}
				gone = record
			}
		}
		if e.Changes.Load() == found.changes {
			return found
		}
	}
}
