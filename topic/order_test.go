package topic

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
)

// streamed returns a publisher's message i, which starts with i. Most are short, and a few are up to the largest.
func streamed(from waitq.PeerID, i uint32, most int) []byte {
	r := rand.NewPCG(uint64(from), uint64(i))
	if r.Uint64()%16 != 0 {
		most = min(most, 200)
	}
	body := bytes.Repeat([]byte{byte(r.Uint64())}, 4+int(r.Uint64()%uint64(most-3)))
	binary.LittleEndian.PutUint32(body, i)
	return body
}

// stream publishes n messages, in every way, among fills that fail.
func (p peer) stream(ctx context.Context, n int) (err error) {
	for i := 0; i < n && err == nil; i++ {
		body := streamed(p.seg.Self(), uint32(i), p.stored.Bytes/4)
		switch i % 4 {
		case 0:
			err = p.Compose(ctx, len(body), func(b []byte) error { copy(b, body); return nil })
		case 1:
			if err = p.TryPublish(body); errors.Is(err, ErrFull) {
				err = p.Publish(ctx, body)
			}
		case 2:
			if err = p.Compose(ctx, len(body), func(b []byte) error { clear(b); return errCaller }); !errors.Is(err, errCaller) {
				return fmt.Errorf("a fill that failed gave %s", outcome(err))
			}
			fallthrough
		default:
			err = p.Publish(ctx, body)
		}
	}
	return err
}

// identify returns which of its publisher's stream a message is, and fails unless it is whole.
func (p peer) identify(m Message) (uint32, error) {
	if len(m.Body) >= 4 {
		if i := binary.LittleEndian.Uint32(m.Body); bytes.Equal(m.Body, streamed(m.From, i, p.stored.Bytes/4)) {
			return i, nil
		}
	}
	return 0, fmt.Errorf("message %d of %d bytes is not one of peer %d's", m.Seq, len(m.Body), m.From)
}

// follow reads streams up to a Seq, in both ways. It returns "From/i" for each message, and "-" for each that it missed.
func (a *servant) follow(ctx context.Context, last int) string {
	var seen []string
	note := func(m Message) error {
		i, err := a.identify(m)
		seen = append(append(seen, slices.Repeat([]string{"-"}, int(m.Missed))...), fmt.Sprintf("%d/%d", m.From, i))
		require.EqualValues(a, len(seen), m.Seq)
		return err
	}
	for len(seen) < last {
		if len(seen)%2 == 0 {
			require.NoError(a, a.subs[0].Process(ctx, note))
		} else {
			m, err := a.subs[0].Receive(ctx, nil)
			require.NoError(a, err)
			require.NoError(a, note(m))
		}
	}
	return strings.Join(seen, " ")
}

func TestAllSubscribersSeeOneOrder(t *testing.T) {
	const each, publishers = 1500, 3
	for _, size := range []int{256, room} {
		s := newScene(t, Config{Bytes: size})
		followers := []child{s.start("ordinary"), s.start("ordinary"), s.start("lossy"), s.start("lossy")}
		for _, f := range followers {
			f.Say("follow %d", each*publishers)
		}
		streams := []child{s.start(), s.start(), s.start()}
		for _, p := range streams {
			p.Say("stream %d", each)
		}
		order := strings.Fields(followers[0].Hear())
		require.Len(t, order, each*publishers)
		for _, p := range streams {
			p.Expect("ok")
			at := 0
			for i := range each {
				further := slices.Index(order[at:], fmt.Sprintf("%d/%d", p.id, i))
				require.GreaterOrEqual(t, further, 0, "message %d of peer %d is missing, or out of order", i, p.id)
				at += further
			}
		}
		require.Equal(t, order, strings.Fields(followers[1].Hear()))
		for _, f := range followers[2:] {
			for i, got := range strings.Fields(f.Hear()) {
				if got != "-" {
					require.Equal(t, order[i], got)
				}
			}
		}
	}
}

func TestMessagesAreNumberedFromOneAndSurviveTheirPublishers(t *testing.T) {
	eachKind(t, func(t *testing.T, kind string) {
		s := newScene(t, usual)
		sub := s.subscribe(kind)
		killed, closed := s.start("publish one"), s.start("try two", "close topic", "close segment")
		killed.ask("compose three", "filling").do("return")
		killed.Kill()
		require.NoError(t, s.seg.WaitExit(s.ctx, killed.id))
		s.post("four")
		for _, want := range []Message{
			{Body: []byte("one"), From: killed.id, Seq: 1}, {Body: []byte("two"), From: closed.id, Seq: 2},
			{Body: []byte("three"), From: killed.id, Seq: 3}, {Body: []byte("four"), From: s.seg.Self(), Seq: 4},
		} {
			got, err := sub.Receive(s.ctx, nil)
			require.NoError(t, err)
			assert.Equal(t, want, got)
		}
		s.expect(sub)
	})
}

func TestOneMessageWakesEverySubscriber(t *testing.T) {
	s := newScene(t, usual)
	var sleepers []child
	for kind := range kinds {
		sleepers = append(sleepers, s.start(kind), s.start(kind))
		sleepers[len(sleepers)-2].block(kind, "receive")
		sleepers[len(sleepers)-1].block(kind, "process")
	}
	s.post("hello")
	for _, c := range sleepers {
		c.Expect("1 hello")
	}
}

func TestSubscriberThatJoinsAFloodMissesNothingLater(t *testing.T) {
	for _, history := range []int{0, 3, 1000} {
		s := newScene(t, Config{Bytes: 4096, History: history})
		s.start().Say("stream %d", 1<<30)
		for range 40 {
			before := uint64(s.state().Next)
			sub := s.subscribe("ordinary")
			after := uint64(s.state().Next)
			var last uint64
			for i := range 100 { // which is more than a lap
				m, err := sub.Receive(s.ctx, nil)
				require.NoError(t, errors.Join(err, errOf(s.identify(m))))
				if i == 0 {
					require.LessOrEqual(t, m.Seq, after)
					require.GreaterOrEqual(t, m.Seq+uint64(history), before)
					last = m.Seq - 1
				}
				if last++; m.Seq != last || m.Missed != 0 {
					require.FailNow(t, "a gap", "%s follows %d", describe(m, nil), last-1)
				}
			}
			require.NoError(t, sub.Close())
		}
	}
}

func TestGoroutinesShareASubscriber(t *testing.T) {
	const total = 3000
	eachKind(t, func(t *testing.T, kind string) {
		s := newScene(t, Config{Bytes: 4096})
		sub := s.subscribe(kind)
		ctx, allSeen := context.WithCancel(s.ctx)
		defer allSeen()
		var mu sync.Mutex
		var seen []uint64
		note := func(m Message) error {
			i, err := s.identify(m)
			mu.Lock()
			defer mu.Unlock()
			assert.True(t, m.Seq == uint64(i)+1 && (m.Missed == 0 || kind == "lossy"), "message %d is %s", i, describe(m, nil))
			for seq := m.Seq - m.Missed; seq <= m.Seq; seq++ {
				seen = append(seen, seq)
			}
			if len(seen) >= total {
				allSeen()
			}
			return err
		}
		receive := func() error {
			m, err := sub.Receive(ctx, nil)
			if err != nil {
				return err
			}
			return note(m)
		}
		process := func() error { return sub.Process(ctx, note) }
		var callers sync.WaitGroup
		for _, call := range []func() error{receive, receive, process, process, process} {
			callers.Go(func() {
				err := call()
				for err == nil {
					err = call()
				}
				assert.ErrorIs(t, err, context.Canceled)
				allSeen()
			})
		}
		s.start(fmt.Sprint("stream ", total))
		callers.Wait()
		slices.Sort(seen)
		require.Len(t, seen, total)
		require.Len(t, slices.Compact(seen), total)
	})
}
