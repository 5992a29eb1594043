package waitq

import (
	"fmt"

	"github.com/waitq/waitq/internal/liveness"
)

// errStranded is what Err returns between [view.strand] and Close.
var errStranded = fmt.Errorf("%w: %w: its process had no addresses left for other peers' waiters", ErrClosed, ErrNoSpace)

// strand ends a peer that cannot map a link that it must follow. Going on would break the queue
// for the others. So it stops writing here and now, as if it had been killed, which they survive.
func (v *view) strand() {
	s, w := v.seg, v.seg.watcher
	if s.shutOut(&errStranded) != nil {
		return // as in Close
	}
	w.stranded.Store(true)
	if v == &w.view {
		// It cannot retire itself either. The verdict comes when the watcher has ended.
		if h := v.mem.Header; v.unretired(v.self)() {
			liveness.Resign(&h.Lives[v.self.Slot()])
			wakeWord(&h.Alarm, relayWidth)
		}
		_ = v.mem.Detach()
	}
	w.dismiss()
}
