package typelayout

import (
	"cmp"
	"fmt"
	"reflect"
	"slices"
	"strings"
)

// maxSteps bounds the search through huge arrays whose elements do not line up.
const maxSteps = 1 << 14

// Differ says in words how t first differs from the type that stored describes, which it calls "it".
// It returns "" if the layouts agree, or if stored is damaged or ends before the difference.
func (f *Fingerprinter) Differ(stored []byte, t reflect.Type) string {
	was, is := f.decode(stored), f.tree(t)
	if was == nil || is == nil {
		return ""
	}
	// A field that is put in among others of its kind shows in the layout only further on, so the names are followed too.
	byName := ""
	for at, steps := uint64(0), 0; steps < maxSteps; steps++ {
		a, b := was.next(0, at, nil), is.next(0, at, nil)
		if a.cut() || a.node == nil && b.node == nil {
			break
		}
		byName = cmp.Or(byName, moved(was, is, a, b))
		if a.node == nil || b.node == nil || a.at != b.at || a.code != b.code {
			return cmp.Or(byName, contrast(a, b))
		}
		at = alikeUntil(a, b)
	}
	return ""
}

// A step leads into a struct or an array.
type step struct {
	from  *node
	start uint64 // from's offset
	to    uint64 // the offset of the field or element
	name  string // of the field, or else empty
	index uint64
}

type path []step

func (p path) String() string {
	var text strings.Builder
	for _, s := range p {
		if s.name != "" {
			text.WriteString("." + s.name)
		} else {
			fmt.Fprintf(&text, "[%d]", s.index)
		}
	}
	return strings.TrimPrefix(text.String(), ".")
}

// noun is the path with a word for what it leads to.
func (p path) noun() string {
	if p[0].name == "" {
		return "element " + p.String()
	}
	return "field " + p.String()
}

// A leaf is one scalar of a type. Its node is nil if there are no more, and the struct itself where a description ends.
type leaf struct {
	*node
	at   uint64
	path path
}

func (l leaf) cut() bool { return l.node != nil && l.code == structCode }

// next returns n's first scalar that starts at from or later. n is at start, and p leads to it.
func (n *node) next(start, from uint64, p path) leaf {
	switch {
	case start+n.size <= from && !n.cut:
	case n.code == arrayCode:
		for i := min((max(from, start)-start)/n.elem.size, n.length()-1); i < n.length(); i++ { // twice at most
			at := start + i*n.elem.size
			if l := n.elem.next(at, from, append(p, step{from: n, start: start, to: at, index: i})); l.node != nil {
				return l
			}
		}
	case n.code == structCode:
		for _, f := range n.fields {
			if l := f.next(start+f.at, from, append(p, step{from: n, start: start, to: start + f.at, name: f.name})); l.node != nil {
				return l
			}
		}
	default:
		return leaf{n, start, p}
	}
	if n.cut && n.code == structCode {
		return leaf{node: n}
	}
	return leaf{}
}

// alikeUntil returns where to look after two scalars that agree, as all before
// them did. Two arrays that have agreed for one whole period agree until either ends.
func alikeUntil(a, b leaf) uint64 {
	until := a.at + a.size
	for _, x := range a.path {
		for _, y := range b.path {
			if x.name != "" || y.name != "" {
				continue
			}
			short, long := min(x.from.elem.size, y.from.elem.size), max(x.from.elem.size, y.from.elem.size)
			if long%short == 0 && a.at >= max(x.start, y.start)+long {
				until = max(until, min(x.start+x.from.size, y.start+y.from.size))
			}
		}
	}
	return until
}

// lacks follows a path of another type. If n has no such place, it returns the path up to the step that fails, and where that starts.
func (n *node) lacks(p path) (missing path, in *node) {
	for i, s := range p {
		j := slices.IndexFunc(n.fields, func(f field) bool { return f.name == s.name })
		switch {
		case s.name == "_" || n.code != s.from.code: // neither says what became of it
			return nil, nil
		case j >= 0:
			n = n.fields[j].node
		case s.name == "" && s.index < n.length():
			n = n.elem
		case s.name != "" && n.cut:
			return nil, nil
		default:
			return p[:i+1], n
		}
	}
	return nil, nil
}

// moved says what has come or gone, if just one of two scalars has no namesake in the other type.
func moved(was, is *node, a, b leaf) string {
	gone, now := is.lacks(a.path)
	come, before := was.lacks(b.path)
	switch {
	case (gone == nil) == (come == nil):
		return ""
	case gone != nil && now.code == arrayCode:
		return resized(gone, gone[len(gone)-1].from, now)
	case gone != nil:
		return fmt.Sprintf("this type lacks its %s at offset %d", gone.noun(), gone[len(gone)-1].to)
	case before.code == arrayCode:
		return resized(come, before, come[len(come)-1].from)
	}
	return fmt.Sprintf("this type adds the %s at offset %d", come.noun(), come[len(come)-1].to)
}

// resized is for the array whose element p leads to.
func resized(p path, was, is *node) string {
	subject := "it"
	if len(p) > 1 {
		subject = "its " + p[:len(p)-1].noun()
	}
	return fmt.Sprintf("%s is an array of %d, where this type has one of %d", subject, was.length(), is.length())
}

// contrast words the difference between two scalars, of which one may be missing.
func contrast(a, b leaf) string {
	if a.node == nil {
		return fmt.Sprintf("this type adds the %s at offset %d", b.path.noun(), b.at)
	}
	if b.node == nil {
		return fmt.Sprintf("this type lacks its %s at offset %d", a.path.noun(), a.at)
	}
	subject, other := "it", "is "+withArticle(b.kind())
	if len(a.path) > 0 {
		subject = fmt.Sprintf("its %s at offset %d", a.path.noun(), a.at)
	}
	if len(b.path) > 0 {
		other = fmt.Sprintf("has the %s %s", b.kind(), b.path)
	}
	if a.at != b.at {
		other += fmt.Sprintf(" at offset %d", b.at)
	}
	return fmt.Sprintf("%s is %s, where this type %s", subject, withArticle(a.kind()), other)
}

func (l leaf) kind() string {
	for kind, code := range scalars {
		if code == l.code {
			return kind.String()
		}
	}
	return "waitq.Head"
}

func withArticle(kind string) string {
	if strings.HasPrefix(kind, "int") {
		return "an " + kind
	}
	return "a " + kind
}
