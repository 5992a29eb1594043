package main

import (
	"context"
	"errors"
	"hash/fnv"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/cmd/waitq/internal/job"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/store"
)

// A line of jobs can be longer than a segment has seats. Long before that, each peer makes the others dearer, and
// those that wait would leave no seat for the one that they wait for. So only the front of a line waits in the segment.
//
// The rest leave it, and wait in the kernel for the object's door: a lock on one byte of the file. Its holder comes
// back, and keeps it until it has what it wants or finds the line short. A door gives order and nothing else.

const (
	// crowd is how many peers may have one object open before those that would wait for it use its door.
	crowd = 64
	// reserve is the first slot whose peer uses the door in any case. The rest are for calls that do not wait.
	reserve = layout.MaxPeers * 3 / 4
	// firstDoor is past every byte that the library locks.
	firstDoor = 1 << 62
)

// inCrowd is for a peer that has just joined. It got the lowest free slot, so it has seen that many others.
func (p *peer) inCrowd() bool {
	slot := p.seg.Self().Slot()
	return slot >= reserve || slot >= crowd && store.Of(p.seg).Users(p.name) > crowd
}

// wait gets what the peer wants, within --timeout. The peer must hold nothing.
func (p *peer) wait(w wanted) error {
	if p.timeout.triesOnce() {
		return p.despiteEnding(context.DeadlineExceeded, func() error { return p.once(w) })
	}
	if !p.crowded {
		return p.sleep(w.what, w.block)
	}
	if err := p.once(w); !expired(err) {
		return err
	}
	d := p.doorOf(p.name + "\x00" + p.key)
	defer d.close()
	if !d.try() {
		if err := p.leave(); err != nil {
			return err
		}
		// At its timeout it takes one more look, since the door may only be slow.
		if err := p.sleep(w.what, d.await); err != nil && !expired(err) {
			return err
		}
		if err := p.enter(); err != nil {
			return err
		}
		if !p.crowded {
			d.close()
		}
	}
	return p.sleep(w.what, w.block)
}

// waitAgain is wait for a command that waits many times, with --timeout for each.
func (p *peer) waitAgain(w wanted) error {
	defer p.restartTimeout()
	return p.wait(w)
}

func (p *peer) restartTimeout() { p.began = time.Time{} }

// takeSeat calls open until the segment has room. Of all the jobs that find none, only one at a time keeps trying.
func (p *peer) takeSeat(open func() error) error {
	cause := open()
	if !shortage(cause) {
		return cause
	}
	d := p.doorOf("")
	defer d.close()
	if !d.try() {
		if err := p.sleep("", d.await); err != nil && !expired(err) {
			return err
		}
	}
	return p.outlast(open)
}

// door is a lock in a segment's file. One that cannot be had lets everybody through.
type door struct {
	file *os.File
	lock unix.Flock_t
}

func (p *peer) doorOf(line string) *door {
	hash := fnv.New64a()
	_, _ = hash.Write([]byte(line)) // it never fails
	path, _ := shm.Resolve(p.segment)
	file, _ := os.OpenFile(path, os.O_RDWR|unix.O_NONBLOCK|unix.O_NOCTTY, 0)
	return &door{file, unix.Flock_t{Type: unix.F_WRLCK, Start: firstDoor + int64(hash.Sum64()>>3), Len: 1}}
}

// take returns false only if another has the door.
func (d *door) take(how int) bool {
	lock := d.lock
	return !errors.Is(shm.Control(d.file, func(fd int) error { return unix.FcntlFlock(uintptr(fd), how, &lock) }), unix.EAGAIN)
}

func (d *door) try() bool { return d.take(unix.F_OFD_SETLK) }

func (d *door) await(ctx context.Context) error {
	return job.Await(ctx, func() error { d.take(unix.F_OFD_SETLKW); return nil })
}

// close gives the door up. If a wait for it has been left behind, that does so as soon as it ends.
func (d *door) close() { _ = d.file.Close() }
