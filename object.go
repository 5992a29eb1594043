package waitq

import (
	"cmp"
	"fmt"
	"reflect"
	"runtime"
	"slices"

	"github.com/waitq/waitq/internal/directory"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/typelayout"
)

var fingerprints = typelayout.Fingerprinter{Opaque: reflect.TypeFor[Head]()}

// Var returns the shared variable with a name, which is zero at first use. Its kind is "var".
//
// T must hold no pointer, slice, string, map, channel, function, interface or sync lock. Every peer must
// use the same layout, or gets [ErrMismatch]: each scalar's offset, size and kind count, and field names do not.
func Var[T any](s *Segment, name string) (*T, error) {
	t := reflect.TypeFor[T]()
	fingerprint, err := fingerprints.Of(t)
	if err != nil {
		return nil, s.objectError(name, err)
	}
	o, err := s.object(directory.Spec{Kind: layout.KindVar, Name: name, Size: max(int(t.Size()), 1), Layout: fingerprint}, nil)
	if err != nil {
		return nil, err
	}
	return shm.As[T](o.Mem), nil
}

// Object returns the memory of the object with a name, and creates it if need be. Names and kinds are
// any text of 1 to 255 bytes. The same name with another kind or size gives [ErrMismatch]. Objects
// are aligned to a cache line, never move, and live as long as the segment.
//
// A new object is zeroed and given to init, which may be nil and must only write mem. It
// may run in several racing peers, each on its own memory; all get the one finished result.
func (s *Segment) Object(kind, name string, size int, init func(mem []byte)) ([]byte, error) {
	o, err := s.object(directory.Spec{Kind: kind, Name: name, Size: size}, init)
	return o.Mem, err
}

// Queue returns the queue with a name, and creates it if need be. Its kind is "queue".
func (s *Segment) Queue(name string) (*Queue, error) {
	o, err := s.object(directory.Spec{Kind: layout.KindQueue, Name: name, Size: int(shm.SizeOf[Head]())}, nil)
	if err != nil {
		return nil, err
	}
	return s.bind(shm.As[layout.Head](o.Mem), o.At), nil
}

func (s *Segment) object(want directory.Spec, init func(mem []byte)) (directory.Object, error) {
	return s.resolve(want.Kind, want.Name, func() (directory.Object, error) {
		if want.Size <= 0 {
			return directory.Object{}, fault.Invalidf("a size of %d bytes is not positive", want.Size)
		}
		o, err := s.creator.Open(want, init)
		switch {
		case err != nil || o.Kind != want.Kind:
		case o.Size != want.Size:
			err = fmt.Errorf("%w: it has %d bytes, not %d", ErrMismatch, o.Size, want.Size)
		case o.Layout != want.Layout:
			err = fmt.Errorf("%w: its type has another layout", ErrMismatch)
		}
		return o, err
	})
}

// Lookup returns the memory of an existing object, or [io/fs.ErrNotExist]. It never blocks.
func (s *Segment) Lookup(kind, name string) ([]byte, error) {
	o, err := s.resolve(kind, name, func() (directory.Object, error) { return directory.Find(s.view.Mem, name) })
	return o.Mem, err
}

// resolve wraps a search of the directory in the checks that every one needs.
func (s *Segment) resolve(kind, name string, find func() (directory.Object, error)) (o directory.Object, err error) {
	if err := s.Err(); err != nil {
		return o, err
	}
	if err = cmp.Or(checkName("name", name), checkName("kind", kind)); err == nil {
		o, err = find()
	}
	if err == nil && o.Kind != kind {
		err = fmt.Errorf("%w: its kind is %q, not %q", ErrMismatch, o.Kind, kind)
	}
	if err != nil {
		return directory.Object{}, s.objectError(name, err)
	}
	if err := s.Err(); err != nil {
		return directory.Object{}, err
	}
	return o, nil
}

func checkName(what, text string) error {
	if text == "" || len(text) > layout.MaxName {
		return fault.Invalidf("its %s has %d bytes, and must have 1 to %d", what, len(text), layout.MaxName)
	}
	return nil
}

func (s *Segment) objectError(name string, err error) error {
	return s.peer.Explain(fmt.Errorf("object %.255q: %w", name, err))
}

// ObjectInfo describes a named object.
type ObjectInfo struct {
	Name string
	Kind string
	Size int // in bytes
}

// Objects returns the segment's objects, sorted by name.
func (s *Segment) Objects() []ObjectInfo {
	defer runtime.KeepAlive(s)
	var infos []ObjectInfo
	s.view.Report(directory.Walk(s.view.Mem, func(n directory.Node) {
		if o := n.Object; o != nil {
			infos = append(infos, ObjectInfo{Name: o.Name, Kind: o.Kind, Size: o.Size})
		}
	}))
	slices.SortFunc(infos, func(a, b ObjectInfo) int { return cmp.Compare(a.Name, b.Name) })
	return infos
}
