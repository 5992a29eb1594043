package shm

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/layout"
)

// plotAlignment lets a file system use huge pages.
const plotAlignment = 2 << 20

// plot is a range of this process's addresses.
type plot struct{ start, end uintptr }

func (p plot) size() uintptr { return p.end - p.start }

// planner chooses where mappings go, lowest first, in a part of the address space that nothing else is near.
//
// The kernel would not do. It works downwards, so the start of each closed mapping, which stays, would
// fence off the whole range above it. Nor can it keep room for a mapping to grow without charging for it.
type planner struct {
	mu    sync.Mutex
	zone  plot
	plots []plot // by address
}

var addresses = sync.OnceValue(func() *planner {
	maps, _ := os.ReadFile("/proc/self/maps") // without it the zone is empty
	return &planner{zone: emptyZone(string(maps))}
})

// emptyZone returns the widest gap between mappings, less room at each end for Go's heap and the kernel's choices.
func emptyZone(maps string) plot {
	var widest plot
	var last uintptr
	for line := range strings.Lines(maps) {
		from, rest, _ := strings.Cut(line, "-")
		to, _, _ := strings.Cut(rest, " ")
		start, startErr := strconv.ParseUint(from, 16, 63) // the top half is the kernel's
		end, endErr := strconv.ParseUint(to, 16, 63)
		if startErr != nil || endErr != nil {
			break
		}
		if uintptr(start) > last+widest.size() {
			widest = plot{last, uintptr(start)}
		}
		last = uintptr(end)
	}
	return plot{widest.start + widest.size()/8, widest.end - widest.size()/8}
}

// take returns the start of a new plot, or zero if there is no room for one.
func (p *planner) take(size layout.Offset) uintptr {
	p.mu.Lock()
	defer p.mu.Unlock()
	from := func(at uintptr) plot {
		at = uintptr(layout.Offset(max(at, p.zone.start)).RoundUp(plotAlignment))
		return plot{at, at + uintptr(size)}
	}
	next, i := from(0), 0
	for ; i < len(p.plots) && p.plots[i].start < next.end; i++ {
		next = from(p.plots[i].end)
	}
	if next.end > p.zone.end {
		return 0
	}
	p.plots = slices.Insert(p.plots, i, next)
	return next.start
}

// shrink gives back all but the first size bytes of the plot that starts at an address.
func (p *planner) shrink(start uintptr, size layout.Offset) {
	p.mu.Lock()
	defer p.mu.Unlock()
	i, _ := slices.BinarySearchFunc(p.plots, start, func(q plot, at uintptr) int { return cmp.Compare(q.start, at) })
	if size == 0 {
		p.plots = slices.Delete(p.plots, i, i+1)
	} else {
		p.plots[i].end = start + uintptr(size)
	}
}

// avoid moves the zone up to an address, because a stranger has mapped something just below it.
func (p *planner) avoid(end uintptr) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.zone.start = max(p.zone.start, end)
}

// addressLimit returns the limit of ulimit -v, if there is one.
func addressLimit() (limit layout.Offset, limited bool) {
	var l unix.Rlimit
	err := unix.Getrlimit(unix.RLIMIT_AS, &l)
	return layout.Offset(l.Cur), err == nil && l.Cur != unix.RLIM_INFINITY
}

// addressesLeft returns how much more this process may map, if that has a limit and is known.
func addressesLeft() (left layout.Offset, known bool) {
	limit, limited := addressLimit()
	if !limited {
		return 0, false
	}
	statm, _ := os.ReadFile("/proc/self/statm") // the scan then fails
	var pages layout.Offset
	_, err := fmt.Sscan(string(statm), &pages)
	return limit - min(limit, pages*layout.Offset(os.Getpagesize())), err == nil
}
