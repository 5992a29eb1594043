package topic

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/testproc"
)

// model makes random calls one at a time, and compares each result with what the documentation allows.
// Its own topic is a list that never forgets.
type model struct {
	t      *testing.T
	random *rand.Rand
	path   string
	cfg    Config
	holds  int // how many fills and handlers may be running
	peers  []peer

	messages []Message // by Seq, less one
	before   []int     // the cost of all messages below each, and of all
	readers  []*reader
	running  []*running
	everHeld bool
	reached  map[string]int
}

type reader struct {
	*Subscriber
	peer  int
	lossy bool
	next  uint64
}

// running is a fill, or a handler if it has a reader.
type running struct {
	peer       int
	reader     *reader
	want, have Message
	end        func(error) error
}

func (m *model) must(ok bool, format string, args ...any) {
	if !ok {
		m.t.Helper()
		require.FailNow(m.t, fmt.Sprintf(format, args...), "after %d messages, with %d calls running", len(m.messages), len(m.running))
	}
}

func (m *model) end() uint64 { return uint64(len(m.messages) + 1) }

// since returns the cost of the messages from seq on.
func (m *model) since(seq uint64) int { return m.before[len(m.messages)] - m.before[seq-1] }

// oldestUnread returns the first message that an ordinary subscriber has not done with.
func (m *model) oldestUnread() uint64 {
	seq := m.end()
	for _, r := range m.readers {
		if !r.lossy {
			seq = min(seq, r.next)
		}
	}
	for _, call := range m.running {
		if call.reader != nil && !call.reader.lossy && slices.Contains(m.readers, call.reader) {
			seq = min(seq, call.want.Seq)
		}
	}
	return seq
}

// onlyLossyHandlersRun says whether publishers have nothing to wait for but unread messages.
func (m *model) onlyLossyHandlersRun() bool {
	return !slices.ContainsFunc(m.running, func(call *running) bool { return call.reader == nil || !call.reader.lossy })
}

func (m *model) body(most int) []byte {
	body := make([]byte, []int{m.random.IntN(most + 1), m.random.IntN(most/8 + 1), most}[m.random.IntN(7)/3])
	for i := range min(len(body), 8) {
		body[i] = byte(m.random.Uint32())
	}
	for n := 8; n < len(body); n *= 2 {
		copy(body[n:], body[:n])
	}
	return body
}

func (m *model) record(p int, body []byte) {
	m.messages = append(m.messages, Message{Body: body, From: m.peers[p].seg.Self(), Seq: m.end()})
	m.before = append(m.before, m.before[len(m.before)-1]+cost(len(body)))
}

// admitted judges whether a call was right to get room, or not to.
func (m *model) admitted(size int, err error) bool {
	oldest := m.oldestUnread()
	unread := m.since(oldest)
	if err == nil {
		m.must(m.everHeld || unread+cost(size) <= 4*cost(m.cfg.Bytes/4), "%d bytes went in behind %d", size, unread)
		return true
	}
	m.must(errors.Is(err, ErrFull) || errors.Is(err, context.Canceled), "%v", err)
	m.must(unread > 0 || !m.onlyLossyHandlersRun(), "%d bytes were refused, and nobody is behind", size)
	m.must(m.everHeld || unread+cost(size) > m.cfg.Bytes || int(m.end()-oldest) >= m.cfg.Bytes/80+1024, "%d bytes were refused behind %d", size, unread)
	m.reached["full"]++
	return false
}

func (m *model) publish(most int) {
	p, body := m.random.IntN(len(m.peers)), m.body(most)
	var err error
	if m.random.IntN(8) == 0 {
		err = m.peers[p].Publish(noSleep(), body)
	} else {
		err = m.peers[p].TryPublish(body)
	}
	if m.admitted(len(body), err) {
		m.record(p, body)
	}
}

func (m *model) compose(most int) {
	call := &running{peer: m.random.IntN(len(m.peers)), want: Message{Body: m.body(most)}}
	var err error
	call.end, err = suspend(func(pause func() error) error {
		return m.peers[call.peer].Compose(noSleep(), len(call.want.Body), func(body []byte) error {
			call.have.Body = body[:copy(body, call.want.Body)]
			return pause()
		})
	})
	if m.admitted(len(call.want.Body), err) {
		m.begin(call)
	}
}

func (m *model) begin(call *running) {
	if m.running = append(m.running, call); len(m.running) > m.holds {
		m.finish(len(m.running) - 1)
	} else {
		m.everHeld = true
	}
}

func (m *model) finish(i int) {
	call, result := m.running[i], []error{nil, nil, errCaller}[m.random.IntN(3)]
	m.must(bytes.Equal(call.want.Body, call.have.Body), "the body of a running call has changed")
	m.must(errors.Is(call.end(result), result), "a call did not return its function's result")
	if m.running = slices.Delete(m.running, i, i+1); call.reader == nil && result == nil {
		m.record(call.peer, call.want.Body)
	}
}

// delivered judges what a subscriber got.
func (m *model) delivered(r *reader, got Message, err error) bool {
	if err != nil {
		m.must(errors.Is(err, ErrEmpty) || errors.Is(err, context.Canceled), "%v", err)
		m.must(r.next == m.end() || r.lossy && m.everHeld, "nothing came in place of message %d", r.next)
		return false
	}
	m.must(got.Seq == r.next+got.Missed && got.Seq < m.end(), "%s came in place of message %d", describe(got, nil), r.next)
	want := m.messages[got.Seq-1]
	m.must(got.From == want.From && bytes.Equal(got.Body, want.Body), "message %d is not as it was published", got.Seq)
	if r.next = got.Seq + 1; got.Missed > 0 {
		m.must(r.lossy, "an ordinary subscriber missed %d", got.Missed)
		m.must(m.everHeld || !m.recent(got.Seq-1), "message %d was skipped, with only %d bytes from there on", got.Seq-1, m.since(got.Seq-1))
		m.reached["missed"]++
	}
	return true
}

// recent says whether a message is too new to have given way, if nothing has been held.
func (m *model) recent(seq uint64) bool {
	return m.since(seq) <= m.cfg.Bytes/4*3 && m.end()-seq < 900
}

func (m *model) receive(r *reader) bool {
	got, err := r.TryReceive(nil)
	return m.delivered(r, got, err)
}

func (m *model) process(r *reader) {
	call := &running{peer: r.peer, reader: r}
	var err error
	call.end, err = suspend(func(pause func() error) error {
		return r.Process(noSleep(), func(got Message) error { call.have = got; return pause() })
	})
	if m.delivered(r, call.have, err) {
		if call.want = m.messages[call.have.Seq-1]; len(call.have.Body) > 0 && !within(m.peers[r.peer].mem, call.have.Body) {
			m.must(r.lossy && m.everHeld, "a handler got a copy")
			m.reached["copied"]++
		}
		m.begin(call)
	}
}

func (m *model) subscribers() []shape.SubscriberState {
	state, err := shape.DecodeTopic(m.peers[0].mem)
	require.NoError(m.t, err)
	return state.Subscribers
}

func (m *model) subscribe() {
	r := &reader{peer: m.random.IntN(len(m.peers)), lossy: m.random.IntN(3) > 0}
	others := m.subscribers()
	var err error
	r.Subscriber, err = m.peers[r.peer].Subscribe(map[bool]Option{true: Lossy()}[r.lossy])
	require.NoError(m.t, err)
	all := m.subscribers()
	earlier := all[slices.IndexFunc(all, func(s shape.SubscriberState) bool { return !slices.Contains(others, s) })].Behind
	most := min(uint64(m.cfg.History), m.end()-1)
	m.must(earlier == most || earlier < most && (m.everHeld || !m.recent(m.end()-earlier-1)), "it starts %d back, not %d", earlier, most)
	r.next = m.end() - earlier
	m.readers = append(m.readers, r)
}

// replace closes a peer's segment, which to the others is as if it had died.
func (m *model) replace(p int) {
	require.NoError(m.t, m.peers[p].seg.Close())
	m.readers = slices.DeleteFunc(m.readers, func(r *reader) bool { return r.peer == p })
	m.running = slices.DeleteFunc(m.running, func(call *running) bool {
		if call.peer == p {
			err := call.end(nil)
			m.must(call.reader != nil || errors.Is(err, waitq.ErrClosed), "a fill outlived its segment: %v", err)
		}
		return call.peer == p
	})
	m.peers[p] = join(m.t, m.path, m.cfg, waitq.WithSpin(0))
}

// step makes one call. No new message has more than most bytes.
func (m *model) step(most int) {
	switch n := m.random.IntN(1000); {
	case n < 400:
		m.publish(most)
	case n < 500:
		m.compose(most)
	case n < 530 && len(m.running) > 0:
		m.finish(m.random.IntN(len(m.running)))
	case n == 530:
		m.replace(m.random.IntN(len(m.peers)))
	case n < 545 && len(m.readers) < 4:
		m.subscribe()
	case len(m.readers) > 0:
		switch i := m.random.IntN(len(m.readers)); {
		case n < 555:
			require.NoError(m.t, m.readers[i].Close())
			m.readers = slices.Delete(m.readers, i, i+1)
		case n < 600:
			for m.receive(m.readers[i]) {
			}
		case n < 700:
			m.process(m.readers[i])
		default:
			m.receive(m.readers[i])
		}
	}
}

func TestRandomCallsAgreeWithAModel(t *testing.T) {
	reached := map[string]int{}
	for seed := range uint64(24) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			m := &model{t: t, random: rand.New(rand.NewPCG(seed, 0)), path: testproc.SegmentPath(t), before: []int{0}, reached: reached}
			m.cfg = Config{Bytes: 1 + m.random.IntN(16<<m.random.IntN(13)), History: []int{0, 1, 5, 5000}[seed%4]}
			m.holds = []int{0, 2, 12}[seed%3]
			for range 2 {
				m.peers = append(m.peers, join(t, m.path, m.cfg, waitq.WithSpin(0)))
			}
			// The sums of room wrap soon.
			total := -shape.Words(m.random.IntN(m.cfg.Bytes))
			m.peers[0].stored.Total.Store(total)
			m.peers[0].stored.Credit.Store(total)
			for range 8 {
				most := m.cfg.Bytes / 4 >> []int{0, 0, 3, 9}[m.random.IntN(4)]
				for range 500 {
					m.step(most)
				}
				require.NoError(t, shape.CheckTopic(m.peers[0].mem))
			}
			for len(m.running) > 0 {
				m.finish(0)
			}
			for _, r := range m.readers {
				for m.receive(r) {
				}
			}
			require.NoError(t, m.peers[0].TryPublish(make([]byte, m.cfg.Bytes/4)))
		})
	}
	for _, rare := range []string{"full", "missed", "copied"} {
		require.Positive(t, reached[rare], rare)
	}
}
