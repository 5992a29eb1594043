package cli

import (
	"cmp"
	"fmt"
	"io"
	"strings"
)

const helpName = "help"

// Help returns the subcommand "help", which prints to out the help of any command under root.
func Help(root *Command, out io.Writer) Sub {
	return Sub{helpName, func() *Command {
		return &Command{
			Use:   helpName + " [COMMAND]",
			Short: "Show the help of a command",
			Args:  func(_ *Command, args []string) error { return noSubcommand(root.find(args)) },
			Suggest: func(args []string, prefix string) ([]string, Directive) {
				if topic, rest := root.find(args); len(rest) == 0 {
					return topic.offerSubcommands(prefix), NoFiles
				}
				return nil, NoFiles
			},
			Run: func(args []string) error {
				topic, _ := root.find(args)
				topic.addOwnFlags()
				return topic.printHelp(out)
			},
		}
	}}
}

func (c *Command) printHelp(out io.Writer) error {
	var b strings.Builder
	fmt.Fprintf(&b, "%s\n\nUsage:\n  %s%s\n", cmp.Or(c.Long, c.Short), c.path(), strings.TrimPrefix(c.Use, c.name()))
	if len(c.Groups) > 0 {
		fmt.Fprintf(&b, "  %s [command]\n", c.path())
	}
	if c.Example != "" {
		fmt.Fprintf(&b, "\nExamples:\n%s\n", c.Example)
	}
	for _, g := range c.Groups {
		fmt.Fprintf(&b, "\n%s\n", g.Title)
		for _, sub := range g.Commands {
			fmt.Fprintf(&b, "  %-11s %s\n", sub.Name, sub.Build().Short)
		}
	}
	b.WriteString("\nFlags:\n")
	width := 0
	for _, f := range c.flags {
		width = max(width, len(f.synopsis()))
	}
	for _, f := range c.sortedFlags() {
		fmt.Fprintf(&b, "  %-*s   %s", width, f.synopsis(), f.usage)
		if f.initial != "" && f.initial != "0" {
			fmt.Fprintf(&b, " (default %s)", f.initial)
		}
		b.WriteByte('\n')
	}
	if len(c.Groups) > 0 {
		fmt.Fprintf(&b, "\nUse \"%s [command] --help\" for more information about a command.\n", c.path())
	}
	_, err := io.WriteString(out, b.String())
	return err
}

func (f *Flag) synopsis() string {
	s := strings.TrimSpace(f.label() + " " + f.value.Type())
	if strings.HasPrefix(s, "--") {
		return "    " + s // in line with the long names that follow a short one
	}
	return s
}
