// Command cache has several processes fill one cache in shared memory, while they keep being killed.
// Every process wants every page, yet each page is fetched once, and nobody gets half of one.
//
// Usage:
//
//	go run ./examples/cache [-pages N] [-kill=false]
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"math/rand/v2"
	"os"
	"os/exec"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/waitq/waitq"
)

const (
	clients  = 4
	maxPages = 50_000

	clientVariable = "WAITQ_EXAMPLE_CLIENT"
)

func main() {
	log.SetFlags(0)
	log.SetPrefix("cache: ")
	pages := flag.Int("pages", 200, "fetch `N` pages")
	kill := flag.Bool("kill", true, "keep killing and replacing clients")
	flag.Parse()
	if flag.NArg() > 0 || *pages < 0 || *pages > maxPages {
		log.Printf("usage: cache [-pages 0..%d] [-kill=false]", maxPages)
		os.Exit(2)
	}
	var err error
	if os.Getenv(clientVariable) != "" {
		err = browse(context.Background(), *pages)
	} else {
		err = run(context.Background(), *pages, *kill)
	}
	if err != nil {
		log.Fatal(err)
	}
}

func keyOf(n int) string { return fmt.Sprint("/pages/", n) }

// browse is the life of a client process.
func browse(ctx context.Context, pages int) error {
	seg, err := waitq.FromFile(os.NewFile(3, "segment"))
	if err != nil {
		return err
	}
	defer seg.Close()
	c, err := openCache(seg)
	if err != nil {
		return err
	}
	for _, n := range rand.Perm(pages) {
		switch page, fetched, err := c.get(ctx, keyOf(n)); {
		case err != nil:
			return err
		case !whole(page):
			return fmt.Errorf("%s is half written", keyOf(n))
		case fetched:
			fmt.Println(keyOf(n), "fetched by process", os.Getpid())
		}
	}
	return nil
}

func run(ctx context.Context, pages int, kill bool) error {
	seg, err := waitq.Anonymous()
	if err != nil {
		return err
	}
	defer seg.Close()
	c, err := openCache(seg)
	if err != nil {
		return err
	}
	var all sync.WaitGroup
	var kills atomic.Int64
	var errs [clients]error
	for i := range errs {
		all.Go(func() { errs[i] = keepClient(seg, kill, &kills) })
	}
	all.Wait()
	if err := errors.Join(errs[:]...); err != nil {
		return fmt.Errorf("a client: %w", err)
	}

	cached := func() int { return len(seg.Objects()) - 1 } // one is the table of keys
	log.Printf("%d pages cached, %d kills survived", cached(), kills.Load())
	for n := range pages {
		if err := c.evict(ctx, keyOf(n)); err != nil {
			return err
		}
	}
	log.Printf("%d left after eviction", cached())
	return nil
}

// keepClient replaces a client whenever it is killed, until one has seen every page.
func keepClient(seg *waitq.Segment, kill bool, kills *atomic.Int64) error {
	file, err := seg.File()
	if err != nil {
		return err
	}
	defer file.Close()
	// Lives grow longer, so that even a slow machine finishes.
	for life := 20 * time.Millisecond; ; life += life / 16 {
		cmd := exec.Command("/proc/self/exe", os.Args[1:]...)
		cmd.Env = append(os.Environ(), clientVariable+"=1")
		cmd.ExtraFiles, cmd.Stdout, cmd.Stderr = []*os.File{file}, os.Stdout, os.Stderr
		cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
		if err := cmd.Start(); err != nil {
			return err
		}
		if kill {
			time.AfterFunc(life/2+rand.N(life), func() { _ = cmd.Process.Kill() }) // it may have ended
		}
		if err := cmd.Wait(); cmd.ProcessState.Exited() {
			return err
		}
		kills.Add(1)
	}
}
