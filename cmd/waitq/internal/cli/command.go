// Package cli parses waitq's command line, prints its help and answers shells that complete it.
//
// It stands in for cobra and pflag because waitq starts once for every job. pflag imports net,
// which links cgo and libc by default: that slows every start, and costs 72 MiB of addresses
// a thread, which counts under ulimit -v. So this package imports little, does nothing at
// init and builds only the command that is run. Scripts were written against pflag's
// syntax and cobra's completion protocol, so it keeps both.
package cli

import (
	"fmt"
	"io"
	"slices"
	"strings"
)

// Command is a program or one of its subcommands.
type Command struct {
	Use     string // its name, then a synopsis of its arguments
	Short   string // one line, for its parent's help
	Long    string
	Example string
	Version string  // if set, the command has --version
	Groups  []Group // its subcommands

	// Args judges the arguments once the flags are set. Without it the command takes none.
	Args ArgsFunc
	// Suggest completes an argument. Without it nothing is offered.
	Suggest SuggestFunc
	// Run does the work. Without it the command prints its help.
	Run func(args []string) error

	parent    *Command
	flags     []*Flag
	exclusive [][]*Flag
	dash      int
}

// Group is the subcommands that help lists under one title.
type Group struct {
	Title    string
	Commands []Sub
}

// Sub is a subcommand that has not been built yet.
type Sub struct {
	Name  string
	Build func() *Command
}

// ArgsFunc says what is wrong with a command's arguments or flags.
type ArgsFunc func(cmd *Command, args []string) error

// All makes the checks in order, and returns the first complaint.
func All(checks ...ArgsFunc) ArgsFunc {
	return func(cmd *Command, args []string) error {
		for _, check := range checks {
			if err := check(cmd, args); err != nil {
				return err
			}
		}
		return nil
	}
}

// UsageError is a wrong command line. Its text may quote the line unescaped.
type UsageError struct {
	path string
	err  error
}

// Error gives the fault, and where to read more.
func (e *UsageError) Error() string { return fmt.Sprintf("%v (see '%s --help')", e.err, e.path) }

// Execute runs the command that args select, and returns its error or a [*UsageError].
// Help, the version and completions go to out. A Command can be executed only once.
func (c *Command) Execute(args []string, out io.Writer) error {
	if i := c.firstWord(args); i >= 0 && (args[i] == request || args[i] == requestBare) {
		return c.answer(slices.Concat(args[:i], args[i+1:]), args[i] == request, out)
	}
	cmd, args := c.find(args)
	help, version := cmd.addOwnFlags()
	args, err := cmd.parse(args)
	switch {
	case err != nil:
	case *help:
		return cmd.printHelp(out)
	case *version:
		_, err = fmt.Fprintln(out, cmd.name(), "version", cmd.Version)
		return err
	default:
		err = cmd.validate(args)
	}
	switch {
	case err != nil:
		return &UsageError{cmd.path(), err}
	case cmd.Run == nil:
		return cmd.printHelp(out)
	}
	return cmd.Run(args)
}

// addOwnFlags must follow find, which has always taken the word after --help for its value.
func (c *Command) addOwnFlags() (help, version *bool) {
	help, version = c.Bool("help h", "help for "+c.name()), new(bool)
	if c.Version != "" {
		c.BoolVar(version, "version", "print the version")
	}
	return help, version
}

func (c *Command) validate(args []string) error {
	check := c.Args
	if check == nil {
		check = noSubcommand
	}
	if err := check(c, args); err != nil {
		return err
	}
	return c.checkFlags()
}

func (c *Command) name() string {
	name, _, _ := strings.Cut(c.Use, " ")
	return name
}

func (c *Command) path() string {
	if c.parent == nil {
		return c.name()
	}
	return c.parent.path() + " " + c.name()
}
