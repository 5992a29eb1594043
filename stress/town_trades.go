package main

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"syscall"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/mailbox"
	"github.com/waitq/waitq/pipe"
	"github.com/waitq/waitq/shmnet"
	"github.com/waitq/waitq/topic"
)

// Each step here puts a letter in before it takes one out, so it ends even if no other begins.

const postcardSize = 64

func (t *town) postcard() []byte { return letter(make([]byte, postcardSize), t.index, 1) }

func wholeLetter(body []byte) error {
	_, _, err := readLetter(body)
	return err
}

func (t *town) usePipe(a *actor, s *waitq.Segment, name string) (err error) {
	r, err := pipe.OpenReader(s, name, pipe.WithCapacity(4096))
	if err != nil {
		return err
	}
	defer func() { err = cmp.Or(r.Close(), err) }()
	w, err := pipe.OpenWriter(s, name)
	if err != nil {
		return err
	}
	defer func() { err = cmp.Or(w.Close(), err) }()
	card := t.postcard()
	if _, err := w.WriteContext(a.ctx, card); err != nil {
		return err
	}
	a.dawdle()
	n, err := r.ReadContext(a.ctx, card)
	if err != nil {
		return err
	}
	return wholeLetter(card[:n])
}

func (t *town) useMailbox(a *actor, s *waitq.Segment, name string) (err error) {
	box, err := mailbox.Open(s, name, mailbox.Config{Capacity: usesOfAName, MaxSize: postcardSize})
	if err != nil {
		return err
	}
	defer func() { err = cmp.Or(box.Close(), err) }()
	if err := box.Send(a.ctx, t.postcard()); err != nil {
		return err
	}
	return box.Process(a.ctx, func(msg mailbox.Message) error {
		a.dawdle()
		return wholeLetter(msg.Body)
	})
}

func (t *town) useTopic(a *actor, s *waitq.Segment, name string) (err error) {
	news, err := topic.Open(s, name, topic.Config{Bytes: 4096, History: 1})
	if err != nil {
		return err
	}
	defer func() { err = cmp.Or(news.Close(), err) }()
	sub, err := subscribe(news, a.chance(2))
	if err != nil {
		return err
	}
	if a.chance(2) { // the others are left to the topic's Close
		defer func() { err = cmp.Or(sub.Close(), err) }()
	}
	if err := news.Publish(a.ctx, t.postcard()); err != nil {
		return err
	}
	return sub.Process(a.ctx, func(msg topic.Message) error {
		a.dawdle()
		return wholeLetter(msg.Body)
	})
}

// A shop is a worker's listener, which echoes one request on each connection.
type shop struct {
	mu       sync.Mutex // guards listener
	listener *shmnet.Listener
	serving  sync.WaitGroup
}

func shopName(serial uint64) string { return fmt.Sprint("shop ", serial) }

func (s *shop) close() error {
	err := s.listener.Close()
	s.serving.Wait()
	return err
}

func (t *town) listenAnew() error {
	serial := t.hall.serials.Add(1)
	l, err := shmnet.Listen(t.Segment, shopName(serial))
	if err != nil {
		return err
	}
	t.shop.serving.Go(func() {
		for {
			c, err := l.Accept()
			if errors.Is(err, net.ErrClosed) {
				return
			}
			exitOn(err)
			t.shop.serving.Go(func() { exitOn(echoOnce(c)) })
		}
	})
	t.shop.mu.Lock()
	defer t.shop.mu.Unlock()
	t.hall.listeners[t.index].Store(serial)
	old := t.shop.listener
	if t.shop.listener = l; old == nil {
		return nil
	}
	return old.Close()
}

func echoOnce(c net.Conn) error {
	request, err := io.ReadAll(c)
	if err == nil {
		_, err = c.Write(request)
	}
	return cmp.Or(c.Close(), unlessHungUp(err))
}

// unlessHungUp forgives an error that says that the other end has gone. The net scenario is what judges those.
func unlessHungUp(err error) error {
	if errors.Is(err, syscall.ECONNREFUSED) || errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE) {
		return nil
	}
	return err
}

func (t *town) useNet(a *actor, s *waitq.Segment, _ string) (err error) {
	if a.chance(8) {
		return t.listenAnew()
	}
	c, err := shmnet.Dial(a.ctx, s, shopName(t.hall.listeners[a.IntN(townProcs)].Load()))
	if err != nil {
		return unlessHungUp(err)
	}
	defer func() { err = cmp.Or(c.Close(), err) }()
	request := letter(make([]byte, 16+a.IntN(16<<a.IntN(11))), t.index, 1) // some need a ring
	if _, err = c.Write(request); err == nil {
		err = c.CloseWrite()
	}
	if err != nil || a.chance(8) {
		return unlessHungUp(err)
	}
	reply, err := io.ReadAll(c)
	// A shop closes without a reply only if the request was cut short.
	if !bytes.HasPrefix(request, reply) || err == nil && len(reply) < len(request) {
		return fmt.Errorf("%d bytes were sent, and the %d that came back are not those", len(request), len(reply))
	}
	return unlessHungUp(err)
}
