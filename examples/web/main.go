// Command web is an HTTP client and server in two processes, with shared memory in place of a socket.
// The server is killed in the middle of a request and started again, and the client carries on.
//
// Usage:
//
//	go run ./examples/web
package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"os/exec"
	"syscall"

	"github.com/waitq/waitq"
)

const (
	// serverVariable holds a server's name, and is what makes this program one.
	serverVariable = "WEB_SERVER"
	// address is the listener's name in the segment, and the host in a URL.
	address = "greeter"
	// doomed is the server that is killed while it greets fatalGuest.
	doomed, fatalGuest = "first", "Carol"
)

func main() {
	log.SetFlags(0)
	log.SetPrefix("web: ")
	var err error
	if name := os.Getenv(serverVariable); name != "" {
		err = serve(name)
	} else {
		err = run()
	}
	if err != nil {
		log.Fatal(err)
	}
}

func run() error {
	s, err := waitq.Anonymous()
	if err != nil {
		return err
	}
	defer s.Close()
	ctx, stop := context.WithCancelCause(context.Background())
	supervised := make(chan struct{})
	defer func() { stop(nil); <-supervised }()
	go func() {
		defer close(supervised)
		_ = spawn(ctx, s, doomed) // it is killed
		stop(fmt.Errorf("the second server ended: %w", spawn(ctx, s, "second")))
	}()

	client := newClient(s)
	for _, guest := range []string{"Alice", "Bob", fatalGuest, "Dave"} {
		reply, err := getPatiently(ctx, client, "http://"+address+"/hello/"+guest)
		if err != nil {
			return err
		}
		fmt.Print(reply)
	}
	return nil
}

// spawn runs a server in a new process, which inherits the segment, until that or ctx ends.
func spawn(ctx context.Context, s *waitq.Segment, name string) error {
	file, err := s.File()
	if err != nil {
		return err
	}
	defer file.Close()
	child := exec.CommandContext(ctx, "/proc/self/exe")
	child.Env = append(os.Environ(), serverVariable+"="+name)
	child.ExtraFiles, child.Stderr = []*os.File{file}, os.Stderr
	child.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return child.Run()
}
