package topic

import (
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/shape"
)

// Tail gives each word of a lap to one claim at a time, so claims of one lap cannot collide. It moves back only
// over the latest claim, when that is abandoned. What is left is to keep off the bytes of earlier laps that are still in use.
// Those only ever go out of use, since a new pin counts only on a message that has not given way. So a stretch that was
// once found free of them stays so for the whole lap, however long its finder is stopped. Limit shares such a finding.

// stake claims the first words at or after from that end by until, all in one lap. The stretch must have been found free.
func (t *Topic) stake(c *claim, from, until shape.Spot) bool {
	for {
		tail := t.box.Tail.Load()
		at := max(tail, from)
		if t.box.Lap(tail) != t.box.Lap(until) || t.box.Offset(at)+c.cost > min(t.box.Offset(until), t.box.ArenaSize) {
			return false
		}
		// The hold comes first, so whoever finds Tail in a later lap sees it.
		c.hold.Fields.At.Put(at)
		c.hold.Fields.Size.Put(c.cost)
		moved := c.posted
		c.posted = true
		killpoint.At("topic/proposed")
		if t.box.Tail.CompareAndSwap(tail, at+shape.Spot(c.cost)) {
			killpoint.At("topic/claimed")
			if c.at = at; moved { // the bytes that it proposed before may have turned another publisher away
				t.easeCramp()
			}
			return true
		}
	}
}

// placeWithinLimit is the fast path of place: it uses an earlier finding.
func (t *Topic) placeWithinLimit(c *claim) bool {
	limit := t.box.Limit.Load()
	return t.stake(c, t.box.Lap(limit), limit)
}

// A search is one place to look for room.
type search struct {
	spare   bool // among the spare pages, and not the main ones
	nextLap bool // from their start, and not from Tail
	brief   bool // skipped once a try has begun two laps and lost both to rivals, so that it gets to the later searches
	age     age  // the least that a page must have
}

// age is how much has been published since a page's last message, in eighths of Budget. A page whose turn has come
// is old, unless a slow fill has ended in it. Messages give way in order, so to take that one would cost all the older ones.
type age shape.Words

const (
	old    age = 5 // a lap, less what its end and the message itself can take
	middle age = 2
	young  age = 0
)

// searches are in order of preference.
var searches = [...]search{
	{age: old},
	{age: old, nextLap: true, brief: true},
	{age: old, spare: true},
	{age: middle},
	{age: middle, nextLap: true, brief: true},
	{age: young},
	{age: young, nextLap: true, brief: true},
	{age: young, spare: true},
	{age: young, spare: true, nextLap: true},
	{age: young, nextLap: true}, // in case that was skipped
}

// place looks for room beyond Limit, and takes one step towards claiming it.
func (v *survey) place(c *claim) verdict {
	if v.lastClaim.Load() >= shape.FewRecords { // or this handle would keep its record from ever being trimmed
		v.lastClaim.Store(0)
	}
	v.box.Claims.Trim(v.obj.Segment)
	v.box.Pins.Trim(v.obj.Segment)
	limit, tail, cleared := v.box.Limit.Load(), v.box.Tail.Load(), v.box.Cleared.Load()
	if v.box.Offset(tail) > v.box.ArenaSize || v.box.Offset(limit) > v.box.ArenaSize {
		v.err = fault.Corruptf("claims end at offset %d and room at %d, in %d bytes", v.box.Offset(tail).Bytes(), v.box.Offset(limit).Bytes(), v.box.ArenaSize.Bytes())
		return again
	}
	for _, s := range searches {
		if s.brief && c.laps >= 2 || s.spare && v.spareIsWanted(c) {
			continue
		}
		g, found := v.gap(c, s, tail, limit, cleared)
		switch {
		case v.err != nil || v.box.Limit.Load() != limit: // then a rival's new messages may have been taken for old ones
			return again
		case !found:
			continue
		case s.nextLap:
			v.beginLap(tail)
			c.laps++
		case g.until > cleared:
			v.evict(g.until)
		case v.stake(c, g.start, g.end):
			v.box.Limit.CompareAndSwap(limit, g.end)
			killpoint.At("topic/limited")
			return granted
		}
		return again
	}
	if c.queued && !v.alarm(v.nextToClear()) {
		return again
	}
	return cramped
}

// spareIsWanted keeps the spare pages for claims that have waited longer and want more, since pins may have left them no others.
func (v *survey) spareIsWanted(c *claim) bool {
	return v.promised(c).wantedEarlier > c.cost && !v.allPassed(v.next)
}

func (t *Topic) beginLap(after shape.Spot) {
	for tail := after; t.box.Lap(tail) == t.box.Lap(after) && !t.box.Tail.CompareAndSwap(tail, t.box.NextLap(tail)); {
		tail = t.box.Tail.Load()
	}
	killpoint.At("topic/lapped")
}

// stretch is some room that no hold names, and that is free once the messages below until have given way.
type stretch struct {
	start, end shape.Spot
	until      shape.Seq
}

// gap returns the first stretch that fits a claim. A publisher marks its pages before it ends its hold,
// so this reads them in the other order, and sees one or the other. cleared was loaded before either.
func (v *survey) gap(c *claim, s search, tail, limit shape.Spot, cleared shape.Seq) (stretch, bool) {
	lap, start, end, known := v.box.NextLap(tail), shape.Words(0), v.box.SpareAt, shape.Words(0)
	if s.spare {
		start, end = v.box.SpareAt, v.box.ArenaSize
	}
	if !s.nextLap {
		if lap, start = v.box.Lap(tail), max(start, v.box.Offset(tail)); v.box.Lap(limit) == lap {
			known = v.box.Offset(limit)
		}
	}
	for size := v.box.PageSize; start+c.cost <= end; {
		from, to := max(start, known), start+c.cost
		if from >= to {
			return stretch{lap + shape.Spot(start), lap + shape.Spot(known), 0}, true
		}
		last := (to - 1) / size
		beyond, free := v.around(c, lap, from, to)
		until := shape.Seq(0)
		if killpoint.At("topic/scanned"); beyond == 0 {
			beyond, until = v.pages(from/size, last, cleared, s.age)
		}
		if beyond == 0 {
			return stretch{lap + shape.Spot(start), lap + shape.Spot(min(free, (last+1)*size)), until}, true
		}
		start = beyond
	}
	return stretch{}, false
}

// around returns the end of the holds that lie across from and to, or zero, and where the next hold begins.
func (t *Topic) around(c *claim, lap shape.Spot, from, to shape.Words) (beyond, free shape.Words) {
	free = t.box.ArenaSize
	for _, table := range [...]*shape.Table[shape.Hold]{&t.box.Claims, &t.box.Pins} {
		for h := range t.holds(table) {
			size, at := min(h.Fields.Size.Load(), t.box.ArenaSize), h.Fields.At.Load()
			switch start := t.box.Offset(at); {
			case size == 0 || h == c.hold || start+size <= from || table == &t.box.Claims && t.box.Lap(at) == lap:
			case start < to:
				beyond = max(beyond, start+size)
			default:
				free = min(free, start)
			}
		}
	}
	return beyond, free
}

// pages returns the end of the last of some pages that cannot be had. If all can, it returns zero, and what must give way first.
func (v *survey) pages(first, last shape.Words, cleared shape.Seq, least age) (beyond shape.Words, until shape.Seq) {
	for i := last + 1; i > first; i-- {
		page := &v.box.Pages[i-1]
		mark := page.Until.Load()
		if mark > v.next { // or its publisher has not published, and then has a hold or is dead
			v.readEnd()
			mark, v.fresh = min(mark, v.next), false
		}
		if mark > cleared && (v.box.Total.Load()-page.Total.Load() < v.box.Budget/8*shape.Words(least) || !v.allPassed(mark)) {
			return i * v.box.PageSize, 0
		}
		until = max(until, mark)
	}
	return 0, until
}

// nextToClear returns where the subscribers must get to for one more page to come free.
func (v *survey) nextToClear() shape.Seq {
	seq := v.next
	for i := range v.box.Pages {
		if mark := v.box.Pages[i].Until.Load(); mark > v.passed {
			seq = min(seq, mark)
		}
	}
	return seq
}
