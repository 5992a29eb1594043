package shape

import (
	"fmt"
	"os"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// pin holds structures to a page: a field that moves no longer matches its row.
func pin(t *testing.T, name string, sizes map[reflect.Type]uintptr) {
	page, err := os.ReadFile("../../docs/" + name)
	require.NoError(t, err)
	row := regexp.MustCompile("(?m)^\\| \\d+ \\| \\d+ \\| `\\w+`")
	for structure, size := range sizes {
		var rows []string
		for f := range structure.Fields() {
			if f.Name != "_" {
				rows = append(rows, fmt.Sprintf("| %d | %d | `%s`", f.Offset, f.Type.Size(), f.Name))
			}
		}
		heading, _, _ := strings.Cut(structure.Name(), "[") // without any type arguments
		_, section, _ := strings.Cut(string(page), "\n## "+heading+"\n")
		section, _, _ = strings.Cut(section, "\n## ")
		assert.Equal(t, row.FindAllString(section, -1), rows, structure.Name())
		assert.Equal(t, size, structure.Size(), structure.Name())
	}
}

func TestListenerAndConnectionAreStoredAsDocumented(t *testing.T) {
	pin(t, "format-net.md", map[reflect.Type]uintptr{reflect.TypeFor[Listener](): 320, reflect.TypeFor[Connection](): 5184, reflect.TypeFor[Flow](): 2432})
	assert.Equal(t, []Tip{1, 2, 4, 8, 0x70300}, []Tip{Shut, Deaf, Reset, Copying, NewTip(7, Level(0).Only()|Level(1).Only())})
	assert.Equal(t, []int{2 << 10, 8 << 10, 64 << 10, 256 << 10, 1 << 20, 4096}, []int{Level(0).Size(), Level(1).Size(), Level(2).Size(), Level(3).Size(), TopLevel.Size(), MaxBacklog})
	assert.Equal(t, []string{"listener", "connection", "4097.12"}, []string{string(KindListener), string(KindConnection), ConnectionName(4097, 12)})
}

func TestPipeAndMailboxAreStoredAsDocumented(t *testing.T) {
	pin(t, "format-data.md", map[reflect.Type]uintptr{
		reflect.TypeFor[Members](): 8256, reflect.TypeFor[PipeHeader](): 25600, reflect.TypeFor[PipeEnd](): 12544,
		reflect.TypeFor[MailboxHeader](): 9152, reflect.TypeFor[RingHints](): 256, reflect.TypeFor[Slot](): 64,
	})
	assert.Equal(t, []SlotPhase{2, 4, 5, 8, 9}, []SlotPhase{Vacant, Sent, Returned, Claimed, Handling})
	assert.Equal(t, []uint64{1, 2, 16, 1 << 56}, []uint64{uint64(Sound), uint64(Sealed), uint64(Step), uint64(Heir)})
	assert.Equal(t, 9152+2*16*8+9*(64+128), MailboxSize(9, 65))
}

func TestTopicIsStoredAsDocumented(t *testing.T) {
	pin(t, "format-topic.md", map[reflect.Type]uintptr{
		reflect.TypeFor[TopicHeader](): 198528, reflect.TypeFor[Page](): 16, reflect.TypeFor[Envelope](): 16,
		reflect.TypeFor[Table[Hold]](): 65600, reflect.TypeFor[Record[Hold]](): 64, reflect.TypeFor[Hold](): 56, reflect.TypeFor[Seat](): 56,
	})
	assert.EqualValues(t, "topic", KindTopic)
	assert.Equal(t, []Tenant{1 << 56, 1 << 57, 1 << 58}, []Tenant{Posted, Lossy, Ready})
	assert.Equal(t, []Words{2, 3, 3, 4}, []Words{Cost(0), Cost(1), Cost(8), Cost(9)})

	// The page's example.
	topic := newTopic(t, 65536)
	assert.Equal(t, 334096, TopicSize(65536))
	assert.Equal(t, []int{4096, 257, 42 * 257, 12850}, []int{int(topic.Cells), int(topic.PageSize), int(topic.SpareAt), int(topic.ArenaSize)})
	assert.Equal(t, []Entry{1<<15 | 1, 1, 1, 2<<15 | 5<<1 | 1}, []Entry{topic.Cell(0).Load(), topic.Cell(1).Load(), topic.Cell(4095).Load(), topic.Naming(4097, 5)})
	assert.Equal(t, []Seq{1, 1, 1}, []Seq{topic.End.Load(), topic.Cleared.Load(), topic.Floor.Load()})
	assert.Equal(t, ^Spot(1<<14-1), topic.Tail.Load())
	start := uintptr(unsafe.Pointer(topic.TopicHeader))
	assert.Equal(t, []uintptr{198528, 231296}, []uintptr{uintptr(unsafe.Pointer(topic.Cell(0))) - start, uintptr(unsafe.Pointer(topic.Envelope(0))) - start})
}
