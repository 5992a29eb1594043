package main

import (
	"fmt"

	"github.com/waitq/waitq/cmd/waitq/internal/cli"
	"github.com/waitq/waitq/cmd/waitq/internal/report"
	"github.com/waitq/waitq/cmd/waitq/internal/text"
)

func checkCommand() *cli.Command {
	return &cli.Command{
		Use:     "check SEG",
		Short:   "Verify a segment's structure",
		Long:    "Verify a segment's structure, and name the first fault. It only reads, so it is safe at any time.",
		Example: "  waitq check app",
		Args:    oneSegment,
		Suggest: suggestSegment,
		Run: func(args []string) error {
			if err := report.Check(args[0]); err != nil {
				return segmentError(args[0], err)
			}
			_, err := fmt.Printf("%s: ok\n", text.Name(args[0]))
			return err
		},
	}
}
