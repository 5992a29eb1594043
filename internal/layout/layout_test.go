package layout

import (
	"fmt"
	"os"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// The documented format is the pinned one: these tests fail when the code departs from it.

// section returns the text under a heading of the format's documentation.
func section(t *testing.T, heading string) string {
	var pages []byte
	for _, name := range []string{"format.md", "format-heap.md"} {
		page, err := os.ReadFile("../../docs/" + name)
		require.NoError(t, err)
		pages = append(pages, page...)
	}
	_, text, found := strings.Cut(string(pages), "\n## "+heading+"\n")
	require.True(t, found, heading)
	text, _, _ = strings.Cut(text, "\n## ")
	return text
}

// rowsOf returns the first cells of the table rows that would describe a structure at base.
func rowsOf(t reflect.Type, base uintptr, prefix string) (rows []string) {
	for f := range t.Fields() {
		switch at := base + f.Offset; {
		case f.Name == "_":
		case f.Anonymous:
			rows = append(rows, rowsOf(f.Type, at, prefix)...)
		case f.Type == reflect.TypeFor[Bell]() || f.Type == reflect.TypeFor[Chain]():
			rows = append(rows, rowsOf(f.Type, at, f.Name+".")...)
		default:
			rows = append(rows, fmt.Sprintf("| %d | %d | `%s%s` |", at, f.Type.Size(), prefix, f.Name))
		}
	}
	return rows
}

func TestStructuresAreAsDocumented(t *testing.T) {
	row := regexp.MustCompile("(?m)^\\| \\d+ \\| \\d+ \\| `[\\w.]+` \\|")
	for structure, size := range map[reflect.Type]uintptr{
		reflect.TypeFor[Header](): 86016, reflect.TypeFor[Card](): 448, reflect.TypeFor[Head](): 128,
		reflect.TypeFor[Block](): 4096, reflect.TypeFor[Entry](): 64, reflect.TypeFor[Name](): 48, reflect.TypeFor[Object](): 40,
		reflect.TypeFor[Roll](): 256, reflect.TypeFor[Listing](): 16,
		reflect.TypeFor[Books](): 2432, reflect.TypeFor[Log](): 408, reflect.TypeFor[Node](): 24, reflect.TypeFor[Desk](): 512,
		reflect.TypeFor[Free](): 64, reflect.TypeFor[Annex](): 32, reflect.TypeFor[Record](): 40, reflect.TypeFor[Users](): 64,
		reflect.TypeFor[Shard](): 960, reflect.TypeFor[Shelf](): 64, reflect.TypeFor[Claim](): 80,
	} {
		assert.Equal(t, size, structure.Size(), structure.Name())
		assert.Equal(t, row.FindAllString(section(t, structure.Name()), -1), rowsOf(structure, 0, ""), structure.Name())
	}
}

func bitRows[T State | Traits | Attention](bits map[string]T) (rows []string) {
	for name, bit := range bits {
		rows = append(rows, fmt.Sprintf("| %#x | `%s` | `%s` |", uint64(bit), reflect.TypeFor[T]().Name(), name))
	}
	return rows
}

func TestBitsAreAsDocumented(t *testing.T) {
	rows := bitRows(map[string]State{
		"Waiting": Waiting, "Woken": Woken, "Held": Held, "Picked": Picked, "Spent": Spent, "Poked": Poked, "Stirred": Stirred,
		"Bed": Bed, "OnWord": OnWord, "OnBroadcast": OnBroadcast, "OnTurn": OnTurn, "OnBell": OnBell,
	})
	rows = append(rows, bitRows(map[string]Traits{
		"Exclusive": Exclusive, "Uninterruptible": Uninterruptible, "WatchExits": WatchExits, "OneShot": OneShot, "Persistent": Persistent, "Aloof": Aloof,
	})...)
	rows = append(rows, bitRows(map[string]Attention{
		"CallNext": CallNext, "CallAll": CallAll, "CallParked": CallParked, "Tidy": Tidy, "Retest": Retest, "Retesting": Retesting,
		"CallListed": CallListed,
	})...)
	documented := regexp.MustCompile("(?m)^\\| 0x\\w+ \\| `\\w+` \\| `\\w+` \\|").FindAllString(section(t, "Bits"), -1)
	assert.ElementsMatch(t, documented, rows)

	var events []string
	for e := range EventCount {
		events = append(events, e.String())
	}
	assert.Contains(t, section(t, "Header"), ": "+strings.Join(events, ", ")+";")
}

func TestConstantsNeverChange(t *testing.T) {
	assert.Equal(t, "\x89waitq\r\n", Magic)
	assert.Equal(t, []string{"queue", "var"}, []string{KindQueue, KindVar})
	assert.Equal(t, []int{1, 64, 1024, 1024, 255, 63, 8, 1024}, []int{Version, Line, MaxPeers, NameRoots, MaxName, BlockEntries, Lanes, BellBits})
	assert.Equal(t, []Offset{86016, 256 << 30, 192}, []Offset{HeapStart, SizeLimit, Ref(3).Offset()})
	assert.Equal(t, []Seat{1 << 56, 1 << 57}, []Seat{Joining, Gone})
	assert.Equal(t, []Flag{0, 1}, []Flag{No, Yes})
	assert.Equal(t, Hold(1<<56), UserHold)
	assert.Equal(t, []Features{1, 2}, []Features{Sealing, Reclaiming})
	assert.Equal(t, []int{1 << 28, 1 << 29, 1 << 30, 64, 4096}, []int{Crowded, Enrolled, Unrecorded, Shards, MaxKey})
	assert.Equal(t, []Class{0, 1, 2}, []Class{Lasting, Temporary, Hidden})
	assert.Equal(t, []Stake{1, 1 << 30, 1 << 31}, []Stake{Reading, Wanting, Writing})
	assert.Equal(t, []uint32{1025, 1025, 1, 1}, []uint32{uint32(Limbo), uint32(GuestAuthor), uint32(AllImported), uint32(BarredForGood)})
	assert.Equal(t, []string{"locktable", "keyline"}, []string{KindLockTable, KindKeyLine})
	assert.Equal(t, PeerID(0x5007), NewPeerID(5, 7))
	assert.Equal(t, State(0x5007001), WaitingState(0x5007))

	label := Label{Magic: [8]byte([]byte(Magic)), Version: 1, MaxPeers: 1024, MaxSize: 1 << 30}
	assert.Equal(t, uint32(0xe88a617b), label.Checksum())
}

func TestLastPeerIDFitsEveryWord(t *testing.T) {
	id := NewPeerID(MaxSerial, MaxPeers-1)
	assert.Equal(t, uint64(1<<40-1), id.Serial())
	assert.Equal(t, MaxPeers-1, id.Slot())
	assert.Equal(t, id, (WaitingState(id) | Bed | Stirred).Owner())
	assert.Equal(t, id, (Hold(id) | UserHold).Peer())
	assert.Equal(t, id, (Seat(id) | Joining | Gone).Peer())
}

func TestOnlyASeatWithoutFlagsIsAlive(t *testing.T) {
	h, id := new(Header), NewPeerID(1, 3)
	assert.False(t, h.Alive(0))
	for _, seat := range []Seat{0, Seat(id) | Joining, Seat(id) | Gone, Seat(NewPeerID(2, 3)), Seat(id)} {
		h.Seats[3].Store(seat)
		assert.Equal(t, seat == Seat(id), h.Alive(id), "%#x", seat)
		assert.False(t, h.Alive(PeerID(Seat(id)|Gone)))
	}
}
