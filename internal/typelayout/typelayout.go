// Package typelayout decides whether a Go type can live in shared memory, and fingerprints and describes its layout.
package typelayout

import (
	"encoding/binary"
	"hash"
	"hash/fnv"
	"reflect"
	"sync"

	"github.com/waitq/waitq/internal/fault"
)

// scalars gives each kind its code, which is part of the format.
var scalars = map[reflect.Kind]uint64{
	reflect.Bool: 1,
	reflect.Int:  2, reflect.Int8: 3, reflect.Int16: 4, reflect.Int32: 5, reflect.Int64: 6,
	reflect.Uint: 7, reflect.Uint8: 8, reflect.Uint16: 9, reflect.Uint32: 10, reflect.Uint64: 11, reflect.Uintptr: 12,
	reflect.Float32: 13, reflect.Float64: 14, reflect.Complex64: 15, reflect.Complex128: 16,
}

// opaqueCode stands for a queue head, whose inside may change between releases.
const opaqueCode = 17

// Fingerprinter fingerprints and describes types, and remembers the results.
type Fingerprinter struct {
	Opaque reflect.Type // counts as one scalar

	known, described sync.Map
}

// Of returns a hash of the offset, size and kind of each scalar in t. If t
// holds what means nothing in another process, the error names the field.
func (f *Fingerprinter) Of(t reflect.Type) (uint64, error) {
	if sum, ok := f.known.Load(t); ok {
		return sum.(uint64), nil
	}
	if err := f.check(t, t.String()); err != nil {
		return 0, err
	}
	h := runHasher{sum: fnv.New64a()}
	f.walk(t, 0, h.add)
	h.flush()
	f.known.Store(t, h.sum.Sum64())
	return h.sum.Sum64(), nil
}

func (f *Fingerprinter) check(t reflect.Type, path string) error {
	switch {
	case t == f.Opaque || scalars[t.Kind()] != 0 || t.Size() == 0:
		return nil
	case t.Kind() == reflect.Array:
		return f.check(t.Elem(), path+"[0]")
	case t.Kind() != reflect.Struct:
		return fault.Invalidf("%s is a %s (%s), which means nothing in another process", path, t.Kind(), t)
	case t.PkgPath() == "sync" || t.PkgPath() == "internal/sync":
		return fault.Invalidf("%s is a %s, which works only within one process", path, t)
	}
	for i := range t.NumField() {
		if err := f.check(t.Field(i).Type, path+"."+t.Field(i).Name); err != nil {
			return err
		}
	}
	return nil
}

// A run is adjacent scalars of one kind. Hashing runs makes a huge array as cheap as one scalar.
type run struct{ code, from, to uint64 }

func (f *Fingerprinter) walk(t reflect.Type, at uint64, emit func(run)) {
	switch end := at + uint64(t.Size()); {
	case t.Size() == 0:
	case t == f.Opaque:
		emit(run{opaqueCode, at, end})
	case t.Kind() == reflect.Struct:
		for i := range t.NumField() {
			f.walk(t.Field(i).Type, at+uint64(t.Field(i).Offset), emit)
		}
	case t.Kind() == reflect.Array:
		f.walkArray(t.Elem(), at, end, emit)
	default:
		emit(run{scalars[t.Kind()], at, end})
	}
}

func (f *Fingerprinter) walkArray(elem reflect.Type, at, end uint64, emit func(run)) {
	var runs []run
	f.walk(elem, 0, func(r run) {
		if len(runs) == 0 || !runs[len(runs)-1].extend(r) {
			runs = append(runs, r)
		}
	})
	stride := uint64(elem.Size())
	if len(runs) == 1 && runs[0].to-runs[0].from == stride {
		emit(run{runs[0].code, at, end})
		return
	}
	for ; at < end; at += stride {
		for _, r := range runs {
			emit(run{r.code, at + r.from, at + r.to})
		}
	}
}

// extend takes next in, if it continues r.
func (r *run) extend(next run) bool {
	if r.code != next.code || r.to != next.from {
		return false
	}
	r.to = next.to
	return true
}

type runHasher struct {
	sum  hash.Hash64
	last run
	buf  []byte
}

func (h *runHasher) add(r run) {
	if !h.last.extend(r) {
		h.flush()
		h.last = r
	}
}

func (h *runHasher) flush() {
	if h.last.code == 0 {
		return
	}
	h.buf = h.buf[:0]
	for _, v := range [...]uint64{h.last.code, h.last.from, h.last.to} {
		h.buf = binary.LittleEndian.AppendUint64(h.buf, v)
	}
	_, _ = h.sum.Write(h.buf) // a hash never fails
}
