package shmnet_test

import (
	"bytes"
	"context"
	"io"
	"net"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// The tests that open sockets are not parallel. A child that another test forks would keep those open until its exec.

// TestAgreesWithASocket holds both transports to the same expectations, so the socket checks those.
func TestAgreesWithASocket(t *testing.T) {
	for name, scenario := range socketScenarios {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			t.Run("socket", func(t *testing.T) { scenario(overSocket(t)) })
			t.Run("shmnet", func(t *testing.T) { scenario(overSegment(t)) })
		})
	}
}

var longAgo = time.Unix(1, 0)

// moment is a deadline that a test waits out.
const moment = 10 * time.Millisecond

var socketScenarios = map[string]func(transport){
	"a stream has no boundaries": func(t transport) {
		a, b := t.pair()
		t.send(a, "one")
		t.send(a, "two")
		t.moves(b.Read, make([]byte, 2), 2, "ok")
		t.receive(b, "etwo")
	},
	"a write wakes a read": func(t transport) {
		a, b := t.pair()
		read := t.startRead(b).asleep()
		t.send(a, "text")
		assert.Equal(t, 4, read.ends("ok"))
	},
	"a long write waits for the reader": func(t transport) {
		a, b := t.pair()
		write := t.startWrite(a, overflow).asleep()
		t.send(b, "the other way is free")
		t.receive(a, "the other way is free")
		got := make([]byte, len(overflow))
		t.gives("ok", errorOf(io.ReadFull(b, got)))
		assert.Equal(t, len(overflow), write.ends("ok"))
		sameBytes(t, overflow, got)
	},
	"both ends write 128 KiB before reading": func(t transport) {
		for _, piece := range []int{128 << 10, 4 << 10} {
			a, b := t.pair()
			want := noise(128 << 10)
			for _, c := range []duplex{a, b} {
				for p := range slices.Chunk(want, piece) {
					t.moves(c.Write, p, piece, "ok")
				}
				t.gives("ok", c.CloseWrite())
			}
			sameBytes(t, want, t.drain(a))
			sameBytes(t, want, t.drain(b))
		}
	},
	"addresses": func(t transport) {
		l := t.listen()
		a, b := t.dial(), t.accept(l)
		t.gives("ok", a.Close())
		t.gives("ok", l.Close())
		for _, named := range []net.Addr{l.Addr(), a.RemoteAddr(), b.LocalAddr()} {
			assert.Equal(t, t.address, named.String())
		}
		assert.Equal(t, a.LocalAddr().String(), b.RemoteAddr().String())
		assert.Equal(t, l.Addr().Network(), a.LocalAddr().Network())
	},
	"errors carry the addresses": func(t transport) {
		l := t.listen()
		c, taken, network := t.dial(), errorOf(t.tryListen()), l.Addr().Network()
		t.gives("ok", c.Close())
		t.gives("ok", l.Close())
		for op, err := range map[string]error{"read": errorOf(c.Read(nil)), "write": errorOf(c.Write(nil)), "close": c.Close()} {
			assert.Equal(t, &net.OpError{Op: op, Net: network, Source: c.LocalAddr(), Addr: c.RemoteAddr(), Err: net.ErrClosed}, err)
		}
		assert.Equal(t, &net.OpError{Op: "set", Net: network, Addr: c.LocalAddr(), Err: net.ErrClosed}, c.SetDeadline(longAgo))
		for _, err := range []error{taken, errorOf(l.Accept()), l.Close(), errorOf(t.tryDial(t.Context()))} {
			var op *net.OpError
			require.ErrorAs(t, err, &op)
			assert.Equal(t, network+" "+t.address, op.Net+" "+op.Addr.String(), op.Op)
		}
	},

	"an empty read succeeds until Close": func(t transport) {
		a, b := t.pair()
		t.moves(a.Read, nil, 0, "ok")
		t.send(b, "kept")
		t.moves(a.Read, []byte{}, 0, "ok")
		t.receive(a, "kept")
		t.gives("ok", b.Close())
		t.moves(a.Read, nil, 0, "ok")
		t.gives("ok", a.SetDeadline(longAgo))
		t.moves(a.Read, nil, 0, "ok")
		t.gives("ok", a.Close())
		t.moves(a.Read, nil, 0, "read"+isClosed)
	},
	"an empty write sends nothing": func(t transport) {
		a, b := t.pair()
		read := t.startRead(b).asleep()
		t.moves(a.Write, nil, 0, "ok")
		t.send(a, "x")
		assert.Equal(t, 1, read.ends("ok"))
	},
	"an empty write needs no room": func(t transport) {
		a, _ := t.pair()
		write := t.startWrite(a, overflow).asleep()
		t.gives("ok", a.SetDeadline(longAgo))
		write.ends("write" + isExpired)
		t.gives("ok", a.SetDeadline(time.Time{}))
		t.moves(a.Write, nil, 0, "ok")
	},
	"an empty write fails as any other": func(t transport) {
		a, b := t.pair()
		t.gives("ok", a.CloseWrite())
		t.moves(a.Write, nil, 0, brokenPipe)
		t.gives("ok", a.SetDeadline(longAgo))
		t.moves(a.Write, nil, 0, "write"+isExpired)
		t.gives("ok", a.Close())
		t.moves(a.Write, nil, 0, "write"+isClosed)
		t.moves(b.Write, nil, 0, brokenPipe)
	},

	"a past deadline fails calls that need not wait": func(t transport) {
		a, b := t.pair()
		t.send(b, "kept")
		t.gives("ok", a.SetDeadline(longAgo))
		for range 2 {
			t.readFails(a, "read"+isExpired)
			t.writeFails(a, "write"+isExpired)
		}
		t.gives("ok", a.SetDeadline(time.Time{}))
		t.receive(a, "kept")
		t.carries(a, b)
	},
	"a deadline comes before EOF and EPIPE, and Close before that": func(t transport) {
		a, b := t.pair()
		t.gives("ok", b.Close())
		t.gives("ok", a.SetDeadline(longAgo))
		t.readFails(a, "read"+isExpired)
		t.writeFails(a, "write"+isExpired)
		t.gives("ok", a.CloseWrite())
		t.gives("ok", a.Close())
		t.readFails(a, "read"+isClosed)
		t.writeFails(a, "write"+isClosed)
	},
	"each direction has its own deadline": func(t transport) {
		a, b := t.pair()
		read := t.startRead(b).asleep()
		t.gives("ok", a.SetReadDeadline(longAgo))
		t.gives("ok", b.SetWriteDeadline(longAgo))
		t.send(a, "text")
		assert.Equal(t, 4, read.ends("ok"))
		t.readFails(a, "read"+isExpired)
		t.writeFails(b, "write"+isExpired)
	},
	"a deadline centuries away does not overflow": func(t transport) {
		a, b := t.pair()
		for _, year := range []int{2300, 9999, 1 << 30} {
			t.gives("ok", a.SetDeadline(time.Date(year, 1, 1, 0, 0, 0, 0, time.UTC)))
			read := t.startRead(a).asleep()
			t.send(b, "x")
			read.ends("ok")
		}
	},
	"a deadline that has come can be renewed": func(t transport) {
		a, b := t.pair()
		for range 2 {
			due := time.Now().Add(moment)
			t.gives("ok", a.SetReadDeadline(due))
			t.readFails(a, "read"+isExpired)
			assert.False(t, time.Now().Before(due), "it came early")
			t.readFails(a, "read"+isExpired)
			t.gives("ok", a.SetReadDeadline(time.Now().Add(time.Hour)))
			t.carries(a, b)
		}
	},
	"a deadline set during a call": eachBlockedCall(func(t transport, c blockedCall) {
		t.gives("ok", c.setDeadline(longAgo))
		c.ends(c.op + isExpired)
	}),
	"a deadline moved earlier during a call": eachBlockedCall(func(t transport, c blockedCall) {
		t.gives("ok", c.setDeadline(time.Now().Add(time.Hour)))
		due := time.Now().Add(moment)
		t.gives("ok", c.setDeadline(due))
		c.ends(c.op + isExpired)
		assert.False(t, time.Now().Before(due), "it came early")
	}),
	"a deadline moved later during a call": eachBlockedCall(func(t transport, c blockedCall) {
		due := time.Now().Add(2 * moment)
		first, inTime := c.replaceDeadline(due)
		if !inTime {
			due = first
		}
		c.ends(c.op + isExpired)
		assert.False(t, time.Now().Before(due), "it came early")
	}),
	"a deadline cleared during a call": eachBlockedCall(func(t transport, c blockedCall) {
		first, inTime := c.replaceDeadline(time.Time{})
		time.Sleep(time.Until(first) + moment)
		c.satisfy()
		if c.ends("ok", c.op+isExpired); inTime {
			t.gives("ok", c.err)
		}
	}),
	"a deadline ends the calls in line too": func(t transport) {
		a, _ := t.pair()
		read, nextRead := t.startRead(a).asleep(), t.startRead(a).inLine()
		write, nextWrite := t.startWrite(a, overflow).asleep(), t.startWrite(a, overflow).inLine()
		t.gives("ok", a.SetDeadline(time.Now().Add(moment)))
		assert.Zero(t, read.ends("read"+isExpired)+nextRead.ends("read"+isExpired)+nextWrite.ends("write"+isExpired))
		assert.Positive(t, write.ends("write"+isExpired))
	},
	"a write cut short by a deadline can be resumed": func(t transport) {
		a, b := t.pair()
		write := t.startWrite(a, overflow).asleep()
		t.gives("ok", a.SetWriteDeadline(longAgo))
		n := write.ends("write" + isExpired)
		require.True(t, 0 < n && n < len(overflow), n)
		t.gives("ok", a.SetWriteDeadline(time.Time{}))
		rest := t.start(func() (int, error) { defer a.Close(); return a.Write(overflow[n:]) })
		sameBytes(t, overflow, t.drain(b))
		assert.Equal(t, len(overflow)-n, rest.ends("ok"))
	},

	"CloseWrite ends one stream": func(t transport) {
		a, b := t.pair()
		t.send(a, "last")
		for range 2 {
			t.gives("ok", a.CloseWrite())
			t.writeFails(a, brokenPipe)
		}
		t.receive(b, "last")
		t.readFails(b, "EOF")
		t.readFails(b, "EOF")
		t.send(b, "reply")
		t.gives("ok", b.CloseWrite())
		t.receive(a, "reply")
		t.readFails(a, "EOF")
		t.gives("ok", a.Close())
		t.gives("ok", b.Close())
	},
	"CloseWrite wakes only the other end's read": func(t transport) {
		a, b := t.pair()
		own, other := t.startRead(a).asleep(), t.startRead(b).asleep()
		t.gives("ok", a.CloseWrite())
		assert.Zero(t, other.ends("EOF"))
		t.send(b, "x")
		assert.Equal(t, 1, own.ends("ok"))
	},
	"CloseWrite cuts a blocked write short": func(t transport) {
		a, b := t.pair()
		write := t.startWrite(a, overflow).asleep()
		t.gives("ok", a.CloseWrite())
		got := t.drain(b)
		sameBytes(t, overflow[:write.ends(brokenPipe)], got)
	},
	"CloseWrite leaves the other end's write alone": func(t transport) {
		a, b := t.pair()
		write := t.start(func() (int, error) { defer b.Close(); return b.Write(overflow) }).asleep()
		t.gives("ok", a.CloseWrite())
		sameBytes(t, overflow, t.drain(a))
		write.ends("ok")
	},
	"CloseWrite after the other end's Close": func(t transport) {
		a, b := t.pair()
		t.send(b, "last")
		t.gives("ok", b.Close())
		t.gives("ok", a.CloseWrite())
		t.receive(a, "last")
		t.readFails(a, "EOF")
	},

	"every call fails after Close": func(t transport) {
		a, b := t.pair()
		t.send(b, "unread")
		t.gives("ok", a.Close())
		t.readFails(a, "read"+isClosed)
		t.writeFails(a, "write"+isClosed)
		t.gives("close"+isClosed, a.Close())
		t.gives("close"+isClosed, a.CloseWrite())
		for _, set := range []func(time.Time) error{a.SetDeadline, a.SetReadDeadline, a.SetWriteDeadline} {
			t.gives("set"+isClosed, set(time.Time{}))
		}
	},
	"the other end reads on after Close, but cannot write": func(t transport) {
		a, b := t.pair()
		t.send(a, "last")
		t.gives("ok", a.Close())
		t.writeFails(b, brokenPipe)
		t.receive(b, "last")
		t.readFails(b, "EOF")
		t.writeFails(b, brokenPipe)
		t.gives("ok", b.Close())
	},
	"Close ends its own end's blocked calls": func(t transport) {
		a, b := t.pair()
		read, nextRead := t.startRead(a).asleep(), t.startRead(a).inLine()
		write, nextWrite := t.startWrite(a, overflow).asleep(), t.startWrite(a, overflow).inLine()
		t.gives("ok", a.Close())
		assert.Zero(t, read.ends("read"+isClosed)+nextRead.ends("read"+isClosed)+nextWrite.ends("write"+isClosed))
		sameBytes(t, overflow[:write.ends("write"+isClosed)], t.drain(b))
	},
	"Close ends the other end's blocked reads": func(t transport) {
		a, b := t.pair()
		read, next := t.startRead(b).asleep(), t.startRead(b).inLine()
		t.gives("ok", a.Close())
		assert.Zero(t, read.ends("EOF")+next.ends("EOF"))
	},
	"Close ends the other end's blocked writes": func(t transport) {
		a, b := t.pair()
		write, next := t.startWrite(b, overflow).asleep(), t.startWrite(b, overflow).inLine()
		t.gives("ok", a.Close())
		assert.Positive(t, write.ends(brokenPipe))
		assert.Zero(t, next.ends(brokenPipe))
	},
	"Close races with every call at both ends": func(t transport) {
		for round := range 40 {
			a, b := t.pair()
			raceWithClose(t, a, b, round)
		}
	},
	"what a write that races with Close reports is what arrives": func(t transport) {
		for round := range 20 {
			a, b := t.pair()
			write, got := t.startWrite(a, overflow), make([]byte, round*round*1000)
			t.gives("ok", errorOf(io.ReadFull(b, got)))
			t.gives("ok", []func() error{a.Close, a.CloseWrite}[round%2]())
			got = append(got, t.drain(b)...)
			sameBytes(t, overflow[:write.ends("ok", "write"+isClosed, brokenPipe)], got)
		}
	},

	"concurrent writes are not interleaved": func(t transport) {
		const writers, size = 4, 700 << 10 // each must wait for room
		a, b := t.pair()
		var writes []*pending
		for i := range byte(writers) {
			writes = append(writes, t.startWrite(a, bytes.Repeat([]byte{i}, size)))
		}
		var order []byte
		for record := make([]byte, size); len(order) < writers; order = append(order, record[0]) {
			t.gives("ok", errorOf(io.ReadFull(b, record)))
			require.Equal(t, size, bytes.Count(record, record[:1]))
		}
		assert.ElementsMatch(t, []byte{0, 1, 2, 3}, order)
		for _, write := range writes {
			assert.Equal(t, size, write.ends("ok"))
		}
	},
	"concurrent reads get each byte once": func(t transport) {
		a, b := t.pair()
		sent := noise(200 << 10)
		var counts [4][256]int
		var reads []*pending
		for i := range counts {
			reads = append(reads, t.start(func() (int, error) {
				for p := make([]byte, 100+300*i); ; {
					n, err := b.Read(p)
					if err != nil {
						return n, err
					}
					for _, value := range p[:n] {
						counts[i][value]++
					}
				}
			}))
		}
		for p := range slices.Chunk(sent, 1000) {
			t.moves(a.Write, p, len(p), "ok")
		}
		t.gives("ok", a.Close())
		var want, got [256]int
		for _, value := range sent {
			want[value]++
		}
		for i, read := range reads {
			assert.Zero(t, read.ends("EOF"))
			for value, n := range counts[i] {
				got[value] += n
			}
		}
		assert.Equal(t, want, got)
	},

	"dials return before Accept, and are accepted in order": func(t transport) {
		l, texts := t.listen(), []string{"first", "second", "third"}
		for _, text := range texts {
			t.send(t.dial(), text)
		}
		for _, text := range texts {
			t.receive(t.accept(l), text)
		}
	},
	"calls that block before Accept go on after it": func(t transport) {
		l := t.listen()
		a := t.dial()
		read, write := t.startRead(a).asleep(), t.startWrite(a, overflow).asleep()
		b, got := t.accept(l), make([]byte, len(overflow))
		t.gives("ok", errorOf(io.ReadFull(b, got)))
		sameBytes(t, overflow, got)
		t.send(b, "x")
		assert.Equal(t, 1, read.ends("ok"))
		write.ends("ok")
	},
	"a dialer writes and closes before Accept": func(t transport) {
		l, want := t.listen(), noise(100<<10)
		a := t.dial()
		t.moves(a.Write, want, len(want), "ok")
		t.gives("ok", a.Close())
		b := t.accept(l)
		t.writeFails(b, brokenPipe)
		sameBytes(t, want, t.drain(b))
	},
	"each dial ends one Accept": func(t transport) {
		l := t.listen()
		first := t.startAccept(l).asleep()
		second := t.startAccept(l).reach(traceWaiting)
		t.readFails(t.dial(), "EOF")
		t.gives("ok", l.Close())
		assert.Equal(t, 1, first.ends("ok", "accept"+isClosed)+second.ends("ok", "accept"+isClosed))
	},
	"a listener's Close ends its calls": func(t transport) {
		l := t.listen()
		accept := t.startAccept(l).asleep()
		t.gives("ok", l.Close())
		accept.ends("accept" + isClosed)
		c, err := l.Accept()
		t.gives("accept"+isClosed, err)
		assert.True(t, c == nil, "it is a %T", c)
		t.gives("close"+isClosed, l.Close())
	},
	"a listener's Close resets what it never accepted": func(t transport) {
		l := t.listen()
		idle, reading, writing := t.dial(), t.dial(), t.dial()
		read, write := t.startRead(reading).asleep(), t.startWrite(writing, overflow).asleep()
		t.gives("ok", l.Close())
		t.gives("accept"+isClosed, errorOf(l.Accept()))
		read.ends(wasReset)
		write.ends(brokenPipe)
		t.writeFails(idle, brokenPipe)
		t.readFails(idle, wasReset)
		t.gives("ok", idle.CloseWrite())
		t.gives("ok", idle.Close())
	},
	"a listener's Close races with Accept and Dial": func(t transport) {
		for round := range 40 {
			l := t.listen()
			accept := t.startAccept(l)
			closing := t.start(func() (int, error) { yield(round % 8); return 0, l.Close() })
			yield(round / 8)
			c, err := t.tryDial(t.Context())
			closing.ends("ok")
			switch accepted := accept.ends("ok", "accept"+isClosed) == 1; {
			case accepted:
				t.readFails(t.adopt(c, err), "EOF")
			case err == nil:
				t.readFails(t.adopt(c, err), wasReset)
			default:
				t.gives(wasRefused, err)
			}
		}
	},
	"connections outlive their listener, and its successor": func(t transport) {
		a, b := t.pair()
		t.carries(a, b)
		c, d := t.pair()
		t.carries(a, b)
		t.carries(c, d)
	},
	"a name has one listener at a time": func(t transport) {
		l := t.listen()
		t.gives("listen: bind EADDRINUSE", errorOf(t.tryListen()))
		t.carries(t.dial(), t.accept(l))
		t.gives("ok", l.Close())
		next := t.listen()
		t.gives("close"+isClosed, l.Close())
		t.carries(t.dial(), t.accept(next))
	},
	"a dial is refused when nobody listens": func(t transport) {
		t.gives(wasRefused, errorOf(t.tryDial(t.Context())))
		t.gives("ok", t.listen().Close())
		t.gives(wasRefused, errorOf(t.tryDial(t.Context())))
	},
	"a dial with a done context connects nothing": func(t transport) {
		l := t.listen()
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		t.gives("dial: context.Canceled", errorOf(t.tryDial(ctx)))
		ctx, cancel = context.WithDeadline(t.Context(), longAgo)
		defer cancel()
		t.gives("dial: context.DeadlineExceeded, timeout, temporary", errorOf(t.tryDial(ctx)))
		t.carries(t.dial(), t.accept(l))
	},
	"a connection outlives its dial's context": func(t transport) {
		l := t.listen()
		ctx, cancel := context.WithCancel(t.Context())
		a := t.adopt(t.tryDial(ctx))
		cancel()
		t.carries(a, t.accept(l))
	},
}

// blockedCall is a Read or a Write that waits for the other end.
type blockedCall struct {
	*pending
	op          string
	setDeadline func(time.Time) error
	satisfy     func()
}

func eachBlockedCall(scenario func(transport, blockedCall)) func(transport) {
	return func(t transport) {
		a, b := t.pair()
		scenario(t, blockedCall{t.startRead(a).asleep(), "read", a.SetReadDeadline, func() { t.send(b, "x") }})
		scenario(t, blockedCall{t.startWrite(a, overflow).asleep(), "write", a.SetWriteDeadline, func() {
			go io.Copy(io.Discard, b) //nolint:errcheck // it ends with b
		}})
	}
}

// replaceDeadline sets a deadline a moment away, and then another. On a busy machine the first may come in between.
func (c blockedCall) replaceDeadline(second time.Time) (first time.Time, inTime bool) {
	first = time.Now().Add(moment)
	c.t.gives("ok", c.setDeadline(first))
	c.t.gives("ok", c.setDeadline(second))
	return first, time.Now().Before(first)
}

// yield varies who wins a race.
func yield(times int) {
	for range times {
		runtime.Gosched()
	}
}

// raceWithClose has each call repeat at both ends until it fails, and closes a twice at once. Some rounds close b too.
func raceWithClose(t transport, a, b duplex, round int) {
	repeat := func(call func() error) *pending {
		return t.start(func() (int, error) {
			for {
				if err := call(); err != nil {
					return 0, err
				}
				yield(1)
			}
		})
	}
	var reads, writes, sets []*pending
	for _, c := range []duplex{a, b} {
		p := make([]byte, 5000)
		reads = append(reads, repeat(func() error { return errorOf(c.Read(p)) }))
		writes = append(writes, repeat(func() error { return errorOf(c.Write(overflow[:1+round*round*50])) }))
		sets = append(sets, repeat(func() error { return c.SetDeadline(time.Now().Add(time.Hour)) }))
	}
	once := func(after int, call func() error) *pending {
		return t.start(func() (int, error) { yield(after); return 0, call() })
	}
	shuts := []*pending{once(round%7*3, a.CloseWrite), once(round%5*4, b.CloseWrite)}
	first, second := once(round%11, a.Close), once(round%11, a.Close)
	closeOther := func() { t.gives("ok", b.Close()) }
	if round%3 == 0 {
		yield(round % 11)
		closeOther()
		closeOther = func() {}
	}
	first.ends("ok", "close"+isClosed)
	second.ends("ok", "close"+isClosed)
	require.NotEqual(t, first.err == nil, second.err == nil, "exactly one Close succeeds")
	readEnds, writeEnds := []string{"read" + isClosed, "EOF"}, []string{"write" + isClosed, brokenPipe}
	if _, socket := a.(*net.UnixConn); socket { // see TestCloseWithUnreadBytesGivesEOFUnlikeASocket
		readEnds, writeEnds = append(readEnds, wasReset), append(writeEnds, "write: write ECONNRESET")
	}
	for i := range reads {
		reads[i].ends(readEnds...)
		writes[i].ends(writeEnds...)
		shuts[i].ends("ok", "close"+isClosed)
	}
	closeOther()
	for _, set := range sets {
		set.ends("set" + isClosed)
	}
}

// A socket reports a reset here, which a reader could not tell from the writer's death.
func TestCloseWithUnreadBytesGivesEOFUnlikeASocket(t *testing.T) {
	for want, t := range map[string]transport{wasReset: overSocket(t), "EOF": overSegment(t)} {
		a, b := t.pair()
		t.send(a, "unread")
		t.send(b, "last")
		t.gives("ok", b.Close())
		t.receive(a, "last")
		t.readFails(a, want)
	}
}

// A socket reports a reset once, so that a second reader takes the stream for complete.
func TestResetStaysUnlikeASocket(t *testing.T) {
	for want, t := range map[string]transport{"EOF": overSocket(t), wasReset: overSegment(t)} {
		l := t.listen()
		c := t.dial()
		t.gives("ok", l.Close())
		t.readFails(c, wasReset)
		t.readFails(c, want)
	}
}

// A socket's write waits until the other end reads.
func TestCloseWriteEndsABlockedWriteAtOnce(t *testing.T) {
	over := overSegment(t)
	a, b := over.pair()
	write := over.startWrite(a, overflow).asleep()
	over.gives("ok", a.CloseWrite())
	n := write.ends(brokenPipe)
	sameBytes(t, overflow[:n], over.drain(b))
}
