package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/waitq/waitq/mailbox"
	"github.com/waitq/waitq/shmnet"
	"github.com/waitq/waitq/topic"
)

func (p *peer) messageCommands() commands {
	ctx := context.Background()
	return commands{
		"send": func(args []string) (string, error) { return "", p.mailbox.Send(ctx, []byte(args[0])) },
		"receive": func(args []string) (string, error) {
			ctx, cancel := within(args)
			defer cancel()
			m, err := p.mailbox.Receive(ctx, nil)
			return fmt.Sprintf("%s, attempt %d", m.Body, m.Attempt), err
		},
		"borrow": p.borrow,

		"subscribe": func([]string) (_ string, err error) {
			p.subscriber, err = p.topic.Subscribe()
			return "", err
		},
		"publish": func(args []string) (string, error) { return "", p.topic.Publish(ctx, []byte(args[0])) },
		"flood":   p.flood,
		"follow": func([]string) (string, error) {
			m, err := p.subscriber.Receive(ctx, nil)
			return string(m.Body), err
		},

		"listen": func([]string) (_ string, err error) {
			p.listener, err = shmnet.Listen(p.seg, "listener")
			return "", err
		},
		"accept": func([]string) (string, error) {
			conn, err := p.listener.Accept()
			p.conn, _ = conn.(*shmnet.Conn)
			return "", err
		},
		"dial": func([]string) (_ string, err error) {
			p.conn, err = shmnet.Dial(ctx, p.seg, "listener")
			return "", err
		},
		"write": func(args []string) (string, error) {
			_, err := p.conn.Write([]byte(args[0]))
			return "", err
		},
		"read": func([]string) (string, error) {
			buf := make([]byte, 64)
			n, err := p.conn.Read(buf)
			return string(buf[:n]), err
		},
	}
}

// borrow answers from inside a handler that never returns.
func (p *peer) borrow([]string) (string, error) {
	body, failed := make(chan string), make(chan error)
	go func() {
		failed <- p.mailbox.Process(context.Background(), func(m mailbox.Message) error {
			body <- string(m.Body)
			select {}
		})
	}()
	select {
	case text := <-body:
		return text, nil
	case err := <-failed:
		return "", err
	}
}

// flood publishes one message until a subscriber is too far behind, and answers with how often.
func (p *peer) flood(args []string) (string, error) {
	for n := 0; ; n++ {
		if err := p.topic.TryPublish([]byte(args[0])); errors.Is(err, topic.ErrFull) {
			return strconv.Itoa(n), nil
		} else if err != nil {
			return "", err
		}
	}
}
