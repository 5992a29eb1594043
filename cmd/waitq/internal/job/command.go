package job

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	// Shell runs a program that has no #! line.
	Shell = "/bin/sh"
	// defaultPath is glibc's, for an environment without PATH.
	defaultPath = "/bin:/usr/bin"
)

var errNotInPath = errors.New("executable file not found in $PATH")

// Command is a program that has been found, with its arguments. It inherits this process's descriptors.
type Command struct {
	Args  []string
	Env   []string
	Stdin *os.File // in place of this process's, if it is not nil

	// Hold is the description whose locks keep this process's peer alive. They last until the command's processes have ended.
	Hold *os.File
	// Untethered leaves that to the keeper alone, and gives the command no descriptor for it.
	Untethered bool

	paths []string // to try in turn
}

// Find looks for args[0] as execvp does.
func Find(args []string) (*Command, error) {
	c := &Command{Args: args, Env: os.Environ(), paths: candidates(args[0])}
	cause := errNotInPath
	for ; len(c.paths) > 0; c.paths = c.paths[1:] {
		err := executable(c.paths[0])
		if err == nil {
			return c, nil
		}
		if strings.Contains(args[0], "/") || errors.Is(err, unix.EACCES) {
			cause = err
		}
	}
	return nil, c.cannotRun(cause)
}

func candidates(name string) (paths []string) {
	if name == "" {
		return nil
	}
	if strings.Contains(name, "/") {
		return []string{name}
	}
	search, ok := os.LookupEnv("PATH")
	if !ok {
		search = defaultPath
	}
	for dir := range strings.SplitSeq(search, ":") {
		if dir != "" { // which is the working directory
			dir += "/"
		}
		paths = append(paths, dir+name)
	}
	return paths
}

func executable(path string) error {
	var st unix.Stat_t
	switch err := unix.Stat(path, &st); {
	case err != nil:
		return err
	case st.Mode&unix.S_IFMT == unix.S_IFDIR:
		return unix.EISDIR
	case st.Mode&unix.S_IFMT != unix.S_IFREG:
		return unix.EACCES
	}
	return unix.Faccessat(unix.AT_FDCWD, path, unix.X_OK, unix.AT_EACCESS)
}

// With returns a copy of the command that has one more argument.
func (c *Command) With(arg string) *Command {
	longer := *c
	longer.Args = append(slices.Clip(c.Args), arg)
	return &longer
}

func (c *Command) cannotRun(cause error) error {
	return fmt.Errorf("cannot run %q: %w", c.Args[0], cause)
}

// startError explains why the keeper could not start the command.
func (c *Command) startError(errno syscall.Errno) error {
	if errno == unix.ENOENT && executable(c.paths[0]) == nil {
		return c.cannotRun(fmt.Errorf("its interpreter, such as that of a #! line, is missing: %w", errno))
	}
	return c.cannotRun(errno)
}
