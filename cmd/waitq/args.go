package main

import (
	"errors"
	"fmt"
	"io/fs"
	"strconv"
	"strings"
	"time"

	"github.com/waitq/waitq/cmd/waitq/internal/cli"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
)

// timeoutFlag is seconds, or a number with a unit. Without it a wait has no end.
type timeoutFlag struct {
	limit time.Duration
	set   bool
}

func (t *timeoutFlag) Type() string { return "duration" }

func (t *timeoutFlag) String() string {
	if !t.set {
		return ""
	}
	return t.limit.String()
}

func (t *timeoutFlag) Set(s string) error {
	d, err := parseDuration(s)
	if err != nil {
		return err
	}
	*t = timeoutFlag{limit: d, set: true}
	return nil
}

func (t *timeoutFlag) triesOnce() bool { return t.set && t.limit == 0 }

// modeFlag is permission bits, in octal as for chmod.
type modeFlag fs.FileMode

func (m *modeFlag) Type() string   { return "octal" }
func (m *modeFlag) String() string { return fmt.Sprintf("%04o", uint32(*m)) }

func (m *modeFlag) Set(s string) error {
	bits, err := strconv.ParseUint(s, 8, 9)
	if err != nil || bits&0o600 != 0o600 {
		return errors.New("it must be octal permissions that let the owner read and write, such as 0660")
	}
	*m = modeFlag(bits)
	return nil
}

// countFlag is a positive decimal number, or zero if it was not given.
type countFlag int

func (c *countFlag) Type() string   { return "N" }
func (c *countFlag) String() string { return strconv.Itoa(int(*c)) }

func (c *countFlag) Set(s string) error {
	n, err := strconv.Atoi(s)
	if err != nil || n < 1 {
		return errors.New("it must be a whole number, 1 or more")
	}
	*c = countFlag(n)
	return nil
}

// sizeFlag is a positive number that may have a suffix such as K, or zero if it was not given.
type sizeFlag int

func (z *sizeFlag) Type() string   { return "N" }
func (z *sizeFlag) String() string { return strconv.Itoa(int(*z)) }

func (z *sizeFlag) Set(s string) error {
	n, err := parseSize(s)
	if err == nil {
		*z = sizeFlag(n)
	}
	return err
}

// nullFlag gives -0 to a command that reads or prints messages.
func nullFlag(cmd *cli.Command, nul *bool) {
	cmd.BoolVar(nul, "null 0", "messages end in NUL, not in a line feed")
}

// segmentArgs checks that every argument can be a segment's name.
func segmentArgs(_ *cli.Command, args []string) error {
	for _, name := range args {
		if _, err := shm.Resolve(name); err != nil {
			return segmentError(name, err)
		}
	}
	return nil
}

func segmentError(name string, err error) error { return fmt.Errorf("segment %q: %w", name, err) }

// oneSegment accepts SEG.
func oneSegment(cmd *cli.Command, args []string) error {
	if len(args) == 0 {
		return errors.New("missing SEG")
	}
	return cli.All(atMost(1), segmentArgs)(cmd, args)
}

func atMost(n int) cli.ArgsFunc {
	return func(_ *cli.Command, args []string) error {
		if len(args) > n {
			return fmt.Errorf("unexpected argument %q", args[n])
		}
		return nil
	}
}

// objectArgs accepts SEG NAME, and anything after them.
func objectArgs(cmd *cli.Command, args []string) error {
	if len(args) < 2 {
		return fmt.Errorf("missing %s", strings.Join([]string{"SEG", "NAME"}[len(args):], " and "))
	}
	if n := len(args[1]); n == 0 || n > layout.MaxName {
		return fmt.Errorf("NAME has %d bytes, and must have 1 to %d", n, layout.MaxName)
	}
	return segmentArgs(cmd, args[:1])
}

// onlyObject accepts SEG NAME.
func onlyObject(cmd *cli.Command, args []string) error {
	return cli.All(objectArgs, atMost(2))(cmd, args)
}

// objectAndCommand accepts SEG NAME -- CMD... Without the dashes, waitq would take CMD's flags for its own.
func objectAndCommand(cmd *cli.Command, args []string) error {
	dash := cmd.Dash()
	if dash < 0 {
		dash = len(args)
	}
	if err := objectArgs(cmd, args[:dash]); err != nil {
		return err
	}
	if dash > 2 {
		return fmt.Errorf("unexpected argument %q: put -- before CMD", args[2])
	}
	if len(args) == 2 {
		return errors.New("missing -- CMD")
	}
	return nil
}
