package apitest

import (
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/keys"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/mailbox"
	"github.com/waitq/waitq/shmnet"
	"github.com/waitq/waitq/shmsync"
	"github.com/waitq/waitq/topic"
)

// The sealed fixture has all these scenes, and the fuzzer takes some, one at a time.

// olderScene is the first fixture's objects.
var olderScene = scene{
	set: func(s *stage) {
		f := fillFixture(s.ctx, s, s.owner)
		s.paused(func(pause func() error) error {
			return f.mailbox.Process(s.ctx, func(mailbox.Message) error { return pause() })
		})
		s.asleep(func() error { return must(shmsync.OpenRWMutex(s.guest, "written")).RLock(s.ctx) })
	},
	leave: func(s *stage, seg *waitq.Segment) {
		require.NoError(s, errors.Join(
			must(shmsync.OpenMutex(seg, "left locked")).Lock(s.ctx),
			must(shmsync.OpenRWMutex(seg, "read")).RLock(s.ctx),
			must(shmsync.OpenSemaphore(seg, "semaphore", 7)).Acquire(s.ctx, 2)))
	},
}

// crowdScene has more ticket holders than a root of the roll lists, and slots beyond the first record of openings.
var crowdScene = scene{set: func(s *stage) {
	require.True(s, must(shmsync.OpenMutex(s.owner, "crowded")).TryLock())
	for range layout.UsersWidth {
		s.join()
	}
	crowd := s.peers[len(s.peers)-layout.UsersWidth:]
	for i, seg := range crowd {
		if i < len(crowd)-layout.RollListings-2 {
			require.NoError(s, seg.Close())
		} else {
			s.asleep(func() error { return must(shmsync.OpenMutex(seg, "crowded")).Lock(s.ctx) })
		}
	}
	must(crowd[len(crowd)-1].Object("blob", "of a high slot", 1, nil))
}}

// blobSizes are those of the objects "blob 0" and on. The even ones are deleted.
var blobSizes = []int{1, 100, 200_000, 300, 5000, 64, 20_000, 3000}

func blobName(i int) string { return fmt.Sprint("blob ", i) }

// heapScene has free runs with and without a hole, memory in a hand, an object in limbo and a commit that is not written out.
var heapScene = scene{
	set: func(s *stage) {
		for i, size := range blobSizes {
			must(s.owner.Object("blob", blobName(i), size, func(mem []byte) { copy(mem, pattern(i, size)) }))
			s.owner.Release(blobName(i))
		}
		must(s.owner.Object("blob", "in limbo", 500, nil))
		s.owner.Release("in limbo")
		variable[fixtureVar](s, s.guest, "temporary variable").Count.Store(8)
		require.NoError(s, queue(s, s.guest, "temporary queue").NewEntry().Add(s.ctx))
		maker := s.join()
		queue(s, maker, "temporary queue")
		s.takeInHand(maker, 10<<10)
	},
	last: func(s *stage) {
		for i := 0; i < len(blobSizes); i += 2 {
			require.NoError(s, s.owner.Delete(blobName(i)))
		}
		deleter, h := s.join(), headerOf(s.guest)
		visits := h.Lives[guestID.Slot()].Visits()
		visits.Store(uint32(layout.HeadVisit))
		require.NoError(s, errors.Join(deleter.Delete("in limbo"), deleter.Close()))
		visits.Store(0)
		s.interrupt(s.guest, &h.Books.Revision, func() { must(s.guest.Lookup("blob", blobName(1))) })
	},
}

var longestKey = strings.Repeat("long/", layout.MaxKey)[:layout.MaxKey]

// keysScene has keys that are held, awaited and marked, spare claims, orphans, and a commit that is not written out.
var keysScene = scene{
	set: func(s *stage) {
		owner, guest := must(shmsync.OpenLockTable(s.owner, "keys")), must(shmsync.OpenLockTable(s.guest, "keys"))
		require.True(s, owner.TryLock("written") && owner.TryLock("") && owner.TryLock(longestKey) &&
			owner.TryRLock("read") && owner.TryRLock("read") && guest.TryRLock("read") && owner.TryRLock("awaited"))
		s.asleep(func() error { return guest.RLock(s.ctx, "written") })
		s.asleep(func() error { return guest.Lock(s.ctx, "awaited") })
	},
	leave: func(s *stage, seg *waitq.Segment) {
		for _, name := range []string{"keys", "left keys"} {
			table := must(shmsync.OpenLockTable(seg, name))
			require.True(s, table.TryLock("died") && table.TryRLock("read"))
		}
	},
	last: func(s *stage) {
		taker := s.join()
		table := must(shmsync.OpenLockTable(taker, "keys"))
		require.True(s, table.TryLock("spare 1") && table.TryLock("spare 2"))
		table.Unlock("spare 1")
		table.Unlock("spare 2")
		shelf := keys.In(shm.As[layout.LockTable](must(taker.Lookup(layout.KindLockTable, "keys"))), "just taken").Shelf
		s.interrupt(taker, &shelf.Revision, func() { require.True(s, table.TryLock("just taken")) })
	},
}

// send writes pieces of the pattern, from a place on.
func (s *stage) send(c net.Conn, from int, pieces ...int) {
	for _, size := range pieces {
		from += must(c.Write(pattern(from, size)))
	}
}

func (s *stage) dial(name string) *shmnet.Conn { return must(shmnet.Dial(s.ctx, s.guest, name)) }

// netScene has a connection in each phase, and a backlog.
var netScene = scene{
	set: func(s *stage) {
		api := must(shmnet.Listen(s.owner, "api"))
		wrapped, accepted := s.dial("api"), must(api.Accept())
		s.send(wrapped, 0, 2000)
		must(io.ReadFull(accepted, make([]byte, 1500)))
		s.send(wrapped, 2000, 1000)
		s.send(accepted, 0, 100)

		grown, accepted := s.dial("api"), must(api.Accept())
		s.send(accepted, 0, 1000, 5000, 20_000)
		s.send(grown, 0, 10)
		require.NoError(s, grown.CloseWrite())

		closed, _ := s.dial("api"), must(api.Accept())
		s.send(closed, 0, 20)
		require.NoError(s, closed.Close())

		idle, _ := s.dial("api"), must(api.Accept())
		s.asleep(func() error { return errorOf(idle.Read(make([]byte, 1))) })

		s.send(s.dial("api"), 0, 30)
		s.send(s.dial("api"), 0, 3000)

		gone := must(shmnet.Listen(s.owner, "gone"))
		s.dial("gone")
		require.NoError(s, gone.Close())
		s.asleep(func() error { return errorOf(must(shmnet.Listen(s.owner, "idle")).Accept()) })
	},
	leave: func(s *stage, seg *waitq.Segment) { s.send(must(shmnet.Dial(s.ctx, seg, "api")), 0, 40) },
}

// bulkScene has a connection with the largest rings.
var bulkScene = scene{set: func(s *stage) {
	listener := must(shmnet.Listen(s.owner, "bulk"))
	dialled, accepted := s.dial("bulk"), must(listener.Accept())
	written := spawn(func() error { return errorOf(dialled.Write(pattern(0, 700_000))) })
	time.Sleep(100 * time.Millisecond) // a writer earns the largest by waiting
	must(io.ReadFull(accepted, make([]byte, 250_000)))
	require.NoError(s, <-written)
}}

var smallTopic = topic.Config{Bytes: 4096, History: 20}

func bodyOf(seq uint64) []byte { return pattern(int(seq), int(seq*37%200)) }

func (s *stage) publish(to *topic.Topic, first, last uint64) {
	for seq := first; seq <= last; seq++ {
		require.NoError(s, to.TryPublish(bodyOf(seq)))
	}
}

// newsScene has a topic that is full for a lagging subscriber, with every kind of waiter.
var newsScene = scene{set: func(s *stage) {
	owner, guest := must(topic.Open(s.owner, "news", smallTopic)), must(topic.Open(s.guest, "news", smallTopic))
	must(guest.Subscribe(topic.Lossy()))
	s.publish(owner, 1, 100)
	lagging := must(guest.Subscribe())
	must(lagging.TryReceive(nil))
	s.publish(owner, 101, 110)
	for _, option := range []topic.Option{{}, topic.Lossy()} {
		prompt := must(owner.Subscribe(option))
		for range smallTopic.History {
			must(prompt.TryReceive(nil))
		}
		s.asleep(func() error { return errorOf(prompt.Receive(s.ctx, nil)) })
	}
	s.asleep(func() error { return owner.Publish(s.ctx, make([]byte, 1024)) })
	s.asleep(func() error { return guest.WaitSubscribers(s.ctx, 100) })
}}

const halfFilled = "a fill in progress"

// holdFrames leaves a fill and a pin.
func holdFrames(s *stage, seg *waitq.Segment) {
	frames := must(topic.Open(seg, "frames", smallTopic))
	s.paused(func(pause func() error) error {
		return frames.Compose(s.ctx, 200, func(body []byte) error { copy(body, halfFilled); return pause() })
	})
	s.paused(func(pause func() error) error {
		return must(frames.Subscribe(topic.Lossy())).Process(s.ctx, func(topic.Message) error { return pause() })
	})
}

// framesScene has a topic whose later laps have gone round a fill and a pin, and the records of a dead peer.
var framesScene = scene{
	set: func(s *stage) {
		frames := must(topic.Open(s.owner, "frames", smallTopic))
		s.publish(frames, 1, 22)
		holdFrames(s, s.guest)
		s.publish(frames, 23, 150)
	},
	leave: func(s *stage, seg *waitq.Segment) {
		holdFrames(s, seg)
		must(must(topic.Open(seg, "frames", smallTopic)).Subscribe())
	},
}
