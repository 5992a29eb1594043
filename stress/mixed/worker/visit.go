package main

import (
	"bufio"
	"errors"
	"fmt"
	"os"

	"github.com/waitq/waitq"
)

// visit opens the segment and closes it on command, and echoes each. An "open" that gets ErrVersion
// is answered "refused", and one that gets ErrCorrupt, as it does if a sealing overtakes it, "barred".
func visit(path string, open primitive) (err error) {
	var s *waitq.Segment
	for in := bufio.NewScanner(os.Stdin); in.Scan(); {
		answer := in.Text()
		switch answer {
		case "open":
			switch s, err = waitq.Open(path, waitq.NoCreate()); {
			case err == nil:
				_, err = open(s)
			case errors.Is(err, waitq.ErrVersion):
				answer, err = "refused", nil
			case errors.Is(err, waitq.ErrCorrupt):
				answer, err = "barred", nil
			}
		case "close":
			err = errors.Join(s.Check(), s.Close())
		default:
			err = fmt.Errorf("there is no command %q", answer)
		}
		if err != nil {
			return err
		}
		fmt.Println(answer)
	}
	return nil
}
