package cli

import (
	"errors"
	"fmt"
	"io"
	"strings"
)

// A completion script runs one of these hidden commands with the words up to the cursor. The answer
// is a line for each offer, with a tab and a description unless it is bare, then ":" and a [Directive].
const (
	request     = "__complete"
	requestBare = "__completeNoDesc"
)

// Directive tells a shell what to do if nothing is offered. Saved scripts know the numbers.
type Directive int

// The directives.
const (
	Files   Directive = 0 // complete a file's name
	NoFiles Directive = 4
)

// SuggestFunc returns the words that start with prefix and could follow args.
type SuggestFunc func(args []string, prefix string) ([]string, Directive)

func (c *Command) answer(words []string, describe bool, out io.Writer) error {
	if len(words) == 0 {
		return &UsageError{c.path(), errors.New("missing the word to complete")}
	}
	cmd, before := c.find(words[:len(words)-1])
	offers, directive := cmd.complete(before, words[len(words)-1])
	var b strings.Builder
	for _, offer := range offers {
		if !describe {
			offer, _, _ = strings.Cut(offer, "\t")
		}
		b.WriteString(offer + "\n")
	}
	_, err := fmt.Fprintf(out, "%s:%d\n", &b, directive)
	return err
}

func (c *Command) complete(before []string, prefix string) ([]string, Directive) {
	help, version := c.addOwnFlags()
	args, err := c.parse(before)
	_, isValue := errors.AsType[missingValue](err)
	isFlag := c.dash < 0 && strings.HasPrefix(prefix, "-")
	switch {
	case err != nil && !isValue:
		return nil, Files
	case *help || *version || isValue || isFlag && strings.Contains(prefix, "="):
		return nil, NoFiles
	}
	var offers []string
	if len(args) == 0 {
		offers = c.offerSubcommands(prefix)
	}
	if c.dash < 0 {
		offers = append(offers, c.offerFlags(prefix, true)...)
	}
	switch {
	case isFlag && len(offers) == 0:
		return c.offerFlags(prefix, false), NoFiles
	case isFlag || c.Suggest == nil:
		return offers, NoFiles
	}
	more, directive := c.Suggest(args, prefix)
	return append(offers, more...), directive
}

func (c *Command) offerSubcommands(prefix string) (offers []string) {
	for _, sub := range c.subs() {
		if strings.HasPrefix(sub.Name, prefix) {
			offers = append(offers, sub.Name+"\t"+sub.Build().Short)
		}
	}
	return offers
}

// offerFlags returns the flags that could still be given, of the required ones or of the others.
func (c *Command) offerFlags(prefix string, required bool) (offers []string) {
	for _, f := range c.sortedFlags() {
		if f.given || f.Required != required || c.rival(f) != nil {
			continue
		}
		for _, name := range f.names {
			if strings.HasPrefix(name, prefix) {
				offers = append(offers, name+"\t"+f.usage)
			}
		}
	}
	return offers
}
