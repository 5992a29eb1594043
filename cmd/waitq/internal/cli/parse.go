package cli

import (
	"fmt"
	"strings"
	"unicode/utf8"
)

// Dash returns how many arguments came before "--", or -1 if there was none.
func (c *Command) Dash() int { return c.dash }

// parse sets the flags, wherever they are before "--", and returns the arguments.
func (c *Command) parse(words []string) (args []string, err error) {
	c.dash = -1
	for len(words) > 0 && err == nil {
		word := words[0]
		switch words = words[1:]; {
		case word == "--":
			c.dash = len(args)
			return append(args, words...), nil
		case strings.HasPrefix(word, "--"):
			words, err = c.parseLong(word, words)
		case len(word) > 1 && word[0] == '-':
			words, err = c.parseShort(word[1:], words)
		default:
			args = append(args, word)
		}
	}
	return args, err
}

// parseLong takes --flag, --flag=value or --flag value, and returns the words that are left.
func (c *Command) parseLong(word string, rest []string) ([]string, error) {
	name, value, hasValue := strings.Cut(word, "=")
	switch f := c.lookUp(name); {
	case name == "--" || name[2] == '-':
		return nil, fmt.Errorf("bad flag syntax: %s", word)
	case f == nil:
		return nil, fmt.Errorf("unknown flag: %s", name)
	case hasValue:
		return rest, f.set(value)
	case f.isBool():
		return rest, f.set("true")
	case len(rest) == 0:
		return nil, missingValue(name)
	default:
		return rest[1:], f.set(rest[0])
	}
}

// parseShort takes a cluster of letters, whose last may have a value: -w5, -w=5 or -w 5.
func (c *Command) parseShort(letters string, rest []string) ([]string, error) {
	for ; letters != ""; letters = letters[1:] {
		letter, _ := utf8.DecodeRuneInString(letters)
		switch f := c.lookUp("-" + letters[:1]); {
		case f == nil:
			return nil, fmt.Errorf("unknown shorthand flag: %q in -%s", letter, letters)
		case len(letters) > 2 && letters[1] == '=':
			return rest, f.set(letters[2:])
		case f.isBool():
			if err := f.set("true"); err != nil {
				return nil, err
			}
		case len(letters) > 1:
			return rest, f.set(letters[1:])
		case len(rest) == 0:
			return nil, missingValue("-" + letters)
		default:
			return rest[1:], f.set(rest[0])
		}
	}
	return rest, nil
}

// missingValue is the name of a flag that ends the line, and needs a value.
type missingValue string

func (m missingValue) Error() string { return "flag needs an argument: " + string(m) }
