package main

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/testproc"
)

// modelText returns a model's main file and all that it includes.
func modelText(t *testing.T, m model) string {
	text, err := sources.ReadFile("promela/" + m.file())
	require.NoError(t, err)
	for _, include := range regexp.MustCompile(`#include "(.+)"`).FindAllStringSubmatch(string(text), -1) {
		part, err := sources.ReadFile("promela/" + include[1])
		require.NoError(t, err)
		text = append(text, part...)
	}
	return string(text)
}

// The preprocessor accepts any name, so a misspelt setting would silently check something else.
func TestSettingsAndBugsMatchTheModel(t *testing.T) {
	texts := map[model]string{}
	for m := range models {
		texts[m] = modelText(t, m)
	}
	used := map[model][]string{}
	for _, c := range allChecks() {
		for setting := range strings.FieldsSeq(c.settings) {
			name, _, _ := strings.Cut(setting, "=")
			assert.Regexp(t, `(?m)^#.*\b`+name+`\b`, texts[c.model], "%s: %s has no setting %s", c.name, c.model.file(), name)
			used[c.model] = append(used[c.model], name)
		}
	}
	for m, text := range texts {
		for _, bug := range regexp.MustCompile(`BUG_\w+`).FindAllString(text, -1) {
			assert.Contains(t, used[m], bug, "no check plants it")
		}
	}
}

// A judge that waits for Promela's timeout never runs beside a thread that loops.
func TestCyclesAreSoughtWhereAJudgeNeedsThat(t *testing.T) {
	sought := map[model]bool{}
	for _, c := range allChecks() {
		if c.vast {
			assert.NotContains(t, modelText(t, c.model), "timeout", c.name)
		}
		if c.breaks == "" && c.seeksCycles() {
			sought[c.model] = true
		}
	}
	assert.Len(t, sought, int(models))
}

func TestOnlyAWholeSearchPasses(t *testing.T) {
	const totals = "State-vector 108 byte, depth reached 292, errors: 0\n    71287 states, stored (71290 visited)\n"
	o := readReport(totals)
	require.NoError(t, o.err)
	assert.Equal(t, 71287, o.states)

	for _, report := range []string{
		"",
		"error: max search depth too small\n" + totals,
		"pan: reached -DMEMLIM bound\n" + totals,
		"Warning: Search not completed\n" + totals,
		"pan:1: assertion violated - invalid array index (at depth 9)\n" + totals,
		strings.Replace(totals, "errors: 0", "errors: 1", 1),
	} {
		assert.Error(t, readReport(report).err, "%q", report)
	}
}

func TestABugMustBreakItsOwnProperty(t *testing.T) {
	bug := plainStore.plant("no-rewind", noLostWakeUp)
	for _, c := range []struct {
		check check
		found outcome
		ok    bool
	}{
		{plainStore, outcome{}, true},
		{plainStore, outcome{violated: noLostWakeUp}, false},
		{plainStore, outcome{err: os.ErrInvalid}, false},
		{bug, outcome{violated: noLostWakeUp}, true},
		{bug, outcome{violated: exclusion}, false},
		{bug, outcome{}, false},
	} {
		verdict, ok := c.check.judge(c.found)
		assert.Equal(t, c.ok, ok, "%s: %s", c.check.name, verdict)
	}
}

func TestMissingToolsAreNamed(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("PATH", dir)
	_, err := findSpin()
	assert.ErrorContains(t, err, "apt-get install spin")

	require.NoError(t, os.WriteFile(dir+"/spin", nil, 0o700))
	_, err = findSpin()
	assert.ErrorContains(t, err, "apt-get install gcc")
}

func TestSpinsDepthLimitIsAFailure(t *testing.T) {
	spin, err := findSpin()
	testproc.Need(t, "Spin", err)
	spin.depth = 20
	assert.ErrorContains(t, spin.search(t.Context(), check{settings: "LOCKERS=2 TICKETS"}).err, "depth too small")
}
