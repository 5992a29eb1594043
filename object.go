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
	"github.com/waitq/waitq/internal/store"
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
	spec := directory.Spec{Kind: layout.KindVar, Name: name, Size: max(int(t.Size()), 1), Layout: fingerprint, Note: fingerprints.Describe(t)}
	o, err := s.object(spec, t, nil)
	if err != nil {
		return nil, err
	}
	return shm.As[T](o.Mem), nil
}

// Object returns the memory of the object with a name, and creates it if need be. Names and kinds are
// any text of 1 to 255 bytes. The same name with another kind or size gives [ErrMismatch]. Objects
// are aligned to a cache line, never move, and last until [Segment.Delete].
//
// A new object is zeroed and given to init, which may be nil and must only write mem. It
// may run in several racing peers, each on its own memory; all get the one finished result.
func (s *Segment) Object(kind, name string, size int, init func(mem []byte)) ([]byte, error) {
	o, err := s.object(directory.Spec{Kind: kind, Name: name, Size: size}, nil, init)
	if err != nil {
		return nil, err
	}
	return o.Mem, nil
}

// Queue returns the queue with a name, and creates it if need be. Its kind is "queue".
func (s *Segment) Queue(name string) (*Queue, error) {
	o, err := s.object(directory.Spec{Kind: layout.KindQueue, Name: name, Size: int(shm.SizeOf[Head]())}, nil, nil)
	if err != nil {
		return nil, err
	}
	return s.bind(shm.As[layout.Head](o.Mem), o.At), nil
}

// object opens or creates one. t is a Var's type, or nil.
func (s *Segment) object(spec directory.Spec, t reflect.Type, init func(mem []byte)) (*store.Opening, error) {
	return s.resolve(spec.Kind, spec.Name, func() (*store.Opening, error) {
		if spec.Size <= 0 {
			return nil, fault.Invalidf("a size of %d bytes is not positive", spec.Size)
		}
		return s.store.Open(store.Want{Spec: spec}, init, func(o *directory.Info) error { return s.mismatch(o, &spec, t) })
	})
}

// mismatch says in words how an object differs from the one that is wanted, if it does.
func (s *Segment) mismatch(o *directory.Info, want *directory.Spec, t reflect.Type) error {
	if o.Kind != want.Kind || o.Size == want.Size && o.Layout == want.Layout {
		return otherKind(o, want.Kind)
	}
	var detail string
	if t != nil {
		detail = fingerprints.Differ(o.ReadNote(s.view.Mem), t)
	}
	if detail != "" {
		detail = ": " + detail
	}
	if o.Size != want.Size {
		return fault.Mismatchf("it has %d bytes, not %d%s", o.Size, want.Size, detail)
	}
	return fault.Mismatchf("its type has another layout%s", detail)
}

func otherKind(o *directory.Info, kind string) error {
	if o.Kind != kind {
		return fault.Mismatchf("its kind is %q, not %q", o.Kind, kind)
	}
	return nil
}

// Lookup returns the memory of an existing object, or [io/fs.ErrNotExist]. It never blocks.
func (s *Segment) Lookup(kind, name string) ([]byte, error) {
	o, err := s.resolve(kind, name, func() (*store.Opening, error) {
		return s.store.Lookup(name, false, func(o *directory.Info) error { return otherKind(o, kind) })
	})
	if err != nil {
		return nil, err
	}
	return o.Mem, nil
}

// resolve wraps an opening in the checks that every one needs.
func (s *Segment) resolve(kind, name string, open func() (*store.Opening, error)) (o *store.Opening, err error) {
	if err := s.Err(); err != nil {
		return nil, err
	}
	if err = cmp.Or(checkName("name", name), checkName("kind", kind)); err == nil {
		o, err = open()
	}
	if err != nil {
		return nil, s.objectError(name, err)
	}
	if err := s.Err(); err != nil {
		s.store.Release(o)
		return nil, err
	}
	return o, nil
}

// Release undoes one opening of a name by this peer: one successful call of [Var], [Segment.Queue], [Segment.Object],
// [Segment.Lookup] or another package's Open. It panics if there is none. Close and death release everything.
//
// After its last release the peer must not touch the object's memory or use its handles, nor still
// hold it or wait on it: the object may be deleted at any moment, and its memory become another's.
func (s *Segment) Release(name string) {
	if !s.store.Drop(name) && s.Err() == nil {
		panic(fmt.Sprintf("waitq: %s: object %.255q: Release by a peer that does not have it open", s.peer.Label, name))
	}
}

// Delete frees an object's name and memory, or gives [io/fs.ErrNotExist]. While a live peer, this one included, has opened the
// object more often than released it, Delete gives [ErrInUse], which names that peer, and changes nothing. An
// opening that races with it gets the old object or a new one.
//
// Processes that were built with an earlier release record no openings. While one has the segment open Delete
// gives ErrInUse, and after the first Delete they get [ErrVersion].
func (s *Segment) Delete(name string) error {
	if err := s.Err(); err != nil {
		return err
	}
	err := checkName("name", name)
	if err == nil {
		err = s.store.Delete(name)
	}
	if err != nil {
		return s.objectError(name, err)
	}
	return nil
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
	if s.view.Mem.Header.Sealed() {
		s.store.Tidy() // a temporary object's last user may only just have died
	}
	all, err := directory.Objects(s.view.Mem)
	s.view.Report(err)
	var infos []ObjectInfo
	for _, o := range all {
		if o.Class != layout.Hidden {
			infos = append(infos, ObjectInfo{Name: o.Name, Kind: o.Kind, Size: o.Size})
		}
	}
	slices.SortFunc(infos, func(a, b ObjectInfo) int { return cmp.Compare(a.Name, b.Name) })
	return infos
}
