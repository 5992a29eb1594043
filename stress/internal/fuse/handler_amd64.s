//go:build !race

#include "textflag.h"

// The kernel calls this as it would C, with the context in DX. It restores every register itself.
TEXT ·trampoline(SB), NOSPLIT|TOPFRAME, $8-0
	MOVQ DX, 0(SP)
	CALL ·handle(SB)
	RET

TEXT ·trampolineAddress(SB), NOSPLIT, $0-8
	LEAQ ·trampoline(SB), AX
	MOVQ AX, ret+0(FP)
	RET
