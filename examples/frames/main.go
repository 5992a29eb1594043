// Command frames sends 1080p video from one process to two others through a topic, in place.
// The recorder gets every frame. The viewer is too slow for that, so it skips, and the source never waits for it.
//
// Usage:
//
//	go run ./examples/frames [-frames N]
package main

import (
	"context"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/topic"
)

// roleVariable holds a key of roles, and is what makes this program a subscriber.
const roleVariable = "FRAMES_ROLE"

var roles = map[string]func(context.Context, *topic.Topic) error{"recorder": record, "viewer": view}

func main() {
	log.SetFlags(0)
	log.SetPrefix("frames: ")
	frames := flag.Int("frames", 3*framesPerSecond, "send `N` frames")
	flag.Parse()
	if flag.NArg() > 0 || *frames < 0 {
		log.Print("usage: frames [-frames N], where N is 0 or more")
		os.Exit(2)
	}
	var err error
	if role := os.Getenv(roleVariable); role != "" {
		err = play(role)
	} else {
		err = run(os.Stdout, *frames)
	}
	if err != nil {
		log.Fatal(err)
	}
}

// openVideo lets the recorder fall about six frames behind before the source waits.
func openVideo(s *waitq.Segment) (*topic.Topic, error) {
	return topic.Open(s, "video", topic.Config{Bytes: 6 * frameSize})
}

func run(out io.Writer, frames int) error {
	s, err := waitq.Anonymous()
	if err != nil {
		return err
	}
	defer s.Close()
	video, err := openVideo(s)
	if err != nil {
		return err
	}
	ctx, fail := context.WithCancelCause(context.Background())
	defer fail(nil)
	var children sync.WaitGroup
	var reports [2]strings.Builder
	for i, role := range []string{"recorder", "viewer"} {
		children.Go(func() {
			if err := spawn(ctx, s, role, &reports[i]); err != nil {
				fail(fmt.Errorf("the %s: %w", role, err))
			}
		})
	}
	sum, err := film(ctx, video, frames)
	if err != nil {
		fail(err)
	}
	if children.Wait(); ctx.Err() != nil {
		return context.Cause(ctx)
	}
	_, err = fmt.Fprintf(out, "source:   sent %d frames, checksum %08x\n%s%s", frames, sum, &reports[0], &reports[1])
	return err
}

// spawn runs a role in a new process, which inherits the segment, until that or ctx ends.
func spawn(ctx context.Context, s *waitq.Segment, role string, out io.Writer) error {
	file, err := s.File()
	if err != nil {
		return err
	}
	defer file.Close()
	child := exec.CommandContext(ctx, "/proc/self/exe")
	child.Env = append(os.Environ(), roleVariable+"="+role)
	child.ExtraFiles, child.Stdout, child.Stderr = []*os.File{file}, out, os.Stderr
	child.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return child.Run()
}

func play(role string) error {
	act, ok := roles[role]
	if !ok {
		return fmt.Errorf("%s is %q, which is no role", roleVariable, role)
	}
	s, err := waitq.FromFile(os.NewFile(3, "segment"))
	if err != nil {
		return err
	}
	defer s.Close()
	video, err := openVideo(s)
	if err != nil {
		return err
	}
	return act(context.Background(), video)
}
