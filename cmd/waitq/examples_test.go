package main

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// examples returns the shell examples of the docs and of --help, by where they are.
func examples(t *testing.T) map[string]string {
	all := map[string]string{}
	for _, page := range []string{"README.md", "docs/command.md"} {
		for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(string(must(os.ReadFile("../../"+page))), -1) {
			if first, _, _ := strings.Cut(block[1], "\n"); !strings.HasPrefix(first, "go ") { // those install or test
				all[page+": "+first] = block[1]
			}
		}
	}
	for _, command := range []string{"", "delete", "lock", "sem", "wait", "complete", "barrier", "send", "recv", "stop", "pub", "sub"} {
		_, example, _ := strings.Cut(output(t, strings.Fields(command+" --help")...), "Examples:\n")
		all["help "+command], _, _ = strings.Cut(example, "\n\n")
	}
	return all
}

func TestExamplesGiveTheSameResultTwice(t *testing.T) {
	t.Parallel()
	all := examples(t)
	require.Greater(t, len(all), 14)
	for name, example := range all {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			require.Contains(t, example, "waitq ")
			if parts := regexp.MustCompile(` &\s`).Split(example, -1); len(parts) > 1 {
				require.Regexp(t, `(?m)(^|; )wait$`, parts[len(parts)-1], "a job in the background may outlast the script, and print too late")
			}
			d := newDesk(t)
			d.ok("touch a.png b.png a.wav b.wav; mkdir cache data; echo index > cache/index")
			for _, program := range regexp.MustCompile(`\./[a-z-]+|flac|optipng|curl`).FindAllString(example, -1) {
				d.write(program, "#!/bin/sh\necho $0 \"$@\"\n")
			}
			script := "PATH=$PATH:.\n" + regexp.MustCompile(` (app|cron)\b`).ReplaceAllString(example, " $$SEG")
			run := func() (int, []string, string) {
				r := d.run(script)
				return r.status, slices.Sorted(strings.Lines(r.stdout)), regexp.MustCompile(`waitq: timed out after 0s.*\n`).ReplaceAllString(r.stderr, "")
			}
			status, lines, complaints := run()
			assert.Contains(t, []int{0, 124}, status)
			assert.Empty(t, complaints)
			secondStatus, secondLines, complaints := run()
			assert.Equal(t, status, secondStatus)
			assert.Equal(t, lines, secondLines)
			assert.Empty(t, complaints)
		})
	}
}

func TestEveryFlagIsInTheManual(t *testing.T) {
	t.Parallel()
	manual := string(must(os.ReadFile("../../docs/command.md")))
	for _, command := range []string{"ls", "inspect", "check", "rm", "delete", "lock", "sem", "wait", "complete", "barrier", "send", "recv", "stop", "pub", "sub"} {
		_, flags, _ := strings.Cut(output(t, command, "--help"), "Flags:\n")
		for _, flag := range regexp.MustCompile(`(?m)^ +(?:-\w, )*(--[a-z-]+)`).FindAllStringSubmatch(flags, -1) {
			assert.True(t, flag[1] == "--help" || strings.Contains(manual, flag[1]), "%s %s", command, flag[1])
		}
	}
}
