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

TEXT ·swap(SB), NOSPLIT, $0-20
	MOVQ  word+0(FP), BX
	MOVL  value+8(FP), AX
	XCHGL AX, (BX)
	MOVL  AX, ret+16(FP)
	RET

TEXT ·or(SB), NOSPLIT, $0-12
	MOVQ word+0(FP), BX
	MOVL bits+8(FP), AX
	LOCK
	ORL  AX, (BX)
	RET
