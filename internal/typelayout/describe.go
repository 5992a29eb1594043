package typelayout

import (
	"encoding/binary"
	"reflect"
	"slices"
	"strings"
	"unicode"
)

// A description is part of the format. It serves only to word an error: the fingerprint decides whether types match.
// It is one type, in which each number is an unsigned varint:
//
//	type  = code                  a scalar or a queue head, by its code in the fingerprint (1 to 17)
//	      | 18 length type        an array
//	      | 19 size {field} 0     a struct of size bytes
//	field = lead name type        lead is 8 times the bytes in the name, plus the bytes of padding before the field
//
// What has no size is left out, and an atomic is its scalar. A description
// that is longer than 512 bytes is cut off there, so one of just that length may end anywhere.
const (
	// MaxDescription is the length of the longest description.
	MaxDescription = 512

	arrayCode, structCode = 18, 19
	maxAlign              = 8 // of any Go type, so padding is less

	// maxSize is more than any segment holds, and keeps sums of sizes from overflowing.
	maxSize = 1 << 62
)

// A node is a type, as a description has it.
type node struct {
	code, size uint64
	elem       *node   // of an array
	fields     []field // of a struct
	cut        bool    // the description ends inside it
}

type field struct {
	name string
	at   uint64
	*node
}

// Describe returns t's layout with its field names, for [Fingerprinter.Differ]. The caller must not change
// the bytes. There are at most [MaxDescription], and none if t has no size or [Fingerprinter.Of] refuses it.
func (f *Fingerprinter) Describe(t reflect.Type) []byte {
	if text, ok := f.described.Load(t); ok {
		return text.([]byte)
	}
	var text []byte
	if n := f.tree(t); n != nil {
		text = n.encode(nil)
		text = slices.Clip(text[:min(len(text), MaxDescription)])
	}
	f.described.Store(t, text)
	return text
}

// tree returns nil for a type that has no description.
func (f *Fingerprinter) tree(t reflect.Type) *node {
	if t.Size() == 0 || f.check(t, "") != nil {
		return nil
	}
	return f.nodeOf(t)
}

func (f *Fingerprinter) nodeOf(t reflect.Type) *node {
	n := &node{code: scalars[t.Kind()], size: uint64(t.Size())}
	switch {
	case t == f.Opaque:
		n.code = opaqueCode
	case t.Kind() == reflect.Array:
		n.code, n.elem = arrayCode, f.nodeOf(t.Elem())
	case t.Kind() == reflect.Struct:
		n.code = structCode
		for i := range t.NumField() {
			if sf := t.Field(i); sf.Type.Size() != 0 {
				n.fields = append(n.fields, field{sf.Name, uint64(sf.Offset), f.nodeOf(sf.Type)})
			}
		}
		if t.PkgPath() == "sync/atomic" && len(n.fields) == 1 {
			return n.fields[0].node
		}
	}
	return n
}

func (n *node) encode(text []byte) []byte {
	text = binary.AppendUvarint(text, n.code)
	switch n.code {
	case arrayCode:
		return n.elem.encode(binary.AppendUvarint(text, n.length()))
	case structCode:
		text = binary.AppendUvarint(text, n.size)
		end := uint64(0)
		for _, f := range n.fields {
			text = binary.AppendUvarint(text, uint64(len(f.name))*maxAlign+f.at-end)
			text = f.encode(append(text, f.name...))
			end = f.at + f.size
		}
		return append(text, 0)
	}
	return text
}

func (n *node) length() uint64 { return n.size / n.elem.size }

// scalarSizes is indexed by code. The size of a queue head is that of [Fingerprinter.Opaque].
var scalarSizes = [opaqueCode]uint64{0, 1, 8, 1, 2, 4, 8, 8, 1, 2, 4, 8, 8, 4, 8, 8, 16}

// decoder reads a description, which another process wrote and may be anything.
type decoder struct {
	text       []byte
	opaqueSize uint64
	ended, bad bool
}

// decode returns as much of a type as text has, or nil if Describe cannot have written it.
func (f *Fingerprinter) decode(text []byte) *node {
	if len(text) > MaxDescription {
		return nil
	}
	d := decoder{text: text}
	if f.Opaque != nil {
		d.opaqueSize = uint64(f.Opaque.Size())
	}
	n := d.node()
	if d.bad || len(d.text) > 0 || d.ended && len(text) < MaxDescription {
		return nil
	}
	return n
}

// node returns nil if the text is bad, or ends too soon to give a size.
func (d *decoder) node() *node {
	code := d.number()
	n := &node{code: code}
	switch {
	case code < opaqueCode:
		n.size = scalarSizes[code]
	case code == opaqueCode:
		n.size = d.opaqueSize
	case code == arrayCode:
		length := d.number()
		if n.elem = d.node(); n.elem != nil && length <= maxSize/n.elem.size {
			n.size = length * n.elem.size
		}
	case code == structCode:
		n.size = d.number()
		n.fields = d.fields(n.size)
	}
	if n.cut = d.ended; n.size == 0 {
		d.bad = d.bad || !d.ended
		return nil
	}
	return n
}

func (d *decoder) fields(size uint64) (fields []field) {
	for end, lead := uint64(0), d.number(); lead != 0; lead = d.number() {
		f := field{name: d.name(lead / maxAlign), at: end + lead%maxAlign}
		if f.node = d.node(); f.node == nil || d.bad {
			break
		}
		if end = f.at + f.size; end > size {
			d.bad = true
			break
		}
		fields = append(fields, f)
	}
	d.bad = d.bad || len(fields) == 0 && !d.ended
	return fields
}

// number returns zero at the end of the text.
func (d *decoder) number() uint64 {
	v, n := binary.Uvarint(d.text)
	switch {
	case n == 0:
		d.text, d.ended = nil, true
	case n < 0 || v > maxSize:
		d.bad = true
		return 0
	}
	d.text = d.text[n:]
	return v
}

// name accepts only the characters that Go does, so a name is safe to print.
func (d *decoder) name(length uint64) string {
	if length > uint64(len(d.text)) {
		d.text, d.ended = nil, true
		return ""
	}
	name := string(d.text[:length])
	d.text = d.text[length:]
	foreign := func(r rune) bool { return r != '_' && !unicode.IsLetter(r) && !unicode.IsDigit(r) }
	d.bad = d.bad || name == "" || strings.ContainsFunc(name, foreign)
	return name
}
