package fuse

import "runtime"

// A place is an address in the program, less origin.
type place int

func (p place) address() uintptr { return origin + uintptr(p) }

// ground is what a byte of the program is to a shot.
type ground uint8

const (
	foreign ground = iota
	fresh          // the library's, and nobody has died there
	struck
)

// reach is further than any of the program lies from origin.
const reach = 8 << 20

// An Atlas tells the handler where to aim. It lies in memory that all victims share with their killer, who is the same program.
// No count rests on it: [Fuse.Landing] goes by the stack.
type Atlas struct{ grounds [2 * reach]ground }

//go:nosplit
func (a *Atlas) at(p place) ground {
	if p < -reach || p >= reach {
		return foreign
	}
	return a.grounds[p+reach]
}

// Survey marks the library's functions.
func (a *Atlas) Survey() {
	const alignment = 16 // of a function
	for _, stride := range [...]place{alignment, -alignment} {
		entry, ours := uintptr(0), false
		for p := place(0); p >= -reach && p < reach; p += stride {
			f := runtime.FuncForPC(p.address())
			if f == nil {
				break
			}
			if f.Entry() != entry {
				entry, ours = f.Entry(), ownerOf(runtime.FuncForPC(f.Entry()).Name()).isLibrary()
			}
			for i := place(0); ours && i < alignment; i++ {
				a.grounds[p+reach+i] = fresh
			}
		}
	}
}

// Strike marks the instruction at which f's process died, and says whether it is the first of the library to die there.
func (a *Atlas) Strike(f *Fuse) (first bool) {
	if first = f.depth.Load() > 0 && a.at(f.stack[0]) == fresh; first {
		a.grounds[f.stack[0]+reach] = struck
	}
	return first
}
