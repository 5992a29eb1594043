package shm

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"sort"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
)

const (
	// granule is the unit of mapping: a multiple of every size of page.
	granule layout.Offset = 64 << 10
	// smallSegment is how much of a file is mapped without gaps, and however few addresses that leaves.
	smallSegment layout.Offset = 8 << 20
	// maxPieces keeps well within vm.max_map_count, at which Go's runtime would abort.
	maxPieces = 4096
	// maxCollisions bounds the search for a plot on a host that ignores the address that it is given.
	maxCollisions = 4
)

// margin is how many addresses a new piece must leave under ulimit -v. Go aborts when its heap cannot
// grow, and a peer that cannot follow a link fails others, so objects are refused first and links last.
type margin layout.Offset

const (
	forObject margin = 256 << 20
	forWaiter margin = 128 << 20
	forLink   margin = 0
)

var (
	errNoPlot = errors.New("no range of addresses is free")
	errTaken  = fault.NoSpacef("this process has mapped something else where the segment would grow")
)

// region is the addresses of one Mapping. Each offset of the file has a fixed place in it, so growth
// moves nothing. Usually all of it is mapped at once. Where addresses are scarce, which is a matter
// of how many are mapped and not of how far apart they lie, pieces are mapped as they are needed.
type region struct {
	file    *File
	plan    *planner
	mem     []byte
	planned bool // it lies in one of plan's plots

	mu     sync.Mutex
	pieces []Extent // what is mapped, in order; no two touch, and the first has the header
}

func newRegion(f *File, plan *planner) (*region, error) {
	r, size := &region{file: f, plan: plan}, f.maxSize.RoundUp(granule)
	if _, limited := addressLimit(); !limited && (r.place(size, size) == nil || r.begin(0, size, size) == nil) {
		return r, nil
	}
	// A region that is shorter than the limit serves until the file outgrows it.
	for span := size; span >= min(size, smallSegment); span = span / 2 &^ (granule - 1) {
		if err := r.place(span, InitialSize); !errors.Is(err, errNoPlot) {
			return r, err
		}
	}
	return r, r.begin(0, size, size)
}

// place is begin in a new plot.
func (r *region) place(size, mapped layout.Offset) error {
	for range maxCollisions {
		start := r.plan.take(size)
		if start == 0 {
			break
		}
		err := r.begin(start, size, mapped)
		if r.planned = err == nil; !r.planned {
			r.plan.shrink(start, 0)
		}
		if !errors.Is(err, errTaken) {
			return err
		}
		r.plan.avoid(start + uintptr(size))
	}
	return errNoPlot
}

// begin puts a region of size bytes at an address, and maps its first piece.
func (r *region) begin(address uintptr, size, mapped layout.Offset) error {
	first := Extent{0, mapped}
	address, err := r.file.mmap(address, first)
	if err == nil {
		r.mem, r.pieces = bytesAt(address, size), []Extent{first}
	}
	return err
}

// mmap maps part of the file at an address that must be free, or anywhere if that is zero.
func (f *File) mmap(address uintptr, part Extent) (got uintptr, err error) {
	prot, flags := unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED
	if f.readOnly {
		prot = unix.PROT_READ
	}
	if address != 0 {
		flags |= unix.MAP_FIXED_NOREPLACE
	}
	err = Control(f.data, func(fd int) error {
		p, err := unix.MmapPtr(fd, int64(part.At), pointerAt(address), uintptr(part.Size), prot, flags)
		got = uintptr(p)
		return err
	})
	if err == nil && address != 0 && got != address { // before Linux 4.17 the address is only a hint
		munmap(got, part.Size)
		err = unix.EEXIST
	}
	switch {
	case err == nil:
		return got, nil
	case errors.Is(err, unix.EEXIST): // which must not pass for fs.ErrExist
		return 0, errTaken
	case errors.Is(err, unix.ENOMEM):
		return 0, fault.NoSpacef("this process has no addresses for %d more bytes: %w", part.Size, err)
	}
	return 0, fmt.Errorf("mapping %d bytes: %w", part.Size, err)
}

func munmap(address uintptr, size layout.Offset) {
	_ = unix.MunmapPtr(pointerAt(address), uintptr(size)) // fails only for a bad range
}

func (r *region) address(at layout.Offset) uintptr { return addressOf(r.mem) + uintptr(at) }

func (r *region) unmap() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.truncate(0)
}

// The methods from here on need mu.

// after returns the index of the first piece that ends after an offset.
func (r *region) after(at layout.Offset) int {
	return sort.Search(len(r.pieces), func(i int) bool { return r.pieces[i].end() > at })
}

func (r *region) has(e Extent) bool {
	i := r.after(e.At)
	return i < len(r.pieces) && r.pieces[i].At <= e.At && e.end() <= r.pieces[i].end()
}

// gaps returns what must be mapped to have e.
func (r *region) gaps(e Extent) (gaps []Extent) {
	from, to := e.At&^(granule-1), e.end().RoundUp(granule)
	i := r.after(from)
	if !r.has(Extent{from, granule}) && (to <= smallSegment || len(r.pieces) >= maxPieces) {
		from = r.pieces[i-1].end()
	}
	for ; from < to; i++ {
		next := Extent{At: to}
		if i < len(r.pieces) {
			next = r.pieces[i]
		}
		if from < next.At {
			gaps = append(gaps, Extent{from, min(next.At, to) - from})
		}
		from = next.end()
	}
	return gaps
}

func total(extents []Extent) (size layout.Offset) {
	for _, e := range extents {
		size += e.Size
	}
	return size
}

// afford returns an ErrNoSpace unless there are addresses for e, and for private bytes of Go's heap besides.
func (r *region) afford(e Extent, private layout.Offset, keep margin) error {
	if e.end() > layout.Offset(len(r.mem)) {
		return fault.NoSpacef("this process has addresses for only its first %d bytes", len(r.mem))
	}
	need := total(r.gaps(e)) + private
	if keep == forLink || need == 0 || need+total(r.pieces) <= smallSegment {
		return nil
	}
	if left, known := addressesLeft(); known && need+layout.Offset(keep) > left {
		return fault.NoSpacef("addresses for %d more bytes are needed, and this process's limit (ulimit -v) leaves %d, of which %d are kept for Go",
			need, left, keep)
	}
	return nil
}

// cover maps what is missing of e.
func (r *region) cover(e Extent, keep margin) error {
	if err := r.afford(e, 0, keep); err != nil {
		return err
	}
	for _, gap := range r.gaps(e) {
		if _, err := r.file.mmap(r.address(gap.At), gap); err != nil {
			return err
		}
		from := r.after(gap.At)
		to := from
		if to < len(r.pieces) && r.pieces[to].At == gap.end() {
			gap.Size += r.pieces[to].Size
			to++
		}
		if before := r.pieces[from-1]; before.end() == gap.At {
			gap = Extent{before.At, before.Size + gap.Size}
			from--
		}
		r.pieces = slices.Replace(r.pieces, from, to, gap)
	}
	return nil
}

// truncate gives back every address from an offset on.
func (r *region) truncate(at layout.Offset) {
	kept := r.after(at)
	for i, p := range r.pieces[kept:] {
		from := max(p.At, at)
		munmap(r.address(from), p.end()-from)
		if i == 0 && p.At < at {
			r.pieces[kept].Size = at - p.At
			kept++
		}
	}
	r.pieces = r.pieces[:kept]
	if r.planned {
		r.plan.shrink(r.address(0), min(at, layout.Offset(len(r.mem))))
		r.planned = at > 0
	}
}

// blank puts private zero pages in the place of every piece.
func (r *region) blank() error {
	for _, p := range r.pieces {
		_, err := unix.MmapPtr(-1, 0, pointerAt(r.address(p.At)), uintptr(p.Size), unix.PROT_READ|unix.PROT_WRITE,
			unix.MAP_FIXED|unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
		if err != nil {
			return os.NewSyscallError("mmap", err)
		}
	}
	return nil
}
