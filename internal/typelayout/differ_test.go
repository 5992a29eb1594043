package typelayout

import (
	"fmt"
	"reflect"
	"strings"
	"sync/atomic"
	"testing"
	"unicode"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var describer = Fingerprinter{Opaque: reflect.TypeFor[opaque]()}

func describe[T any]() []byte { return describer.Describe(reflect.TypeFor[T]()) }

func differ[Was, Is any]() string { return describer.Differ(describe[Was](), reflect.TypeFor[Is]()) }

type pair struct {
	A int32
	B bool
}

type record struct {
	On    bool
	_     [0]func()
	Count atomic.Int64
	Pairs [300]pair
	Q     opaque
}

// The bytes are part of the format.
func TestDescriptionsNeverChange(t *testing.T) {
	assert.Equal(t, []byte{6}, describe[int64]())
	assert.Equal(t, []byte{6}, describe[atomic.Int64]())
	assert.Equal(t, "\x12\x80\x80\x80\x80\x80\x02\x08", string(describe[[1 << 36]byte]()))
	assert.Equal(t, "\x13\xf0\x13"+"\x10On\x01"+"\x2fCount\x06"+"\x28Pairs\x12\xac\x02"+"\x13\x08\x08A\x05\x08B\x01\x00"+"\x08Q\x11\x00",
		string(describe[record]()))
	assert.Empty(t, describe[struct{}]())
	assert.Empty(t, describe[struct{ P *int }]())
	assert.Zero(t, testing.AllocsPerRun(10, func() { describe[record]() }))
}

func TestDifferNamesTheFirstDifference(t *testing.T) {
	type abc struct{ A, B, C int64 }
	type mixed struct {
		ID    int64
		Count int32
	}
	type unaligned struct {
		A     int32
		Count int64
	}
	type table[T any] struct {
		Rows T
		Last int64
	}
	for _, c := range [][2]string{
		{differ[int32, uint32](), "it is an int32, where this type is a uint32"},
		{differ[opaque, abc](), "it is a waitq.Head, where this type has the int64 A"},
		{differ[mixed, struct{ ID, Count int64 }](), "its field Count at offset 8 is an int32, where this type has the int64 Count"},
		{differ[struct{ A, Count int32 }, unaligned](), "its field Count at offset 4 is an int32, where this type has the int64 Count at offset 8"},
		{differ[struct{ A, B int64 }, abc](), "this type adds the field C at offset 16"},
		{differ[struct{ A, C int64 }, abc](), "this type adds the field B at offset 8"},
		{differ[struct{ X, Y int64 }, abc](), "this type adds the field C at offset 16"},
		{differ[abc, struct{ B, C int64 }](), "this type lacks its field A at offset 0"},
		{differ[abc, int64](), "this type lacks its field B at offset 8"},
		{differ[[4]int64, [8]int64](), "it is an array of 4, where this type has one of 8"},
		{differ[[4]int64, [4]float64](), "its element [0] at offset 0 is an int64, where this type has the float64 [0]"},
		{differ[table[[1 << 36]pair], table[[1 << 35]pair]](), "its field Rows is an array of 68719476736, where this type has one of 34359738368"},
		{differ[table[[9]struct{ A, B int64 }], table[[9]abc]](), "this type adds the field Rows[0].C at offset 16"},
		{differ[[1 << 36]int64, table[[1 << 35][2]int64]](), "this type adds the field Last at offset 549755813888"},
		{differ[record, record](), ""},
		{differ[abc, [3]atomic.Int64](), ""},
		{differ[abc, struct{ A, C, D int64 }](), ""},
	} {
		assert.Equal(t, c[1], c[0])
	}
}

// wide has 200 fields of int64, but for one.
func wide(odd int) reflect.Type {
	fields := make([]reflect.StructField, 200)
	for i := range fields {
		fields[i] = reflect.StructField{Name: fmt.Sprint("Field", i), Type: reflect.TypeFor[int64]()}
	}
	fields[odd].Type = reflect.TypeFor[float64]()
	return reflect.ArrayOf(2, reflect.StructOf(fields))
}

func TestALongDescriptionTellsAsFarAsItGoes(t *testing.T) {
	stored := describer.Describe(wide(199))
	require.Len(t, stored, MaxDescription)
	assert.Equal(t, "its element [0].Field3 at offset 24 is an int64, where this type has the float64 [0].Field3", describer.Differ(stored, wide(3)))
	assert.Empty(t, describer.Differ(stored, wide(150)))
}

func TestADamagedDescriptionTellsNothing(t *testing.T) {
	whole, other := describe[record](), reflect.TypeFor[float32]()
	require.NotEmpty(t, describer.Differ(whole, other))
	for n := range whole {
		assert.Empty(t, describer.Differ(whole[:n], other), "%d bytes", n)
	}
	for _, text := range []string{"\x06\x06", "\x14", "\x12\x00\x06", "\x13\x08\x00", "\x13\x04\x08A\x06\x00", "\x13\x08\x08\x1b\x06\x00"} {
		assert.Empty(t, describer.Differ([]byte(text), other), "%q", text)
	}
}

func FuzzDiffer(f *testing.F) {
	for _, seed := range [][]byte{describe[record](), describe[[1 << 36][3]pair](), describer.Describe(wide(0)), {6}} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, stored []byte) {
		for _, is := range []reflect.Type{reflect.TypeFor[record](), reflect.TypeFor[int64](), reflect.TypeFor[[1 << 30][2]pair]()} {
			assert.False(t, strings.ContainsFunc(describer.Differ(stored, is), func(r rune) bool { return !unicode.IsPrint(r) }))
		}
	})
}
