package shape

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
		_, section, _ := strings.Cut(string(page), "\n## "+structure.Name()+"\n")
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
