package liveness

import (
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/layout"
)

// Dead says whether another peer's lock is gone, after which that peer writes nothing.
// In doubt it says no. It cannot see the caller's own lock.
func (r Roster) Dead(id layout.PeerID) bool {
	kind, err := r.File.Fcntl(unix.F_OFD_GETLK, unix.F_RDLCK, int64(id.Serial()), 1)
	return err == nil && kind == unix.F_UNLCK
}

// AwaitDeath blocks a thread until another peer's lock is gone. Nothing can
// cancel it, so it is only for a peer that the kernel has begun to end.
func (r Roster) AwaitDeath(id layout.PeerID) error {
	if _, err := r.File.Fcntl(unix.F_OFD_SETLKW, unix.F_RDLCK, int64(id.Serial()), 1); err != nil {
		return err
	}
	_, err := r.File.Fcntl(unix.F_OFD_SETLK, unix.F_UNLCK, int64(id.Serial()), 1)
	return err
}

// Deserted says whether no other peer holds its lock.
func (r Roster) Deserted() bool {
	kind, err := r.File.Fcntl(unix.F_OFD_GETLK, unix.F_RDLCK, 1, 0)
	return err == nil && kind == unix.F_UNLCK
}

// seatlessByte is past every serial.
const seatlessByte = layout.MaxSerial + 1

// VisitWithoutSeat is what [layout.Life.Visits] is to a peer, for one that retires others to get a seat. Closing the file ends it too.
func (r Roster) VisitWithoutSeat(visit func()) {
	if _, err := r.File.Fcntl(unix.F_OFD_SETLK, unix.F_RDLCK, seatlessByte, 1); err == nil {
		visit()
		_, _ = r.File.Fcntl(unix.F_OFD_SETLK, unix.F_UNLCK, seatlessByte, 1) // it was just taken
	}
}

// SeatlessVisitor says whether there may be one.
func (r Roster) SeatlessVisitor() bool {
	kind, err := r.File.Fcntl(unix.F_OFD_GETLK, unix.F_WRLCK, seatlessByte, 1)
	return err != nil || kind != unix.F_UNLCK
}

// Casualties returns the dead peers, self apart, that still have seats.
//
// A verdict costs time for each lock on the file, so it asks for few. Life words mislead only in a
// file that was copied or outlived a reboot, and a live peer that has settled has dealt with those.
func (r Roster) Casualties(self layout.PeerID) (dead []layout.PeerID) {
	trustLives := false
	for slot := range r.Mem.Header.Seats {
		seat := r.Mem.Header.Seats[slot].Load()
		id := seat.Peer()
		switch {
		case seat == 0 || id == self:
		case trustLives && seat == layout.Seat(id) && Read(&r.Mem.Header.Lives[slot], 0) == Beating:
		case r.Dead(id):
			dead = append(dead, id)
		case !trustLives:
			card, err := Card(r.Mem, id)
			trustLives = err == nil && card.Settled.Load() == id
		}
	}
	return dead
}
