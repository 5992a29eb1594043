package main

import (
	"slices"
	"strings"
	"unicode"

	"github.com/waitq/waitq/cmd/waitq/internal/cli"
	"github.com/waitq/waitq/cmd/waitq/internal/report"
	"github.com/waitq/waitq/internal/shape"
)

// This file is shell completion.

// isPlain says whether a name can be typed as it is, with no meaning to a shell or as a flag.
func isPlain(name string) bool {
	return !strings.HasPrefix(name, "-") && !strings.ContainsFunc(name, func(r rune) bool {
		return !unicode.In(r, unicode.Letter, unicode.Digit) && !strings.ContainsRune("._-+@/", r)
	})
}

// offer returns the names that start with prefix. Any user can name a segment, and the completion
// scripts of earlier releases evaluate what they are given, so only plain words are offered.
func offer(names []string, prefix string) ([]string, cli.Directive) {
	return slices.DeleteFunc(names, func(name string) bool { return !strings.HasPrefix(name, prefix) || !isPlain(name) }), cli.NoFiles
}

// suggestSegments completes SEG...
func suggestSegments(args []string, prefix string) ([]string, cli.Directive) {
	if strings.Contains(prefix, "/") {
		return nil, cli.Files
	}
	names, _ := report.Names() // there is nobody to tell
	return offer(slices.DeleteFunc(names, func(name string) bool { return slices.Contains(args, name) }), prefix)
}

// suggestSegment completes SEG.
func suggestSegment(args []string, prefix string) ([]string, cli.Directive) {
	if len(args) > 0 {
		return nil, cli.NoFiles
	}
	return suggestSegments(args, prefix)
}

// suggestAnyObject completes SEG NAME, where NAME may also be that of a listener which has left connections.
func suggestAnyObject(args []string, prefix string) ([]string, cli.Directive) {
	if len(args) == 1 {
		return offer(report.InspectableNames(args[0]), prefix)
	}
	return suggestSegment(args, prefix)
}

// suggestObject completes SEG, then NAME from the objects of some kinds, then files.
func suggestObject(kinds ...shape.Kind) cli.SuggestFunc {
	return func(args []string, prefix string) ([]string, cli.Directive) {
		switch len(args) {
		case 0:
			return suggestSegments(args, prefix)
		case 1:
			return offer(report.ObjectNames(args[0], kinds), prefix)
		}
		return nil, cli.Files
	}
}
