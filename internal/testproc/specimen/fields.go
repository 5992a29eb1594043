package specimen

import (
	"bytes"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/waitq/waitq/internal/layout"
)

// isWord says whether a type has no fields of the format in it.
func isWord(t reflect.Type) bool {
	return t.Kind() != reflect.Array && (t.Kind() != reflect.Struct || t.PkgPath() == "sync/atomic" || strings.HasPrefix(t.Name(), "Word"))
}

// fieldsOf leaves out reserved bytes.
func fieldsOf(t reflect.Type) []reflect.StructField {
	return slices.DeleteFunc(slices.Collect(t.Fields()), func(f reflect.StructField) bool { return f.Name == "_" || f.Type.Size() == 0 })
}

var importPath = regexp.MustCompile(`[\w./-]+/`)

func nameOf(t reflect.Type) string { return importPath.ReplaceAllString(t.String(), "") }

// Fields returns a line for each field of some types and of the types in them: its name, its offset and its size.
func Fields(types ...reflect.Type) (lines []string) {
	for _, t := range types {
		if t.Kind() == reflect.Array {
			lines = append(lines, Fields(t.Elem())...)
		} else if !isWord(t) {
			for _, f := range fieldsOf(t) {
				if t.Name() != "" {
					lines = append(lines, fmt.Sprintf("%s.%s %d %d", nameOf(t), f.Name, f.Offset, f.Type.Size()))
				}
				lines = append(lines, Fields(f.Type)...)
			}
		}
	}
	slices.Sort(lines)
	return slices.Compact(lines)
}

// word is one field of a structure.
type word struct {
	name     string
	at, size layout.Offset // from the structure's start
}

// choice is a number that is used up by choosing.
type choice uint32

func (c *choice) among(n int) int {
	i := int(*c) % n
	*c /= choice(n)
	return i
}

// wordIn descends to one word of a structure. Each field of a level is as likely, whatever its size.
func wordIn(t reflect.Type, mem []byte, c choice) (w word) {
	for w.name = nameOf(t); !isWord(t); {
		if t.Kind() == reflect.Struct {
			fields := fieldsOf(t)
			f := fields[c.among(len(fields))]
			t, w.name, w.at = f.Type, w.name+"."+f.Name, w.at+layout.Offset(f.Offset)
			continue
		}
		used := usedElements(t, mem[w.at:])
		i := used[c.among(len(used))]
		t, w.name, w.at = t.Elem(), fmt.Sprintf("%s[%d]", w.name, i), w.at+layout.Offset(i)*layout.Offset(t.Elem().Size())
	}
	if w.size = layout.Offset(t.Size()); t == reflect.TypeFor[layout.Cell]() {
		w.size = 4 // any stamp is as good
	}
	return w
}

// usedElements returns those of an array that are not zero, and the first that is.
func usedElements(array reflect.Type, mem []byte) (used []int) {
	zeros, spare := make([]byte, array.Elem().Size()), false
	for i := range array.Len() {
		if blank := bytes.HasPrefix(mem[i*len(zeros):], zeros); !blank || !spare {
			used, spare = append(used, i), spare || blank
		}
	}
	return used
}
