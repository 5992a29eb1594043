package txn

import (
	"cmp"
	"sync"

	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
)

// Writer runs one peer's transactions. They share a log, so each call needs the mutex.
type Writer struct {
	sync.Mutex
	tx     Tx
	ended  func() error
	log    *layout.Log
	author layout.Revision
}

// NewWriter returns a writer that has no log yet. Once ended returns an error, so does every transaction.
func NewWriter(m *shm.Mapping, ended func() error) *Writer {
	return &Writer{tx: Tx{Mem: m}, ended: ended}
}

// Use gives w a log, and finishes what that was last used for.
func (w *Writer) Use(log *layout.Log, author layout.Revision) error {
	err := w.Finish(log)
	if err == nil {
		w.log, w.author = log, author
	}
	return err
}

// Finish writes out what a peer that has gone left in its log.
func (w *Writer) Finish(log *layout.Log) error {
	at, revision := log.Domain.Load(), log.Revision.Load()
	if at == 0 {
		return nil
	}
	d, err := shm.Word[layout.Revision](w.tx.Mem, at)
	if err == nil {
		shm.Guard(func() { // another peer may have been quicker, and have freed the domain since
			if d.Load() == revision {
				err = w.help(d, revision)
			}
		})
	}
	return err
}

// Run is [View] for a body that may call Set. Unless that fails, all its changes are made, as one step.
func (w *Writer) Run(d *Domain, body func(*Tx)) error {
	for t := &w.tx; ; {
		if err := w.ended(); err != nil {
			return err
		}
		v := d.Load()
		if v&layout.Author != 0 {
			if err := w.help(d, v); err != nil {
				return err
			}
			continue
		}
		t.begin(d, v)
		faulted := shm.Guard(func() {
			if body(t); t.err == nil && t.count != 0 && w.log != nil {
				w.commit()
			}
		})
		if t.revision != v {
			w.log.Domain.Put(0)
			return w.ended()
		}
		switch {
		case !t.current():
		case faulted:
			return cmp.Or(w.ended(), errNoPage)
		case t.err == nil && t.count != 0:
			return cmp.Or(w.ended(), fault.NoSpacef("there was no room for this peer's own records"))
		default:
			return cmp.Or(w.ended(), t.err)
		}
	}
}

// Interrupt makes every transaction that is under way start again.
func (w *Writer) Interrupt(d *Domain) error {
	for {
		err := w.Run(d, func(*Tx) {})
		if v := w.tx.revision; err != nil || d.CompareAndSwap(v, v+layout.NextRevision) {
			return err
		}
	}
}

// commit moves the transaction on to the next revision, if it succeeds.
func (w *Writer) commit() {
	t, log := &w.tx, w.log
	next := t.revision + layout.NextRevision | w.author
	for i, c := range t.changes[:t.count] {
		log.At[i].Put(shm.PlaceOf(t.Mem, c.cell))
		log.Value[i].Put(c.value)
	}
	log.Count.Put(uint32(t.count))
	log.Revision.Put(next)
	log.Domain.Put(shm.PlaceOf(t.Mem, t.domain))
	killpoint.At("change/logged")
	if !t.domain.CompareAndSwap(t.revision, next) {
		log.Domain.Put(0)
		return
	}
	killpoint.At("change/committed")
	t.revision = next
	t.writeOut()
}

// writeOut makes the committed changes. Each old value was read while the revision was current, so a swap that
// fails has been done by somebody else. One can fault only after all are done and the memory has been freed.
func (t *Tx) writeOut() {
	for _, c := range t.changes[:t.count] {
		c.cell.CompareAndSwap(c.old, stampOf(t.revision, c.value))
		killpoint.At("change/written")
	}
	t.domain.CompareAndSwap(t.revision, t.revision&^layout.Author)
	killpoint.At("change/finished")
}

// help finishes the transaction whose commit left v.
func (w *Writer) help(d *Domain, v layout.Revision) error {
	t := &w.tx
	if t.begin(d, v); !t.attempt((*Tx).readLog) {
		return nil
	}
	if t.err != nil {
		return cmp.Or(w.ended(), t.err)
	}
	killpoint.At("change/helping")
	shm.Guard(t.writeOut)
	return nil
}
