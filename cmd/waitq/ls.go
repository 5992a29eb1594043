package main

import (
	"fmt"
	"os"
	"strconv"

	"github.com/waitq/waitq/cmd/waitq/internal/cli"
	"github.com/waitq/waitq/cmd/waitq/internal/report"
	"github.com/waitq/waitq/cmd/waitq/internal/text"
)

func lsCommand() *cli.Command {
	cmd := &cli.Command{
		Use:   "ls [--json]",
		Short: "List the segments in /dev/shm",
		Long:  "List the segments in /dev/shm. One that cannot be read is listed with the reason.",
		Example: `  waitq ls
  waitq ls --json | jq -r '.[] | select(.peers == 0).name'`,
		Args: atMost(0),
	}
	asJSON := cmd.Bool("json", "print JSON")
	cmd.Run = func([]string) error {
		segments, err := report.List()
		if err != nil {
			return err
		}
		if *asJSON {
			return text.JSON(os.Stdout, segments)
		}
		var t text.Table
		t.Row("NAME", "OWNER", "MODE", "USED", "PEERS", "OBJECTS", "FREE", "SEALED")
		for _, s := range segments {
			if s.Contents == nil {
				t.Row(text.Name(s.Name), s.Owner, s.Mode, s.Error)
			} else {
				t.Row(text.Name(s.Name), s.Owner, s.Mode, text.Size(s.Used), strconv.Itoa(s.Peers), strconv.Itoa(s.Objects),
					text.Size(s.Free), yesOrNo(s.Sealed))
			}
		}
		_, err = fmt.Print(&t)
		return err
	}
	return cmd
}

func yesOrNo(b bool) string {
	if b {
		return "yes"
	}
	return "no"
}
