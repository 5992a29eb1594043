package main

import (
	"errors"

	"github.com/waitq/waitq/topic"
)

const (
	// scrapLane alone publishes scraps: bodies that are too short to be letters, and so cannot name a lane.
	scrapLane      = 0
	shortestLetter = 16
	// spoiltLane is on the letters whose fill fails.
	spoiltLane = topicLanes
)

// author publishes a lane's letters, with serials that count up from 1. It repeats a serial after
// an error, so that a subscriber would notice a message that was published all the same.
type author struct {
	press
	lane  int
	begun bool // it has published. Its first may repeat the last of one that was killed, so is no scrap.
	buf   []byte
}

func (p press) newAuthor(lane int) *author {
	p.authors.Add(1)
	return &author{press: p, lane: lane, buf: make([]byte, p.largest)}
}

func (w *author) step(a *actor) error {
	if a.chance(16) {
		if err := w.spoil(a); err != nil {
			return err
		}
	}
	serial, size := w.acked[w.lane].Load()+1, w.size(a)
	write := func(body []byte) []byte {
		if size < shortestLetter {
			return scrap(body)
		}
		return letter(body, w.lane, serial)
	}
	var err error
	switch a.IntN(3) {
	case 0:
		err = w.topic.Publish(a.ctx, write(w.buf[:size]))
	case 1:
		if err = w.topic.TryPublish(write(w.buf[:size])); errors.Is(err, topic.ErrFull) {
			w.reach(waitedForRoom)
			err = w.topic.Publish(a.ctx, w.buf[:size])
		}
	default:
		err = w.topic.Compose(a.ctx, size, func(body []byte) error {
			write(body)
			w.delay(a)
			return nil
		})
	}
	if err == nil {
		w.acked[w.lane].Store(serial)
		w.volume.Add(uint64(size) + 16)
		w.begun = true
	}
	return err
}

// size makes each order of magnitude about as likely as another, and favours the limits.
func (w *author) size(a *actor) int {
	switch {
	case w.lane == scrapLane && w.begun && a.chance(2):
		return a.IntN(shortestLetter) * a.IntN(2)
	case a.chance(16):
		return w.largest
	}
	return shortestLetter + a.IntN((w.largest-shortestLetter)>>a.IntN(8)+1)
}

// delay follows the writing of a body, so that anybody else's write to it shows.
func (w *author) delay(a *actor) {
	if a.dawdle(); a.chance(128) && w.awaitLap(a, briefHold) {
		w.reach(lappedFill)
	}
}

var errSpoilt = errors.New("the fill fails")

// spoil composes a letter that nobody may see.
func (w *author) spoil(a *actor) (err error) {
	defer func() {
		if cause := recover(); cause != nil && cause != any(errSpoilt) {
			panic(cause)
		}
	}()
	err = w.topic.Compose(a.ctx, max(w.size(a), shortestLetter), func(body []byte) error {
		letter(body, spoiltLane, 0)
		w.reach(failedFill)
		if w.delay(a); a.chance(4) {
			panic(errSpoilt)
		}
		return errSpoilt
	})
	switch {
	case err == nil:
		return errors.New("a fill failed, and Compose returned nil")
	case errors.Is(err, errSpoilt):
		return nil
	}
	return err
}

// scrap fills buf with bytes that depend on its length.
func scrap(buf []byte) []byte {
	for i := range buf {
		buf[i] = byte(len(buf)<<4 | i)
	}
	return buf
}
