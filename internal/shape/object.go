package shape

import (
	"errors"
	"fmt"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/store"
)

// Kind is an object's kind in the segment's directory.
type Kind string

// Object is one peer's name for a shared object. A handle
// that holds one keeps the segment, and so its memory, reachable.
type Object struct {
	*waitq.Segment
	Kind Kind
	Name string
}

// Open returns the T that o names, and creates it if need be. That is one opening.
// init may be nil, and must only write its T.
func Open[T any](o Object, init func(*T)) (*T, error) {
	mem, err := o.Object(string(o.Kind), o.Name, int(shm.SizeOf[T]()), func(mem []byte) {
		if init != nil {
			init(shm.As[T](mem))
		}
	})
	if err != nil {
		return nil, err
	}
	shared, err := View[T](mem)
	if err != nil {
		return nil, o.Refuse(err)
	}
	return shared, nil
}

// Drop undoes one opening of the object. Unlike Release, it does nothing if the user has already done so.
func (o Object) Drop() { store.Of(o.Segment).Drop(o.Name) }

// Undo is for an Open that fails once it has the object, and must then count as no opening. It returns err.
func (o Object) Undo(err error) error {
	o.Drop()
	return err
}

// Refuse is Undo for an error that does not yet name the object.
func (o Object) Refuse(cause error) error { return o.Undo(o.Errorf("%w", cause)) }

// View returns an object's memory as a T, which must be all of it.
func View[T any](mem []byte) (*T, error) {
	if size := int(shm.SizeOf[T]()); len(mem) != size {
		return nil, fault.Corruptf("the object has %d bytes, not %d", len(mem), size)
	}
	return shm.As[T](mem), nil
}

func (o Object) label() string {
	return fmt.Sprintf("waitq: %s: %s %.255q", store.Of(o.Segment).Label(), o.Kind, o.Name)
}

// Errorf returns an error that names the segment and the object. After
// Close it returns ErrClosed, since the memory that was judged is meaningless.
func (o Object) Errorf(format string, args ...any) error {
	if err := o.Err(); errors.Is(err, waitq.ErrClosed) {
		return err
	}
	return fmt.Errorf("%s: %w", o.label(), fmt.Errorf(format, args...))
}

// Misuse panics with the object's name, unless Close or damage has made the judgement meaningless.
func (o Object) Misuse(what string) {
	if o.Err() == nil {
		panic(o.label() + ": " + what)
	}
}
