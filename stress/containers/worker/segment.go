package main

import (
	"errors"
	"fmt"
	"io/fs"
	"strconv"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/backstop"
	"github.com/waitq/waitq/mailbox"
	"github.com/waitq/waitq/shmnet"
	"github.com/waitq/waitq/shmsync"
	"github.com/waitq/waitq/timer"
	"github.com/waitq/waitq/topic"
)

// peer is the open segment, and one object of each kind.
type peer struct {
	seg        *waitq.Segment
	mutex      *shmsync.Mutex
	start      *shmsync.Barrier
	count      *int
	timer      *timer.Timer
	mailbox    *mailbox.Mailbox
	topic      *topic.Topic
	subscriber *topic.Subscriber
	listener   *shmnet.Listener
	conn       *shmnet.Conn
}

func (p *peer) segmentCommands() commands {
	return commands{
		"open":  p.open,
		"close": func([]string) (string, error) { return "", p.seg.Close() },
		"check": func([]string) (string, error) { return "", p.seg.Check() },
		"alive": func(args []string) (string, error) {
			return strconv.FormatBool(p.seg.Alive(waitq.PeerID(number(args[0])))), nil
		},
		"unpatrolled": func([]string) (string, error) {
			backstop.Use(backstop.All &^ backstop.Patrol)
			return "", nil
		},
		"create": func(args []string) (string, error) { return "", p.create(args[0], number(args[1])) },
		"delete": func(args []string) (string, error) { return "", p.seg.Delete(args[0]) },
		"touch":  p.touch,
		"fill":   p.fill,
		"empty":  p.empty,
	}
}

// open takes a name, a mode and perhaps a size limit, and answers with the peer's ID.
func (p *peer) open(args []string) (_ string, err error) {
	opts := []waitq.Option{waitq.WithMode(fs.FileMode(number(args[1])))}
	if len(args) > 2 {
		opts = append(opts, waitq.WithMaxSize(int64(number(args[2]))))
	}
	if p.seg, err = waitq.Open(args[0], opts...); err != nil {
		return "", err
	}
	var errs [6]error
	p.mutex, errs[0] = shmsync.OpenMutex(p.seg, "mutex")
	p.start, errs[1] = shmsync.OpenBarrier(p.seg, "start", 2)
	p.count, errs[2] = waitq.Var[int](p.seg, "count")
	p.timer, errs[3] = timer.Open(p.seg, "timer")
	p.mailbox, errs[4] = mailbox.Open(p.seg, "mailbox", mailbox.Config{Capacity: 4, MaxSize: 64})
	p.topic, errs[5] = topic.Open(p.seg, "topic", topic.Config{Bytes: 4096})
	return fmt.Sprint(p.seg.Self()), errors.Join(errs[:]...)
}

const ballast = "ballast" // the kind of an object that only takes room

// create makes an object without touching its pages, and leaves it free to be deleted.
func (p *peer) create(name string, size int) error {
	_, err := p.seg.Object(ballast, name, size, nil)
	if err == nil {
		p.seg.Release(name)
	}
	return err
}

// touch writes all of every ballast object, which is a SIGBUS if one has a page that was never reserved.
func (p *peer) touch([]string) (string, error) {
	return "", p.eachBallast(func(name string) error {
		mem, err := p.seg.Lookup(ballast, name)
		if err == nil {
			clear(mem)
			p.seg.Release(name)
		}
		return err
	})
}

// fill creates objects of one size until that fails.
func (p *peer) fill(args []string) (string, error) {
	for i := len(p.seg.Objects()); ; i++ {
		if err := p.create(ballast+strconv.Itoa(i), number(args[0])); err != nil {
			return "", err
		}
	}
}

func (p *peer) empty([]string) (string, error) { return "", p.eachBallast(p.seg.Delete) }

func (p *peer) eachBallast(visit func(name string) error) (err error) {
	for _, o := range p.seg.Objects() {
		if o.Kind == ballast {
			err = errors.Join(err, visit(o.Name))
		}
	}
	return err
}
