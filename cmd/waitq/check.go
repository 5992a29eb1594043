package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/waitq/waitq/cmd/waitq/internal/report"
	"github.com/waitq/waitq/cmd/waitq/internal/text"
)

func checkCommand() *cobra.Command {
	return &cobra.Command{
		Use:               "check SEG",
		Short:             "Verify a segment's structure",
		Long:              "Verify a segment's structure, and name the first fault. It only reads, so it is safe at any time.",
		Example:           "  waitq check app",
		Args:              oneSegment,
		ValidArgsFunction: suggestSegment,
		RunE: action(func(args []string) error {
			if err := report.Check(args[0]); err != nil {
				return segmentError(args[0], err)
			}
			_, err := fmt.Printf("%s: ok\n", text.Name(args[0]))
			return err
		}),
	}
}
