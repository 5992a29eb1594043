package cli_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/cmd/waitq/internal/cli"
)

// execute runs a small program, whose command "run" prints what it was given.
func execute(args ...string) (string, error) {
	var out strings.Builder
	anything := func(*cli.Command, []string) error { return nil }
	run := func() *cli.Command {
		cmd := &cli.Command{Use: "run ARG...", Short: "Run it", Args: anything}
		var wait, side string
		quick := cmd.Bool("nonblock nb n", "fail at once")
		cmd.StringVar(&wait, "wait w", "TIME", "give up")
		cmd.BoolFunc("exclusive x e", "alone", func(bool) { side = "x" })
		cmd.BoolFunc("s", "together", func(bool) { side = "s" })
		cmd.Suggest = func(args []string, prefix string) ([]string, cli.Directive) {
			return []string{fmt.Sprint(prefix, len(args))}, cli.Files
		}
		cmd.Run = func(args []string) error {
			fmt.Fprintf(&out, "%q dash=%d n=%t/%t w=%s side=%s", args, cmd.Dash(), *quick, cmd.Given("nb"), wait, side)
			return nil
		}
		return cmd
	}
	strict := func() *cli.Command {
		cmd := &cli.Command{Use: "strict", Short: "Insist", Args: anything, Run: func([]string) error { return nil }}
		cmd.StringVar(new("4"), "jobs j", "N", "how many").Required = true
		cmd.Bool("read", "r")
		cmd.Bool("write", "w")
		cmd.Exclusive("read", "write")
		return cmd
	}
	root := &cli.Command{Use: "prog", Short: "A program", Version: "v1"}
	root.Groups = []cli.Group{{Title: "Commands:", Commands: []cli.Sub{{"run", run}, {"strict", strict}, cli.Help(root, &out)}}}
	err := root.Execute(args, &out)
	return out.String(), err
}

// words splits a line at spaces, and takes _ for an empty word.
func words(line string) []string {
	all := strings.Fields(line)
	for i, word := range all {
		if word == "_" {
			all[i] = ""
		}
	}
	return all
}

func TestSyntax(t *testing.T) {
	for line, want := range map[string]string{
		"run":                      `[] dash=-1 n=false/false w= side=`,
		"run a --wait 5 - _ --nb":  `["a" "-" ""] dash=-1 n=true/true w=5 side=`,
		"run --wait=a=b":           `[] dash=-1 n=false/false w=a=b side=`,
		"run --wait= a":            `["a"] dash=-1 n=false/false w= side=`,
		"run --wait -- -n":         `[] dash=-1 n=true/true w=-- side=`,
		"run --nonblock false":     `["false"] dash=-1 n=true/true w= side=`,
		"run -n --nonblock=false":  `[] dash=-1 n=false/true w= side=`,
		"run -xn=0":                `[] dash=-1 n=false/true w= side=x`,
		"run -xnw5":                `[] dash=-1 n=true/true w=5 side=x`,
		"run -w=5":                 `[] dash=-1 n=false/false w=5 side=`,
		"run -w=":                  `[] dash=-1 n=false/false w== side=`,
		"run -wn":                  `[] dash=-1 n=false/false w=n side=`,
		"run -w 1 -nw -2":          `[] dash=-1 n=true/true w=-2 side=`,
		"run -xs":                  `[] dash=-1 n=false/false w= side=s`,
		"run -s -e":                `[] dash=-1 n=false/false w= side=x`,
		"run a -- -n -- --help":    `["a" "-n" "--" "--help"] dash=1 n=false/false w= side=`,
		"run --":                   `[] dash=0 n=false/false w= side=`,
		"--wait run run run":       `["run"] dash=-1 n=false/false w=run side=`,
		"-w5 --nb=true -xs run a":  `["a"] dash=-1 n=true/true w=5 side=s`,
		"run --help=false":         `[] dash=-1 n=false/false w= side=`,
		"run __complete":           `["__complete"] dash=-1 n=false/false w= side=`,
		"strict -j2 --read --read": "",
		"--version":                "prog version v1\n",
	} {
		got, err := execute(words(line)...)
		assert.NoError(t, err, line)
		assert.Equal(t, want, got, line)
	}
}

func TestWrongUsage(t *testing.T) {
	for line, want := range map[string]string{
		"rnu":                       `unknown command "rnu": did you mean run? (see 'prog --help')`,
		"STR":                       `did you mean strict?`,
		"hel":                       `unknown command "hel" (`,
		"-- run":                    `unknown command "run"`,
		"help rnu":                  `did you mean run? (see 'prog help --help')`,
		"help run x":                `unknown command "x"`,
		"--nb run":                  `unknown flag: --nb (see 'prog --help')`,
		"--version run":             `unknown flag: --version (see 'prog run --help')`,
		"run --non":                 `unknown flag: --non`,
		"run --n":                   `unknown flag: --n`,
		"run -h --bogus=1":          `unknown flag: --bogus (`,
		"run ---n":                  `bad flag syntax: ---n`,
		"run --=":                   `bad flag syntax: --=`,
		"run -néx":                  `unknown shorthand flag: 'é' in -éx`,
		"run -n=":                   `unknown shorthand flag: '=' in -=`,
		"run --wait":                `flag needs an argument: --wait`,
		"run -nw":                   `flag needs an argument: -w`,
		"run --nb=maybe":            `invalid argument "maybe" for "-n, --nonblock, --nb" flag: it must be true or false`,
		"strict":                    `missing --jobs`,
		"strict -j1 --write --read": `--read cannot go with --write`,
		"__complete":                `missing the word`,
	} {
		out, err := execute(words(line)...)
		assert.ErrorAs(t, err, new(*cli.UsageError), line)
		assert.ErrorContains(t, err, want, line)
		assert.Empty(t, out, line)
	}
}

func TestHelp(t *testing.T) {
	const run = `Run it

Usage:
  prog run ARG...

Flags:
  -x, -e, --exclusive    alone
  -h, --help             help for run
  -n, --nonblock, --nb   fail at once
  -s                     together
  -w, --wait TIME        give up
`
	for line, want := range map[string]string{
		"help run": run, "run a -nh": run, "run --help": run,
		"": "  strict      Insist\n", "help": "      --version   print", "-h run": "A program\n",
		"strict -j9 -h": "how many (default 4)\n",
	} {
		got, err := execute(words(line)...)
		assert.NoError(t, err, line)
		assert.Contains(t, got, want, line)
	}
}

func TestCompletion(t *testing.T) {
	for line, want := range map[string]string{
		"_":                     "run strict help :4",
		"--v":                   "--version :4",
		"help s":                "strict :4",
		"bogus _":               ":4",
		"run a -w 5 p":          "p1 :0",
		"run -w _":              ":4",
		"run --wait=":           ":4",
		"run -h _":              ":4",
		"run --bogus _":         ":0",
		"run --n":               "--nonblock --nb :4",
		"run -n --n":            ":4",
		"run a -- -":            "-1 :0",
		"strict -":              "--jobs -j :4",
		"strict --r":            "--read :4",
		"strict -j1 --write --": "--help :4",
	} {
		got, err := execute(words("__completeNoDesc " + line)...)
		assert.NoError(t, err, line)
		assert.Equal(t, strings.ReplaceAll(want, " ", "\n")+"\n", got, line)
	}
	got, err := execute("__complete", "r")
	require.NoError(t, err)
	assert.Equal(t, "run\tRun it\n:4\n", got)
}

func TestOnlyTheCommandThatRunsIsBuilt(t *testing.T) {
	root := &cli.Command{Use: "prog", Groups: []cli.Group{{Commands: []cli.Sub{
		{"other", func() *cli.Command { panic("built") }},
		{"run", func() *cli.Command {
			return &cli.Command{Use: "run", Run: func([]string) error { return assert.AnError }}
		}},
	}}}}
	assert.Same(t, assert.AnError, root.Execute([]string{"run"}, nil))
}
