package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/shmnet"
	"github.com/waitq/waitq/stress/internal/inspect"
)

// Each worker has a listener that echoes, and dials any. Both ends check each byte, and each ending must have its cause.
// This file is the listeners' side, and net_dial.go is the steps.
var _ = register(scenario{
	name: "net", drains: true, procs: netProcs, goroutines: netGoroutines, open: openNet, audit: auditNet,
	reaches:        []rarity{largestRing, ringGivenBack, halfClosed, writeCutShort, neverAccepted, refused},
	reachesByKills: []rarity{resetByDeath},
})

const (
	largestRing   rarity = "more than 1 MiB went through the largest ring"
	ringGivenBack rarity = "a connection was used after its ring had been given back"
	halfClosed    rarity = "bytes were read after CloseWrite"
	writeCutShort rarity = "a deadline cut a Write short"
	neverAccepted rarity = "a listener closed with a backlog"
	refused       rarity = "a Dial was refused"
	resetByDeath  rarity = "an accepted connection was reset"
)

const (
	netProcs, netGoroutines = 4, 2
	callsEach               = 6 // connections that a goroutine keeps
	longestWrite            = 2 << 20

	// netPeriod is a prime, so a byte that is left from a ring's last round is wrong.
	netPeriod = 10007

	switchboardName = "switchboard"
)

// switchboard is what the listeners' calls have told them.
type switchboard struct {
	serials   atomic.Uint32
	listeners [netProcs]struct {
		peer   atomic.Uint64
		tenure atomic.Uint32 // a serial, from after Listen until before Close; or zero
	}
	echoed [netProcs * netGoroutines * callsEach]atomic.Uint64 // by line: a call's serial, above what Write has reported
}

// A greeting starts a dialer's stream. The rest, and the echo, follow from its serial.
type greeting struct{ Serial, Line uint32 }

// exchange is a worker's part in the scenario.
type exchange struct {
	*worker
	board *switchboard
	cycle []byte

	dialling sync.Mutex // guards dialled
	dialled  uint64     // the Serial of this process's last connection

	listening sync.Mutex // guards listener
	listener  *shmnet.Listener
	shift     context.Context // ends after the last step
	serving   sync.WaitGroup
}

func listenerName(index int) string { return fmt.Sprint("listener ", index) }

func openNet(w *worker) (step, error) {
	board, err := waitq.Var[switchboard](w.Segment, switchboardName)
	if err != nil {
		return nil, err
	}
	cycle := make([]byte, netPeriod)
	_, _ = rand.NewChaCha8([32]byte{}).Read(cycle) // it does not fail
	shift, end := context.WithCancel(context.Background())
	x := &exchange{worker: w, board: board, cycle: bytes.Repeat(cycle, longestWrite/netPeriod+2), shift: shift}
	w.atEnd = func() { // the connections are left to the segment's Close
		exitOn(x.stopListening())
		end()
		x.serving.Wait()
	}
	board.listeners[w.index].tenure.Store(0) // a killed worker's
	board.listeners[w.index].peer.Store(uint64(w.Self()))
	var callers [netGoroutines]caller
	return func(a *actor) error { return callers[a.index].step(x, a) }, x.listen()
}

// text returns n bytes of a call's stream, from a place on.
func (x *exchange) text(g greeting, at, n int) []byte {
	return x.cycle[(int(g.Serial%netPeriod)+at)%netPeriod:][:n]
}

func (x *exchange) check(g greeting, at int, got []byte) error {
	if !bytes.Equal(got, x.text(g, at, len(got))) {
		return fmt.Errorf("the %d bytes from byte %d of call %d are wrong", len(got), at, g.Serial)
	}
	return nil
}

// claim must get the name at once, whether its last holder closed or was killed.
func (x *exchange) claim() (err error) {
	if x.listener, err = shmnet.Listen(x.Segment, listenerName(x.index)); err == nil {
		x.board.listeners[x.index].tenure.Store(x.board.serials.Add(1))
	}
	return err
}

func (x *exchange) listen() error {
	if err := x.claim(); err != nil {
		return err
	}
	l := x.listener
	for range 2 {
		x.serving.Go(func() {
			for {
				c, err := l.Accept()
				if errors.Is(err, net.ErrClosed) {
					return
				}
				exitOn(err)
				x.serving.Go(func() { exitOn(x.serve(c.(*shmnet.Conn))) })
			}
		})
	}
	return nil
}

func (x *exchange) stopListening() error {
	x.board.listeners[x.index].tenure.Store(0)
	return x.listener.Close()
}

// listenAnew closes the listener, and comes back. In between it may listen without accepting, and call unheard.
func (x *exchange) listenAnew(a *actor, unheard func() error) (err error) {
	x.listening.Lock()
	defer x.listening.Unlock()
	if err := x.stopListening(); err != nil {
		return err
	}
	time.Sleep(time.Duration(a.IntN(300)) * time.Microsecond)
	if a.chance(2) {
		if err := x.claim(); err != nil {
			return err
		}
		err = unheard()
		err = cmp.Or(x.stopListening(), err)
	}
	return cmp.Or(x.listen(), err)
}

func (x *exchange) serve(c *shmnet.Conn) error {
	defer context.AfterFunc(x.shift, func() { exitOn(unlessClosed(c.SetDeadline(longAgo))) })()
	switch err := x.echo(c); {
	case errors.Is(err, os.ErrDeadlineExceeded) && x.shift.Err() != nil:
		return nil
	case errors.Is(err, io.EOF), errors.Is(err, syscall.EPIPE), errors.Is(err, syscall.ECONNRESET) && !x.Alive(c.Peer()):
		return c.Close()
	default:
		return fmt.Errorf("echoing for peer %d: %w", c.Peer(), err)
	}
}

var longAgo = time.Unix(1, 0)

func unlessClosed(err error) error {
	if errors.Is(err, net.ErrClosed) {
		return nil
	}
	return err
}

// echo returns what ended it.
func (x *exchange) echo(c *shmnet.Conn) error {
	var g greeting
	if err := binary.Read(c, binary.LittleEndian, &g); err != nil {
		return err
	}
	buf := make([]byte, 1<<(10+g.Serial%9))
	for at := 0; ; {
		n, err := c.Read(buf)
		if err = cmp.Or(x.check(g, at, buf[:n]), err); err != nil {
			return err
		}
		n, err = c.Write(buf[:n])
		at += n
		if x.board.echoed[g.Line].Store(uint64(g.Serial)<<32 | uint64(at)); err != nil {
			return err
		}
	}
}

func auditNet(s *waitq.Segment) error {
	file, err := s.File()
	if err != nil {
		return err
	}
	defer file.Close()
	view, err := inspect.Open(fdPath(file.Fd()))
	if err != nil {
		return err
	}
	defer view.Close()
	for _, kind := range []shape.Kind{shape.KindConnection, shape.KindListener} {
		if left, _, err := view.Census(string(kind)); err != nil || left > 0 {
			return cmp.Or(err, fmt.Errorf("every worker has gone, and %d of kind %q are left", left, kind))
		}
	}
	return cmp.Or(s.Delete(switchboardName), view.Remains())
}
