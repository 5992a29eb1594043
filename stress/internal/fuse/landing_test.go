package fuse

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestLandings(t *testing.T) {
	// The innermost call is first, ~ is the module, and + marks a call that is inlined in the next.
	for stack, want := range map[string]Landing{
		"~.(*Queue).Lock main.step":                                    Running,
		"+sync/atomic.Load ~/internal/txn.Run ~/pipe.Open main.step":   Running,
		"+~.(*Segment).Alive main.step":                                Running,
		"~/internal/watch.retire runtime.goexit":                       Running,
		"syscall.Syscall6 ~/internal/futex.Wait ~.(*Queue).Wait":       InCall,
		"runtime.memmove ~/pipe.(*Writer).Write main.step":             InCall,
		"main.condition ~.(*Queue).Wait main.step":                     Elsewhere,
		"runtime.memmove ~/stress.fill ~/topic.(*Topic).Compose":       Elsewhere,
		"~/internal/arena.Entries ~/stress/internal/inspect.InLine":    Elsewhere,
		"~/asm.Pause main.answer runtime.goexit":                       Elsewhere,
		"syscall.Syscall6 ~/internal/futex.Wait ~.FutexWait main.gate": Elsewhere,
		"~/internal/clock.Now":                                         Elsewhere,
		"runtime.futex runtime.goexit":                                 Elsewhere,
	} {
		var calls []call
		for name := range strings.FieldsSeq(strings.ReplaceAll(stack, "~", module)) {
			name, inlined := strings.CutPrefix(name, "+")
			calls = append(calls, call{name, inlined})
		}
		assert.Equal(t, want, landingOf(calls), stack)
	}
}
