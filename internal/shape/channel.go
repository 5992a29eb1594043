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
