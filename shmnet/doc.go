// Package shmnet is a Unix stream socket without the kernel: a [net.Listener] and a [net.Conn] in a segment.
// A program that swaps [Listen] and [Dial] in for net's needs no other change, and gets errors of the same types.
//
// What Write reported as written can be read, whatever becomes of the writer. After it comes [io.EOF] if that
// end called Close or CloseWrite, and [syscall.ECONNRESET] if it died or its segment closed.
//
// An idle connection takes under 6 KiB of the segment. Its buffers grow with its traffic while
// there is room, and go back within 0.2 s of its falling quiet. In a full segment it goes on with 2 KiB each way.
//
// A socket is still the better choice between programs that do not trust each other, since any peer of a segment
// can read and write all of it, and wherever a descriptor is passed or polled. And the collector closes no Conn.
package shmnet
