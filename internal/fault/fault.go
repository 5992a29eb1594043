// Package fault holds the errors that the root package exports, so that lower layers can return them.
package fault

import (
	"errors"
	"fmt"
	"io/fs"
)

// The root package documents these.
var (
	ErrClosed   error = closed{}
	ErrNoSpace        = errors.New("no space in the segment")
	ErrMismatch       = errors.New("the name is in use for something else")
	ErrVersion        = errors.New("the segment's format is too new")
	ErrCorrupt        = errors.New("not a sound segment")
	ErrInUse          = errors.New("in use")
)

// ErrPassing is matched by a refusal that other peers will end, if they go on or leave. The root does not export it.
var ErrPassing = errors.New("a passing shortage")

type passing struct{ error }

func (p passing) Unwrap() []error { return []error{p.error, ErrPassing} }

// Passing returns err as an ErrPassing, with the same text.
func Passing(err error) error { return passing{err} }

type closed struct{}

func (closed) Error() string        { return "waitq: the segment is closed" }
func (closed) Is(target error) bool { return target == fs.ErrClosed }

// ErrClosedHandle is ErrClosed, but does not say that the segment is closed.
var ErrClosedHandle error = closedHandle{}

type closedHandle struct{}

func (closedHandle) Error() string { return "this handle is closed" }
func (closedHandle) Unwrap() error { return ErrClosed }

// Corruptf returns an ErrCorrupt with its cause.
func Corruptf(format string, args ...any) error { return because(ErrCorrupt, format, args) }

// NoSpacef returns an ErrNoSpace with its cause.
func NoSpacef(format string, args ...any) error { return because(ErrNoSpace, format, args) }

// Invalidf returns an fs.ErrInvalid with its cause.
func Invalidf(format string, args ...any) error { return because(fs.ErrInvalid, format, args) }

// InUsef returns an ErrInUse with its cause.
func InUsef(format string, args ...any) error { return because(ErrInUse, format, args) }

// Mismatchf returns an ErrMismatch with what differs, and the way out.
func Mismatchf(format string, args ...any) error {
	return fmt.Errorf("%w; Segment.Delete or `waitq delete` makes way for the new one", because(ErrMismatch, format, args))
}

func because(kind error, format string, args []any) error {
	return fmt.Errorf("%w: %w", kind, fmt.Errorf(format, args...))
}
