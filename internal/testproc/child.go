// Package testproc runs parts of a test in real child processes. Only tests import it.
//
// A child is the test binary again, running one [Role] in place of the tests:
//
//	func TestMain(m *testing.M) { testproc.Main(m) }
//
//	var holder = testproc.NewRole("holder", func(c *testproc.Child) {
//		...
//		c.Say("locked")
//		c.Hear() // until the parent says something, or kills us
//	})
//
//	p := holder.Start(t, path)
//	p.Expect("locked")
//	p.Kill()
package testproc

import (
	"bufio"
	"fmt"
	"os"
	"runtime/debug"
	"strconv"
	"testing"
	"time"

	"github.com/waitq/waitq/internal/backstop"
)

const (
	roleVariable     = "WAITQ_TEST_ROLE"
	backstopVariable = "WAITQ_TEST_BACKSTOPS"

	// lifetime is each child's watchdog.
	lifetime = 3 * time.Minute
)

// A Role is a function that a child process can run.
type Role struct{ name string }

var roles = map[string]func(*Child){}

// NewRole registers run. Call it in the initializer of a package-level variable.
func NewRole(name string, run func(*Child)) Role {
	if roles[name] != nil {
		panic("testproc: two roles named " + name)
	}
	roles[name] = run
	return Role{name}
}

// Main runs the tests or, in a child, its role. Backstops are off, unless a test asks for [Backstops].
func Main(m *testing.M) {
	on, _ := strconv.Atoi(os.Getenv(backstopVariable))
	backstop.Use(backstop.Set(on))
	name := os.Getenv(roleVariable)
	if name == "" {
		os.Exit(m.Run())
	}
	time.AfterFunc(lifetime, func() {
		debug.SetTraceback("all")
		panic("testproc: the watchdog ended role " + name)
	})
	c := &Child{Args: os.Args[1:], lines: make(chan string, 1024)}
	go c.listen()
	roles[name](c)
	os.Exit(0)
}

// Child is a role's view of its process. It is also a require.TestingT, so a role
// can assert; a failure ends the child and fails the parent's test.
type Child struct {
	Args  []string
	lines chan string
}

// listen also ends the child when its parent has gone, which closes standard input.
func (c *Child) listen() {
	for in := bufio.NewScanner(os.Stdin); in.Scan(); {
		c.lines <- in.Text()
	}
	os.Exit(3)
}

// Int returns argument i as a number.
func (c *Child) Int(i int) int {
	n, err := strconv.Atoi(c.Args[i])
	if err != nil {
		c.Errorf("argument %d: %v", i, err)
	}
	return n
}

// Say sends the parent one line.
func (c *Child) Say(format string, args ...any) { fmt.Printf(format+"\n", args...) }

// Hear waits for the parent's next line.
func (c *Child) Hear() string { return <-c.lines }

// Errorf reports a failure and ends the child.
func (c *Child) Errorf(format string, args ...any) {
	fmt.Fprintf(os.Stderr, format+"\n", args...)
	c.FailNow()
}

// FailNow ends the child as failed.
func (c *Child) FailNow() { os.Exit(1) }
