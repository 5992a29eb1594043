package report

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"

	"github.com/waitq/waitq/internal/directory"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/heap"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/liveness"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/verify"
)

var errCutShort = fault.Corruptf("the file was cut short while it was being read")

// observe lends look a read-only view of a segment.
func observe(name string, look func(liveness.Roster) error) (err error) {
	path, err := shm.Resolve(name)
	if err != nil {
		return err
	}
	file, err := shm.Observe(path)
	if err != nil {
		return err
	}
	defer file.Close()
	mem, err := file.Map()
	if err != nil {
		return err
	}
	defer mem.Unmap()

	// The file may be another user's, who can shorten it at any moment.
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		cause := recover()
		if _, faulted := cause.(interface{ Addr() uintptr }); faulted {
			err = errCutShort
		} else if cause != nil {
			panic(cause)
		}
	}()
	if err := mem.CheckSize(); err != nil {
		return err
	}
	// A fault is taken for freed memory in some places, and forgiven.
	return cmp.Or(look(liveness.Roster{File: file, Mem: mem}), mem.CheckSize())
}

// Check returns the first fault in a segment's structure, or in an object of a known kind.
func Check(name string) error {
	return observe(name, func(r liveness.Roster) error {
		return verify.Segment(r.Mem, func() (heads []layout.Offset, err error) {
			all, err := directory.Objects(r.Mem)
			if err != nil {
				return nil, err
			}
			for _, o := range all {
				d, err := decode(r.Mem, o)
				if err == nil && d.stream != nil {
					err = d.stream.check(r.Mem, o)
				}
				if err == nil && d.topic != nil {
					err = checkTopic(r.Mem, o)
				}
				if err != nil {
					return nil, err
				}
				for _, q := range d.queues {
					heads = append(heads, o.At+q.at)
				}
			}
			return heads, nil
		})
	})
}

// Names returns the names of the segments in /dev/shm, sorted.
func Names() (names []string, err error) {
	entries, err := os.ReadDir(shm.Dir)
	for _, e := range entries {
		if name, ok := strings.CutPrefix(e.Name(), shm.Prefix); ok && name != "" {
			names = append(names, name)
		}
	}
	return names, err
}

// ObjectNames returns the names of a segment's objects of some kinds, or of all for nil, as far as they can be read.
func ObjectNames(segment string, kinds []shape.Kind) (names []string) {
	_ = observe(segment, func(r liveness.Roster) error {
		all, err := objects(r.Mem)
		for _, o := range all {
			if kinds == nil || slices.Contains(kinds, shape.Kind(o.Kind)) {
				names = append(names, o.Name)
			}
		}
		return err
	})
	slices.Sort(names)
	return names
}

// InspectableNames returns the names that [InspectObject] takes, as far as they can be read.
func InspectableNames(segment string) (names []string) {
	_ = observe(segment, func(r liveness.Roster) error {
		all, err := directory.Objects(r.Mem)
		for _, o := range all {
			if !hidden(o) {
				names = append(names, o.Name)
			} else if name := dialled(r.Mem, o); name != "" {
				names = append(names, name)
			}
		}
		return err
	})
	slices.Sort(names)
	return slices.Compact(names)
}

// List describes the segments in /dev/shm.
func List() ([]Listing, error) {
	names, err := Names()
	if err != nil {
		return nil, err
	}
	list, grace := []Listing{}, new(Grace)
	for _, name := range names {
		file, err := describeFile(name, os.Lstat)
		if errors.Is(err, fs.ErrNotExist) { // it has just been removed
			continue
		}
		l := Listing{File: file}
		if l.Contents, err = contentsOf(name, grace); err != nil {
			l.Error = err.Error()
		}
		list = append(list, l)
	}
	return list, nil
}

func contentsOf(name string, grace *Grace) (c *Contents, err error) {
	err = observe(name, func(r liveness.Roster) error {
		grace.await(r)
		peers, err := liveness.Peers(r.Mem)
		if err != nil {
			return err
		}
		all, err := objects(r.Mem)
		if err != nil {
			return err
		}
		space, err := spaceOf(r.Mem)
		if err != nil {
			return err
		}
		live := slices.DeleteFunc(peers, func(p liveness.Peer) bool { return r.Dead(p.ID) })
		c = &Contents{Space: space, Peers: len(live), Objects: len(all)}
		return nil
	})
	return c, err
}

func spaceOf(m *shm.Mapping) (Space, error) {
	s := Space{Limit: uint64(m.MaxSize()), Sealed: m.Header.Sealed()}
	err := heap.Each(m, func(r heap.Run) {
		s.Free += uint64(r.Size)
		s.Returned += uint64(r.Hole().Size)
	})
	s.Used = uint64(m.Header.Top.Load()) - s.Free // each run lay below it, and past the one before
	return s, unlessUnmapped(err)
}

func describeFile(name string, stat func(string) (fs.FileInfo, error)) (f File, err error) {
	f.Name = name
	if f.Path, err = shm.Resolve(name); err != nil {
		return f, err
	}
	info, err := stat(f.Path)
	if err != nil {
		return f, err
	}
	f.Mode = fmt.Sprintf("%04o", uint32(info.Mode().Perm()))
	f.UID = info.Sys().(*syscall.Stat_t).Uid
	f.Owner = userName(f.UID)
	return f, nil
}
