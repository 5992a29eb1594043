package shape

import (
	"errors"
	"io/fs"
	"sync"

	"github.com/waitq/waitq"
)

// This file is what a pipe and a mailbox have in common, apart from Members.

// Memory returns the object's memory, of whatever size it has. If there is none, it creates size bytes. That is one opening.
func (o Object) Memory(size int, init func(mem []byte)) ([]byte, error) {
	for {
		mem, err := o.Lookup(string(o.Kind), o.Name)
		if !errors.Is(err, fs.ErrNotExist) {
			return mem, err
		}
		// A rival may create it first, and may have deleted it again by the next look.
		if mem, err = o.Object(string(o.Kind), o.Name, size, init); !errors.Is(err, waitq.ErrMismatch) {
			return mem, err
		}
	}
}

// Opening is the one that a handle's Close undoes. Its user may have done that already, with
// Release, and by then the memory and the name may each be another object's.
type Opening struct {
	Object
	Mem []byte
}

// Use calls f unless the object has been deleted, and keeps it from that meanwhile.
func (o *Opening) Use(f func()) {
	mem, err := o.Lookup(string(o.Kind), o.Name)
	if err == nil {
		defer o.Object.Drop()
		if len(mem) != len(o.Mem) || &mem[0] != &o.Mem[0] {
			return
		}
	}
	if !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, waitq.ErrMismatch) {
		f()
	}
}

// Drop undoes the opening, if the name is still the object's.
func (o *Opening) Drop() { o.Use(o.Object.Drop) }

// WakeBoth wakes every waiter of two queues, after an atomic write.
// A stopped peer can delay each wake, so they overlap.
func WakeBoth(a, b *waitq.Queue) {
	if !a.Active() {
		b.WakeAll()
		return
	}
	var other sync.WaitGroup
	other.Go(func() { a.WakeAll() })
	b.WakeAll()
	other.Wait()
}
