package store

import (
	"errors"
	"io/fs"
	"time"

	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/directory"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/heap"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/txn"
)

// Want is the object that a caller would create.
type Want struct {
	directory.Spec
	Hidden    bool
	Temporary bool // even if the peer's objects are not
}

// Open opens an object. If there is none, it creates one whose memory starts as init, which may be nil, leaves it.
// Racing peers each run init on private memory.
func (s *Store) Open(w Want, init func(mem []byte), accept Accept) (*Opening, error) {
	class := layout.Lasting
	if w.Hidden {
		class = layout.Hidden
	} else if w.Temporary || s.host.Temporary {
		class = layout.Temporary
	}
	var content []byte
	var full error
	for tidied := false; ; {
		o, err := s.Lookup(w.Name, w.Hidden, accept)
		if !errors.Is(err, fs.ErrNotExist) {
			return o, err
		}
		if full != nil {
			return nil, full
		}
		if class != layout.Lasting {
			if err := s.sealAndImport(); err != nil {
				return nil, err
			}
		}
		if init != nil && content == nil {
			if err := s.refuseEarly(w.Spec); err != nil {
				full = err
				continue
			}
			content = shm.Scratch(w.Size)
			init(content)
		}
		switch o, err = s.create(&w, class, content); {
		case errors.Is(err, fault.ErrNoSpace):
			if tidied || !s.mem.Header.Sealed() {
				full = err // unless a rival took the room for this very object
			} else {
				s.Tidy()
				tidied = true
			}
		case o != nil || err != nil:
			return o, err
		}
	}
}

// refuseEarly spares init the private memory for an object that cannot fit.
func (s *Store) refuseEarly(spec directory.Spec) error {
	size := layout.Offset(spec.Size)
	if !s.mem.Header.Sealed() {
		end, building := s.beginBuilding()
		defer end()
		if building {
			return s.creator.RefuseEarly(spec)
		}
	}
	if size < heap.Large {
		return nil
	}
	if size >= s.mem.MaxSize() {
		return s.mem.Fits(size)
	}
	// Free memory, and a rival's copy, both lie below the top.
	if err := s.mem.Fits(size - min(size, s.mem.Header.Top.Load())); err != nil {
		return err
	}
	return s.mem.FitsWithCopy(size)
}

// beginBuilding says whether the caller may use the first directory until it calls end.
//
//	creator            importer
//	raise Building     store Sealed
//	load Sealed        load every Building
func (s *Store) beginBuilding() (end func(), building bool) {
	s.life().Building().Add(1)
	return func() {
		// It may have held up the import, which drops its object if a record has the name. A Delete would uncover that.
		if s.life().Building().Add(^uint32(0)); s.mem.Header.Sealed() {
			s.Tidy()
		}
	}, !s.mem.Header.Sealed()
}

// create returns neither an opening nor an error if the object is there to be looked up.
func (s *Store) create(w *Want, class layout.Class, content []byte) (*Opening, error) {
	if layout.Offset(w.Size) > s.mem.MaxSize() {
		return nil, s.mem.Fits(layout.Offset(w.Size))
	}
	if !s.mem.Header.Sealed() {
		end, building := s.beginBuilding()
		defer end()
		if building {
			s.leaveLine(w.Size)
			return nil, s.creator.Create(w.Spec, content)
		}
	}
	if err := s.enrol(); err != nil {
		return nil, err
	}
	usersSize, recordSize := shm.SizeOf[layout.Users](), directory.RecordSize(w.Name)
	r := shm.Request{Size: usersSize + recordSize + w.Footprint(), Spare: shm.Headroom}
	if class == layout.Hidden {
		r.Spare = WaiterSpare
	}
	hand := s.handFor(r.Size)
	defer hand.Unlock()
	if desk := s.heap.Desk(); r.Size >= heap.Large {
		defer desk.Making.Store(0)
		if s.awaitRival(directory.TagOf(w.Name)) && s.exists(w) {
			return nil, nil
		}
		r.Progress = func() { desk.Progress.Add(1) }
	}
	at, mem, err := hand.Take(r)
	if err != nil {
		return nil, err
	}
	w.Write(mem[usersSize+recordSize:], content, r.Progress)
	killpoint.At("record/written")
	o, err := s.publish(hand, w, class, at, nil)
	if o == nil {
		s.Report(hand.Free())
	}
	return o, err
}

// leaveLine frees a line below a large object, for its bits. A process that has no addresses for the object can then still reach those.
func (s *Store) leaveLine(size int) {
	if layout.Offset(size) < heap.Large || !s.enrolled.Load() {
		return
	}
	hand := s.hand(smallHand)
	defer hand.Unlock()
	if _, _, err := hand.Take(shm.Request{Size: shm.SizeOf[layout.Users](), Spare: shm.Headroom}); err == nil {
		s.Report(hand.Free())
	}
}

// publish names what the hand holds, and opens it, unless the name has been taken meanwhile.
// also, which may be nil, is part of that transaction.
func (s *Store) publish(hand *heap.Hand, w *Want, class layout.Class, at layout.Offset, also func(*txn.Tx, *Opening)) (*Opening, error) {
	usersSize := shm.SizeOf[layout.Users]()
	users, record, object := at.Ref(), (at + usersSize).Ref(), (at + usersSize + directory.RecordSize(w.Name)).Ref()
	s.mu.Lock()
	defer s.mu.Unlock()
	o := &Opening{name: name{w.Name, w.Hidden}, count: 1, recorded: true}
	var err error
	if o.Info, err = directory.ReadInfo(s.mem, object, w.Name); err == nil {
		o.Mem, err = o.Memory(s.mem)
	}
	if err != nil {
		return nil, err
	}
	var taken bool
	err = s.heap.Update(func(t *txn.Tx) {
		if taken = directory.Search(t, w.Name, w.Hidden).Object != 0; !taken {
			directory.AddRecord(t, record, w.Name, object, class)
			directory.AddUsers(t, users, object, s.slot(), true)
			if hand.Hold(t, shm.Extent{}); also != nil {
				also(t, o)
			}
		}
	})
	if o.Class = class; class != layout.Lasting && (!taken || err != nil) {
		s.temporaries++
	}
	if err != nil || taken {
		return nil, err
	}
	killpoint.At("record/published")
	s.open[o.name] = o
	return o, nil
}

func (s *Store) exists(w *Want) (exists bool) {
	s.Report(s.heap.Update(func(t *txn.Tx) { exists = directory.Search(t, w.Name, w.Hidden).Object != 0 }))
	return exists
}

// awaitRival says that this peer is making a large object, and waits while another is getting on with the same
// one, so that the race costs no space. Of two that begin together, the lower slot goes on. It says whether it waited.
func (s *Store) awaitRival(tag uint32) (waited bool) {
	h, own := s.mem.Header, s.heap.Desk()
	tag |= 1
	own.Making.Store(tag)
	for slot := range h.Seats {
		id := layout.PeerID(h.Seats[slot].Load())
		if slot == s.slot() || !h.Alive(id) {
			continue
		}
		desk, _ := heap.DeskOf(s.mem, slot) // only advice
		if desk == nil {
			continue
		}
		var progress uint32
		for since := clock.Never; desk.Making.Load() == tag && h.Alive(id); clock.Sleep(50 * time.Microsecond) {
			if now := desk.Progress.Load(); since == clock.Never || now != progress {
				progress, since = now, clock.Now()
			} else if clock.Now().Sub(since) > directory.Patience {
				break
			}
			if waited = true; slot < s.slot() {
				own.Making.Store(0)
			}
		}
	}
	own.Making.Store(tag)
	return waited
}
