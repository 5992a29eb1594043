package shm

import (
	"errors"
	"fmt"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
)

const (
	// granule is the unit of mapping: a multiple of every size of page.
	granule layout.Offset = 64 << 10
	// smallSegment is how much of a file is mapped however few addresses that leaves.
	smallSegment layout.Offset = 8 << 20
	// maxCollisions bounds the search for a plot on a host that ignores the address that it is given.
	maxCollisions = 4
)

// margin is how many addresses mapping more must leave under ulimit -v. Go aborts when its heap cannot
// grow, and a peer that cannot follow a link must end, so objects are refused first and links last.
type margin layout.Offset

const (
	forObject margin = 256 << 20
	forWaiter margin = 128 << 20
	forLink   margin = 64 << 20
)

var (
	errNoPlot = errors.New("no range of addresses is free")
	errTaken  = fault.NoSpacef("this process has mapped something else where the segment would grow")
)

// region is the addresses of one Mapping. Each offset of the file has a fixed place in it, so growth
// moves nothing. Usually all of it is mapped at once. Where addresses are scarce, which is a matter
// of how many are mapped and not of how far apart they lie, it is mapped only as far as it is needed.
type region struct {
	file    *File
	plan    *planner
	mem     []byte
	planned bool    // it lies in one of plan's plots
	twin    *region // another of the same file, which may have to reach as far; its mu comes second

	mu     sync.Mutex
	mapped layout.Offset // from the start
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

// begin puts a region of size bytes at an address, and maps its start.
func (r *region) begin(address uintptr, size, mapped layout.Offset) error {
	address, err := r.file.mmap(address, Extent{0, mapped})
	if err == nil {
		r.mem, r.mapped = bytesAt(address, size), mapped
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

func (r *region) has(e Extent) bool { return e.End() <= r.mapped }

// missing returns what must be mapped to have e.
func (r *region) missing(e Extent) Extent {
	return Extent{r.mapped, max(e.End().RoundUp(granule), r.mapped) - r.mapped}
}

// afford returns an ErrNoSpace unless there are addresses for e, and for private bytes of Go's heap besides.
func (r *region) afford(e Extent, private layout.Offset, keep margin) error {
	if e.End() > layout.Offset(len(r.mem)) {
		return fault.NoSpacef("this process has addresses for only its first %d bytes", len(r.mem))
	}
	need := r.missing(e).Size + private
	if need == 0 || need+r.mapped <= smallSegment {
		return nil
	}
	if r.twin != nil && keep != forLink {
		r.twin.mu.Lock()
		need += r.twin.missing(e).Size
		r.twin.mu.Unlock()
	}
	if left, known := addressesLeft(); known && need+layout.Offset(keep) > left {
		return fault.NoSpacef("addresses for %d more bytes are needed, and this process's limit (ulimit -v) leaves %d, of which %d are kept for Go",
			need, left, keep)
	}
	return nil
}

// cover maps up to the end of e, which it does not have.
func (r *region) cover(e Extent, keep margin) error {
	if err := r.afford(e, 0, keep); err != nil {
		return err
	}
	more := r.missing(e)
	_, err := r.file.mmap(r.address(more.At), more)
	if err == nil {
		r.mapped = more.End()
	}
	return err
}

// truncate gives back every address from an offset on.
func (r *region) truncate(at layout.Offset) {
	if at < r.mapped {
		munmap(r.address(at), r.mapped-at)
		r.mapped = at
	}
	if r.planned {
		r.plan.shrink(r.address(0), r.mapped)
		r.planned = r.mapped > 0
	}
}

// blank puts private zero pages in the place of all that is mapped. That must be one step, which is why a region
// has no gaps: a call that saw a zeroed header beside a lock that is still shared would take its holder for dead.
func (r *region) blank() error {
	if r.mapped == 0 {
		return nil
	}
	_, err := unix.MmapPtr(-1, 0, pointerAt(r.address(0)), uintptr(r.mapped), unix.PROT_READ|unix.PROT_WRITE,
		unix.MAP_FIXED|unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	return os.NewSyscallError("mmap", err)
}
