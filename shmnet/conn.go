package shmnet

import (
	"cmp"
	"errors"
	"io"
	"net"
	"sync"
	"syscall"
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/life"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/store"
)

// waitsOfAnEnd is one Read and one Write. Any others wait for those, in their own process.
const waitsOfAnEnd = 2

// Conn is one end of a connection, and a [net.Conn]. It is safe for concurrent use.
// Its errors, [io.EOF] apart, are [*net.OpError]s, as those of a [net.UnixConn] are.
type Conn struct {
	in            reader
	out           writer
	local, remote net.Addr

	// ending is held by Close and CloseWrite. With it, and the mutexes of the two halves, Close has the memory to itself.
	ending sync.Mutex
}

// newConn takes over an opening, and the entries that have been kept for it.
func newConn(listener shape.Object, o *store.Opening, side shape.Side) (*Conn, error) {
	s, shared, c := listener.Segment, shm.As[shape.Connection](o.Mem), &Conn{}
	if err := cmp.Or(c.in.open(s, o, side.Other(), side), c.out.open(s, o, side, side)); err != nil {
		return nil, err // the peer has ended
	}
	c.local, c.remote = addrOf(s, shared.Peers[shape.Dialer]), listenerAddr(listener.Name)
	if side == shape.Acceptor {
		c.local, c.remote = c.remote, c.local
	}
	return c, nil
}

// Read waits until there are bytes, and takes up to len(p) of them. After the last it gives [io.EOF] if the other end called
// Close or CloseWrite. It gives [syscall.ECONNRESET] if that end's peer has gone without, or its listener never accepted it.
func (c *Conn) Read(p []byte) (int, error) {
	n, err := c.in.read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = c.opError("read", err)
	}
	return n, err
}

// Write copies p into the connection, and waits for room as often as it must. No other Write comes between its bytes.
// What it reports as written can be read, even beside an error. If the other end has closed or gone, it gives [syscall.EPIPE].
func (c *Conn) Write(p []byte) (int, error) {
	n, err := c.out.write(p)
	if err != nil {
		err = c.opError("write", err)
	}
	return n, err
}

// CloseWrite ends the stream that this end writes, and any Write in progress. The other stream goes on.
func (c *Conn) CloseWrite() error {
	c.ending.Lock()
	defer c.ending.Unlock()
	if c.out.term.State() == life.Closed {
		return c.opError("close", net.ErrClosed)
	}
	end(c.out.Flow, shape.Shut)
	killpoint.At("conn/shut")
	shape.WakeBoth(c.out.writers, c.out.readers)
	if err := c.out.segment.Err(); err != nil {
		return c.opError("close", err)
	}
	return nil
}

// Close ends this end's calls with [net.ErrClosed], which a second Close gives too. The other end can
// still read what was written. The connection's memory is freed when both ends have closed or gone.
func (c *Conn) Close() error {
	if c == nil { // from a failed Dial, in a net.Conn that is not nil
		return syscall.EINVAL
	}
	c.ending.Lock()
	defer c.ending.Unlock()
	if c.out.term.State() == life.Closed {
		return c.opError("close", net.ErrClosed)
	}
	c.out.term.End()
	c.in.term.End()
	end(c.in.Flow, shape.Deaf) // first, so that whoever has read io.EOF cannot write
	killpoint.At("conn/deaf")
	end(c.out.Flow, shape.Shut)
	killpoint.At("conn/closed")
	shape.WakeBoth(c.in.writers, c.out.readers)
	c.in.close()
	c.out.drain()
	c.out.store.Release(c.out.object)
	_ = c.out.store.Expect(-waitsOfAnEnd) // only a rise can fail
	return nil
}

// reset is Close for a connection that its listener never accepted.
func reset(listener shape.Object, o *store.Opening) {
	defer store.Of(listener.Segment).Release(o)
	flows := &shm.As[shape.Connection](o.Mem).Flows
	in, out := &flows[shape.Dialer], &flows[shape.Acceptor]
	end(in, shape.Deaf)
	killpoint.At("conn/resetting")
	end(out, shape.Reset)
	killpoint.At("conn/reset")
	writers, err := listener.Bind(&in.Writers)
	if readers, other := listener.Bind(&out.Readers); cmp.Or(err, other) == nil {
		shape.WakeBoth(writers, readers)
	}
}

// Peer returns the peer at the other end, whether or not that is still alive.
func (c *Conn) Peer() waitq.PeerID { return c.in.peer }

// LocalAddr returns the listener's name at an accepted end. At the other it names the dialer's peer and the segment.
func (c *Conn) LocalAddr() net.Addr { return c.local }

// RemoteAddr returns the other end's [Conn.LocalAddr].
func (c *Conn) RemoteAddr() net.Addr { return c.remote }

// SetDeadline sets both deadlines.
func (c *Conn) SetDeadline(t time.Time) error {
	return cmp.Or(c.SetReadDeadline(t), c.SetWriteDeadline(t))
}

// SetReadDeadline makes reads fail with [os.ErrDeadlineExceeded] from t on, those in progress too,
// and even if there are bytes. It may be moved at any time, and the zero t is no deadline.
func (c *Conn) SetReadDeadline(t time.Time) error { return c.setDeadline(&c.in.half, t) }

// SetWriteDeadline is [Conn.SetReadDeadline] for writes. One that is cut short returns how much went in.
func (c *Conn) SetWriteDeadline(t time.Time) error { return c.setDeadline(&c.out.half, t) }

func (c *Conn) setDeadline(h *half, t time.Time) error {
	err := h.segment.Err()
	if !h.term.SetDeadline(t) {
		err = net.ErrClosed
	}
	if err != nil {
		return &net.OpError{Op: "set", Net: network, Addr: c.local, Err: explain(h.segment, err)}
	}
	return nil
}

func (c *Conn) opError(op string, cause error) error {
	return &net.OpError{Op: op, Net: network, Source: c.local, Addr: c.remote, Err: explain(c.in.segment, cause)}
}
