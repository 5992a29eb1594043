package cli

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// Value is what a flag sets.
type Value interface {
	Set(text string) error
	// String gives the default for help, which leaves out "" and "0".
	String() string
	// Type stands for the value in help.
	Type() string
}

// Flag is one flag, under all its names.
type Flag struct {
	// Required makes it wrong usage to leave the flag out.
	Required bool

	names   []string // with their dashes
	usage   string
	initial string
	value   Value
	given   bool
}

// Var defines a flag that takes a value. Spaces part its names, and a name of one
// letter is a short form: "nonblock nb n" is --nonblock, --nb and -n.
func (c *Command) Var(value Value, names, usage string) *Flag {
	f := &Flag{usage: usage, initial: value.String(), value: value}
	for name := range strings.FieldsSeq(names) {
		if name = dashed(name); c.lookUp(name) != nil {
			panic("cli: " + name + " is defined twice")
		}
		f.names = append(f.names, name)
	}
	c.flags = append(c.flags, f)
	return f
}

// BoolFunc defines a flag that needs no value, and calls set each time it is given, in
// the order of the command line. set gets false only for the likes of --flag=false.
func (c *Command) BoolFunc(names, usage string, set func(on bool)) *Flag {
	return c.Var(boolValue(set), names, usage)
}

// BoolVar defines a flag that needs no value, and sets *p.
func (c *Command) BoolVar(p *bool, names, usage string) *Flag {
	return c.BoolFunc(names, usage, func(on bool) { *p = on })
}

// Bool is [Command.BoolVar] with a new variable.
func (c *Command) Bool(names, usage string) *bool {
	p := new(bool)
	c.BoolVar(p, names, usage)
	return p
}

// StringVar defines a flag that takes any text, which help calls placeholder.
func (c *Command) StringVar(p *string, names, placeholder, usage string) *Flag {
	return c.Var(stringValue{p, placeholder}, names, usage)
}

// Exclusive makes it wrong usage to give more than one of the named flags.
func (c *Command) Exclusive(names ...string) {
	var group []*Flag
	for _, name := range names {
		group = append(group, c.defined(name))
	}
	c.exclusive = append(c.exclusive, group)
}

// Given says whether the flag that has this name was given, under any of its names.
func (c *Command) Given(name string) bool { return c.defined(name).given }

func (c *Command) defined(name string) *Flag {
	f := c.lookUp(dashed(name))
	if f == nil {
		panic("cli: " + dashed(name) + " is not defined")
	}
	return f
}

func (c *Command) lookUp(dashedName string) *Flag {
	for _, f := range c.flags {
		if slices.Contains(f.names, dashedName) {
			return f
		}
	}
	return nil
}

func (c *Command) checkFlags() error {
	for _, f := range c.flags {
		if f.Required && !f.given {
			return errors.New("missing " + f.names[0])
		}
	}
	for _, f := range c.flags {
		if rival := c.rival(f); f.given && rival != nil {
			return fmt.Errorf("%s cannot go with %s", f.names[0], rival.names[0])
		}
	}
	return nil
}

// rival returns a flag that was given and excludes f, or nil.
func (c *Command) rival(f *Flag) *Flag {
	for _, group := range c.exclusive {
		for _, other := range group {
			if other != f && other.given && slices.Contains(group, f) {
				return other
			}
		}
	}
	return nil
}

// sortedFlags is in the order of first names.
func (c *Command) sortedFlags() []*Flag {
	return slices.SortedFunc(slices.Values(c.flags), func(a, b *Flag) int {
		return strings.Compare(strings.ToLower(strings.TrimLeft(a.names[0], "-")), strings.ToLower(strings.TrimLeft(b.names[0], "-")))
	})
}

func dashed(name string) string {
	if len(name) == 1 {
		return "-" + name
	}
	return "--" + name
}

func isShort(dashedName string) bool { return len(dashedName) == 2 }

// label lists the names, short ones first.
func (f *Flag) label() string {
	short := slices.DeleteFunc(slices.Clone(f.names), func(name string) bool { return !isShort(name) })
	return strings.Join(append(short, slices.DeleteFunc(slices.Clone(f.names), isShort)...), ", ")
}

func (f *Flag) isBool() bool {
	_, ok := f.value.(boolValue)
	return ok
}

func (f *Flag) set(text string) error {
	if err := f.value.Set(text); err != nil {
		return fmt.Errorf("invalid argument %q for %q flag: %w", text, f.label(), err)
	}
	f.given = true
	return nil
}

type boolValue func(bool)

func (boolValue) Type() string   { return "" }
func (boolValue) String() string { return "" }

func (b boolValue) Set(text string) error {
	on, err := strconv.ParseBool(text)
	if err != nil {
		return errors.New("it must be true or false")
	}
	b(on)
	return nil
}

type stringValue struct {
	p           *string
	placeholder string
}

func (s stringValue) Type() string   { return s.placeholder }
func (s stringValue) String() string { return *s.p }

func (s stringValue) Set(text string) error {
	*s.p = text
	return nil
}
