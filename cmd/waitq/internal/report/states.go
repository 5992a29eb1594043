package report

import (
	"fmt"

	"github.com/waitq/waitq/cmd/waitq/internal/text"
)

// This file is Object.State for each kind, as JSON and in words.

// remark adds to a state, if it applies.
func remark(applies bool, words string) string {
	if applies {
		return ", " + words
	}
	return ""
}

type noState struct{}

func (noState) String() string { return "-" }

type opaqueState struct{ size int }

func (s opaqueState) String() string { return text.Size(uint64(s.size)) }

type lockState struct {
	Locked    bool `json:"locked"`
	OwnerDied bool `json:"owner_died"`
}

func (s lockState) String() string {
	if s.Locked {
		return "locked" + s.health()
	}
	return "unlocked" + s.health()
}

func (s lockState) health() string { return remark(s.OwnerDied, "owner died") }

type rwMutexState struct {
	lockState
	Readers int64 `json:"readers"`
}

func (s rwMutexState) String() string {
	switch {
	case s.Locked:
		return "locked for writing" + s.health()
	case s.Readers > 0:
		return "locked for reading" + s.health()
	}
	return s.lockState.String()
}

// lockTableState counts keys.
type lockTableState struct {
	Keys      int `json:"keys"`
	Contended int `json:"contended"`
	Abandoned int `json:"abandoned"` // their owners died
}

func (s lockTableState) String() string {
	count := fmt.Sprintf("%d keys", s.Keys)
	if s.Keys == 1 {
		count = "1 key"
	}
	return count + remark(s.Contended > 0, fmt.Sprintf("%d contended", s.Contended)) +
		remark(s.Abandoned > 0, fmt.Sprintf("%d whose owner died", s.Abandoned))
}

type semaphoreState struct {
	Permits   int64 `json:"permits"`
	Available int64 `json:"available"`
}

func (s semaphoreState) String() string {
	return fmt.Sprintf("%d of %d permits free", s.Available, s.Permits)
}

type completionState struct {
	Pending int64 `json:"pending"`
	All     bool  `json:"all"`
}

func (s completionState) String() string {
	switch {
	case s.All:
		return "completed for all"
	case s.Pending > 0:
		return fmt.Sprintf("completed for %d", s.Pending)
	}
	return "not completed"
}

type barrierState struct {
	Parties int  `json:"parties"`
	Arrived int  `json:"arrived"`
	Broken  bool `json:"broken"`
}

func (s barrierState) String() string {
	return fmt.Sprintf("%d of %d arrived", s.Arrived, s.Parties) + remark(s.Broken, "broken")
}

type timerState struct {
	Next   float64 `json:"next"`
	Every  float64 `json:"every"`
	Unread uint64  `json:"unread"`
}

func (s timerState) String() string {
	unread := remark(s.Unread > 0, fmt.Sprintf("%d unread", s.Unread))
	if s.Next == 0 {
		return "not running" + unread
	}
	return "next in " + text.Seconds(s.Next) + remark(s.Every > 0, "every "+text.Seconds(s.Every)) + unread
}

type mailboxState struct {
	Capacity int  `json:"capacity"`
	MaxSize  int  `json:"max_size"`
	Queued   int  `json:"queued"`
	Stopped  bool `json:"stopped"`
}

func (s mailboxState) String() string {
	return fmt.Sprintf("%d of %d messages queued", s.Queued, s.Capacity) + remark(s.Stopped, "stopped")
}

type pipeState struct {
	Capacity int `json:"capacity"`
	Buffered int `json:"buffered"`
}

func (s pipeState) String() string {
	return fmt.Sprintf("%s of %s buffered", text.Size(uint64(s.Buffered)), text.Size(uint64(s.Capacity)))
}

type topicState struct {
	Bytes     int    `json:"bytes"`
	History   int    `json:"history"`
	MaxSize   int    `json:"max_size"`
	Published uint64 `json:"published"`
}

func (s topicState) String() string {
	return fmt.Sprintf("%d published, room for %s", s.Published, text.Size(uint64(s.Bytes))) + remark(s.History > 0, fmt.Sprintf("history of %d", s.History))
}

type listenerState struct {
	Listening bool `json:"listening"`
	Backlog   int  `json:"backlog"`
	Capacity  int  `json:"capacity"`
}

func (s listenerState) String() string {
	if !s.Listening {
		return "not listening"
	}
	return fmt.Sprintf("listening, %d of %d in the backlog", s.Backlog, s.Capacity)
}
