// Worker is the program in package containers' containers. It obeys one command a line, and answers each with
// one quoted line: a result, which may be empty, or "error: " and the cause.
package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/waitq/waitq"
)

// lifetime ends a worker that has lost its test.
const lifetime = 3 * time.Minute

type (
	command  func(args []string) (string, error)
	commands map[string]command
)

func main() {
	time.AfterFunc(lifetime, func() { panic("the watchdog has expired") })
	p := new(peer)
	known := probes()
	maps.Copy(known, p.segmentCommands())
	maps.Copy(known, p.lockCommands())
	maps.Copy(known, p.messageCommands())
	for in := bufio.NewScanner(os.Stdin); in.Scan(); {
		words := strings.Fields(in.Text())
		answer, err := known[words[0]](words[1:])
		if err != nil {
			answer = "error: " + cause(err)
		}
		fmt.Println(strconv.Quote(answer))
	}
}

// cause gives the errors that tests expect by name, since errors.Is does not cross a pipe.
func cause(err error) string {
	for name, known := range map[string]error{
		"DeadlineExceeded": context.DeadlineExceeded,
		"ECONNREFUSED":     syscall.ECONNREFUSED,
		"ECONNRESET":       syscall.ECONNRESET,
		"ErrNoSpace":       waitq.ErrNoSpace,
		"ErrPermission":    fs.ErrPermission,
	} {
		if errors.Is(err, known) {
			return name
		}
	}
	return err.Error()
}

// must is for what only a mistake in the test can fail.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// number takes Go's prefixes, so a mode can be octal.
func number(text string) int { return int(must(strconv.ParseInt(text, 0, 64))) }

// within returns the context of a command whose one optional argument is a timeout.
func within(args []string) (context.Context, context.CancelFunc) {
	if len(args) == 0 {
		return context.WithCancel(context.Background())
	}
	return context.WithTimeout(context.Background(), must(time.ParseDuration(args[0])))
}
