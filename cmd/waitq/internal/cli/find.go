package cli

import (
	"fmt"
	"slices"
	"strings"
)

// find builds the subcommand that args name, at any depth, and returns the other arguments.
func (c *Command) find(args []string) (*Command, []string) {
	if i := c.firstWord(args); i >= 0 {
		for _, sub := range c.subs() {
			if sub.Name == args[i] {
				return c.build(sub).find(slices.Concat(args[:i], args[i+1:]))
			}
		}
	}
	return c, args
}

// firstWord returns the index of the argument that would name a subcommand, or -1. The
// subcommand's flags are not known yet, so one that stands alone is taken to have a value.
func (c *Command) firstWord(args []string) int {
	for i := 0; i < len(args) && args[i] != "--"; i++ {
		switch arg := args[i]; {
		case arg == "", arg == "--version" && c.Version != "":
		case arg[0] != '-':
			return i
		case (len(arg) == 2 || strings.HasPrefix(arg, "--")) && !strings.Contains(arg, "="):
			i++
		}
	}
	return -1
}

func (c *Command) subs() (all []Sub) {
	for _, g := range c.Groups {
		all = append(all, g.Commands...)
	}
	return all
}

func (c *Command) build(sub Sub) *Command {
	cmd := sub.Build()
	cmd.parent = c
	return cmd
}

// noSubcommand refuses arguments, which can only be a subcommand that cmd does not have.
func noSubcommand(cmd *Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	var similar []string
	typed := strings.ToLower(args[0])
	for _, sub := range cmd.subs() {
		// "help" is two edits from too many words.
		if sub.Name != helpName && (strings.HasPrefix(sub.Name, typed) || editDistance(typed, sub.Name) <= 2) {
			similar = append(similar, sub.Name)
		}
	}
	if len(similar) > 0 {
		return fmt.Errorf("unknown command %q: did you mean %s?", args[0], strings.Join(similar, " or "))
	}
	return fmt.Errorf("unknown command %q", args[0])
}

// editDistance is Levenshtein's, in bytes.
func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
