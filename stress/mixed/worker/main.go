// Worker is one process of package mixed's test. It is also built inside the
// first release, so it imports only that release's public API, and x/sys.
//
//	worker create|work|visit|audit SEGMENT PRIMITIVE N
//
// N is its index at work, where it obeys one command a line: see [crew.obey]. For
// an audit, N is how many processes were killed. It exits with 1 if an invariant fails.
package main

import (
	"errors"
	"fmt"
	"os"
	"strconv"

	"github.com/waitq/waitq"
)

const (
	processes = 4
	// A peer has one ticket for a lock at a time, so it takes many peers before a ticket holder must park.
	peersEach = 8
	// actorsEach is more goroutines than may sleep on threads.
	actorsEach = 2 * peersEach
	actors     = processes * actorsEach
)

// A primitive is a workload, as one goroutine sees it. Opening it creates its objects.
type primitive func(s *waitq.Segment) (workload, error)

type workload struct {
	step  func(a *actor) error   // one operation
	audit func(killed int) error // once all have gone, of which so many processes were killed
	mend  func()                 // if not nil, what the survivors of a death need before they carry on
}

var primitives = map[string]primitive{
	"queue": openTokens, "lock": openQueueLock, "mutex": openMutex, "rwmutex": openRWMutex, "semaphore": openSemaphore,
	"cond": openCond, "sleeptable": openSleepTable, "completion": openCompletion, "barrier": openBarrier,
	"timer": openTimer, "pipe": openPipe, "mailbox": openMailbox,
}

func main() {
	if len(os.Args) != 5 || primitives[os.Args[3]] == nil {
		exitOn(errors.New("usage: worker create|work|visit|audit SEGMENT PRIMITIVE N"))
	}
	path, open := os.Args[2], primitives[os.Args[3]]
	n, err := strconv.Atoi(os.Args[4])
	exitOn(err)
	switch os.Args[1] {
	case "create":
		s, _ := join(path, open, waitq.CreateOnly())
		exitOn(s.Close())
	case "work":
		exitOn(work(path, open, n))
	case "visit":
		exitOn(visit(path, open))
	default:
		exitOn(audit(path, open, n))
	}
}

func exitOn(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func join(path string, open primitive, opts ...waitq.Option) (*waitq.Segment, workload) {
	s, err := waitq.Open(path, opts...)
	exitOn(err)
	w, err := open(s)
	exitOn(err)
	return s, w
}

func audit(path string, open primitive, killed int) error {
	s, w := join(path, open, waitq.NoCreate())
	if peers := s.Peers(); len(peers) != 1 {
		return fmt.Errorf("every worker has gone, but the peers are %+v", peers)
	}
	return errors.Join(w.audit(killed), s.Check(), s.Close())
}
