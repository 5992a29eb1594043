package liveness

import (
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
)

// An earlier release looks at Header.Required only once, before it has left any
// trace. Its card is the one thing that it checks after taking a seat, so that is where it is stopped.

// HasCard says whether a slot's card has been made.
func HasCard(h *layout.Header, slot int) bool {
	link := h.Cards[slot].Load()
	return link > layout.BarredForNow || link == layout.BarredForGood && h.Required.Load()&layout.Reclaiming == 0
}

// SetBar gives every card a bar, or none. One that is barred for good stays so.
func SetBar(m *shm.Mapping, bar layout.Bar) error {
	for slot := range m.Header.Cards {
		link := &m.Header.Cards[slot]
		ref := link.Load()
		for ref != layout.BarredForGood && ref <= layout.BarredForNow && !link.CompareAndSwap(ref, bar) {
			ref = link.Load()
		}
		if ref <= layout.BarredForNow {
			continue
		}
		card, err := Card(m, layout.NewPeerID(0, slot))
		if err != nil {
			return err
		}
		for old := card.Self.Load(); old^ref != layout.BarredForGood && !card.Self.CompareAndSwap(old, ref^bar); {
			old = card.Self.Load()
		}
		killpoint.At("seal/barring")
	}
	return nil
}
