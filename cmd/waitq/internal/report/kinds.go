package report

import (
	"fmt"
	"slices"
	"unsafe"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/directory"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/shm"
)

// kindExits is the kind of the nameless queue on which Segment.WaitExit waits.
const kindExits = "exits"

// decoded is what an object's own memory says. Its holders have only their IDs so far.
type decoded struct {
	queues  []queue
	holders []Holder
	state   func(holders []Holder) fmt.Stringer // called once it is known who is dead
	stream  *stream                             // of a connection
	topic   *shape.TopicState
}

// queue is a head in an object, and what it is for.
type queue struct {
	at           layout.Offset // from the object's start
	wakeUp, lock Want          // what its waiters want, and those who wait for its lock
	public       bool          // to hold its lock is to hold the object
	side         shape.Side    // the end of a connection that waits there
	// blocks, if not nil, says whether a waiter with a key cannot go on until a holder lets go.
	blocks func(h Holder, key uint64) bool
}

func waitingFor(want Want, at layout.Offset) queue { return queue{at: at, wakeUp: want, lock: want} }

func (d *decoded) hold(id layout.PeerID, role Role, count int64) {
	if id != 0 {
		d.holders = append(d.holders, Holder{Who: Who{ID: id}, Role: role, Count: count})
	}
}

func (d *decoded) holdAll(holdings []shape.Holding, role Role) {
	for _, h := range holdings {
		d.hold(layout.PeerID(h.Peer), role, h.Count)
	}
}

// holdEach counts how often each peer occurs in ids.
func (d *decoded) holdEach(ids []waitq.PeerID, role Role) {
	slices.Sort(ids)
	for i, id := range ids {
		if i > 0 && id == ids[i-1] && id != 0 {
			d.holders[len(d.holders)-1].Count++
		} else {
			d.hold(layout.PeerID(id), role, 1)
		}
	}
}

func (d *decoded) fix(state fmt.Stringer) { d.state = func([]Holder) fmt.Stringer { return state } }

// decode knows the library's own kinds. Anything else is opaque, and is not mapped.
func decode(m *shm.Mapping, o directory.Info) (d decoded, err error) {
	d.fix(opaqueState{size: o.Size})
	var read func(mem []byte) error
	switch shape.Kind(o.Kind) {
	case layout.KindQueue:
		read = as(d.lock)
	case shape.KindMutex:
		read = func(mem []byte) error { return as(func(*shape.Mutex) { d.lock(shm.As[layout.Head](mem)) })(mem) }
	case shape.KindRWMutex:
		read = as(d.rwMutex)
	case layout.KindLockTable:
		read = as(d.lockTable)
	case layout.KindKeyLine:
		if !hidden(o) { // a user's own kind
			return d, nil
		}
		read = as(d.lock)
	case shape.KindSemaphore:
		read = as(d.semaphore)
	case shape.KindCond:
		read = as(func(*shape.Cond) { d.sleepers(1) })
	case shape.KindSleepTable:
		read = as(func(*shape.SleepTable) { d.sleepers(shape.Buckets) })
	case shape.KindCompletion:
		read = as(d.completion)
	case shape.KindBarrier:
		read = as(d.barrier)
	case shape.KindTimer:
		read = as(d.timer)
	case shape.KindMailbox:
		read = d.mailbox
	case shape.KindPipe:
		read = d.pipe
	case shape.KindTopic:
		if !shape.IsTopicSize(o.Size) { // a user's own kind
			return d, nil
		}
		read = d.readTopic
	case shape.KindListener:
		if !isListener(o) {
			return d, nil
		}
		read = d.listener
	case shape.KindConnection:
		if !isConnection(o) {
			return d, nil
		}
		read = as(d.connection)
	case kindExits:
		d.fix(noState{})
		return d, nil
	default:
		return d, nil
	}
	mem, err := o.Memory(m)
	if err == nil {
		err = read(mem)
	}
	if err != nil {
		return d, fmt.Errorf("%s %q: %w", o.Kind, o.Name, err)
	}
	return d, nil
}

func as[T any](read func(*T)) func(mem []byte) error {
	return func(mem []byte) error {
		shared, err := shape.View[T](mem)
		if err == nil {
			read(shared)
		}
		return err
	}
}

func (d *decoded) lock(head *layout.Head) {
	d.queues = []queue{{wakeUp: WantWake, lock: WantLock, public: true}}
	died := head.Died.Load() != layout.No
	d.state = func(holders []Holder) fmt.Stringer {
		live, dead := tally(holders, RoleHolder)
		return lockState{Locked: live > 0, OwnerDied: died || dead > 0}
	}
}

func (d *decoded) rwMutex(m *shape.RWMutex) {
	s := m.State()
	d.queues = []queue{waitingFor(WantLock, 0), waitingFor(WantReaders, layout.Offset(unsafe.Offsetof(m.Drain)))}
	d.queues[1].blocks = func(h Holder, _ uint64) bool { return h.Role == RoleReader }
	d.hold(layout.PeerID(s.Writer), RoleWriter, 1)
	d.holdAll(s.Readers, RoleReader)
	d.state = func(holders []Holder) fmt.Stringer {
		writers, dead := tally(holders, RoleWriter)
		readers, _ := tally(holders, RoleReader)
		return rwMutexState{lockState{Locked: writers > 0, OwnerDied: s.Died || dead > 0}, readers}
	}
}

// lockTable leaves the keys to keys.go.
func (d *decoded) lockTable(t *layout.LockTable) {
	for i := range layout.Offset(len(t.Shards)) {
		d.queues = append(d.queues, waitingFor(WantLock, i*shm.SizeOf[layout.Shard]()+layout.Offset(unsafe.Offsetof(t.Shards[0].Drain))))
	}
}

func (d *decoded) semaphore(sem *shape.Semaphore) {
	s := sem.State()
	d.queues = []queue{waitingFor(WantPermits, 0), waitingFor(WantPermits, layout.Offset(unsafe.Offsetof(sem.Drain)))}
	// Any other holder might never let go, and the waiter could still be served.
	d.queues[1].blocks = func(h Holder, wanted uint64) bool { return s.Permits-h.Count < int64(wanted) }
	d.holdAll(s.Holders, RoleHolder)
	d.state = func(holders []Holder) fmt.Stringer {
		held, _ := tally(holders, RoleHolder)
		return semaphoreState{Permits: s.Permits, Available: max(s.Permits-held, 0)}
	}
}

// sleepers is for an object that is only an array of queues.
func (d *decoded) sleepers(queues layout.Offset) {
	for i := range queues {
		d.queues = append(d.queues, waitingFor(WantWake, i*shm.SizeOf[layout.Head]()))
	}
	d.fix(noState{})
}

func (d *decoded) completion(c *shape.Completion) {
	s := c.State()
	d.queues = []queue{waitingFor(WantCompletion, 0)}
	d.fix(completionState{Pending: s.Pending, All: s.All})
}

func (d *decoded) barrier(b *shape.Barrier) {
	s := b.State()
	d.queues = []queue{waitingFor(WantRound, 0)}
	d.holdEach(s.Members, RoleMember)
	d.state = func(holders []Holder) fmt.Stringer {
		_, dead := tally(holders, RoleMember)
		return barrierState{Parties: s.Parties, Arrived: s.Arrived, Broken: s.Broken || dead > 0}
	}
}

func (d *decoded) timer(t *shape.Timer) {
	s := t.State()
	d.queues = []queue{waitingFor(WantTick, 0)}
	d.fix(timerState{Next: s.Next.Seconds(), Every: s.Every.Seconds(), Unread: s.Unread})
}

func (d *decoded) mailbox(mem []byte) error {
	s, err := shape.DecodeMailbox(mem)
	d.queues = []queue{
		waitingFor(WantRoom, layout.Offset(shape.MailboxSendersAt)),
		waitingFor(WantData, layout.Offset(shape.MailboxReceiversAt)),
	}
	d.holdEach(s.Handlers, RoleReceiver)
	d.holdEach(s.Copiers, RoleInternal)
	d.fix(mailboxState{Capacity: s.Capacity, MaxSize: s.MaxSize, Queued: s.Queued, Stopped: s.Stopped})
	return err
}

func (d *decoded) pipe(mem []byte) error {
	s, err := shape.DecodePipe(mem)
	d.queues = []queue{
		waitingFor(WantData, layout.Offset(shape.PipeReadersAt)),
		waitingFor(WantRoom, layout.Offset(shape.PipeWritersAt)),
	}
	d.holdEach(s.Readers, RoleReader)
	d.holdEach(s.Writers, RoleWriter)
	d.hold(layout.PeerID(s.Copier), RoleInternal, 1)
	d.fix(pipeState{Capacity: s.Capacity, Buffered: s.Buffered})
	return err
}

// tally returns how much the live holders in a role have, and how much the dead ones.
func tally(holders []Holder, role Role) (live, dead int64) {
	for _, h := range holders {
		switch {
		case h.Role != role:
		case h.State == Dead:
			dead += h.Count
		default:
			live += h.Count
		}
	}
	return live, dead
}
