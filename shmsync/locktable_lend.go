package shmsync

import (
	"github.com/waitq/waitq/internal/keys"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
)

// A writer that found its key free has no gate. If the first waiter kept that while it slept, and were stopped, it would block the
// key for good, where a ticket holder is skipped. So it lends the gate to the writer, and takes a ticket like the rest.
// A gate that is lent names a peer without UserHold. Anybody may recall it, unless that peer has the write lock.
//
//	lender                               writer
//	L1  take UserHold off the gate       U1  give up the key
//	L2  see that the writer has the key  U2  recall the gate
//	L3  swap the writer's name in
//
// L2 sees U1, or U2 sees L1. The writer's name comes last, so that a death at any step leaves the gate to the next in line.

// lend is for the gate's holder. It says whether that has given the gate up.
func (l *keyLines) lend(k keys.Key, line *keyLine) bool {
	writer := l.Writer(k)
	if writer == 0 || !l.Store.Admit(line.opening, writer) {
		return false
	}
	self := layout.Hold(l.segment.Self())
	line.head.Owner.Store(self)
	killpoint.At("key/lending")
	if l.Writer(k) == writer {
		killpoint.At("key/seen")
		line.head.Owner.CompareAndSwap(self, layout.Hold(writer))
		killpoint.At("key/lent")
	}
	l.recall(k, line) // the writer may have gone, and the line have been told so, before it was named
	return true
}

// recall frees a gate that is lent in vain. A new waiter calls it too, since a writer that finds no waiter does not.
func (l *keyLines) recall(k keys.Key, line *keyLine) {
	for {
		hold := line.head.Owner.Load()
		if hold == 0 || hold&layout.UserHold != 0 || hold.Peer() == l.Writer(k) {
			return
		}
		if line.head.Owner.CompareAndSwap(hold, layout.Hold(l.segment.Self())|layout.UserHold) {
			killpoint.At("key/recalled")
			line.gate.Unlock()
			return
		}
	}
}

// repay is U2. Opening a line that exists needs no room, which its lender has seen to.
func (l *keyLines) repay(k keys.Key) {
	l.mu.Lock()
	defer l.mu.Unlock()
	line, err := l.open(k.Text)
	if l.Store.Report(err); err == nil {
		l.recall(k, line)
		l.retire(line)
	}
}
