//go:build !purego

#include "textflag.h"

// The assembler has no name for PREFETCHW offset(AX).
#define PREFETCHW(offset) BYTE $0x0f; BYTE $0x0d; BYTE $0x48; BYTE $(offset)

TEXT ·Read(SB), NOSPLIT, $0-8
	MOVQ p+0(FP), AX
	PREFETCHT0 (AX)
	RET

TEXT ·Write(SB), NOSPLIT, $0-8
	MOVQ p+0(FP), AX
	PREFETCHW(0)
	RET

TEXT ·WriteRead(SB), NOSPLIT, $0-8
	MOVQ p+0(FP), AX
	PREFETCHW(0)
	PREFETCHT0 64(AX)
	RET

TEXT ·WriteWrite(SB), NOSPLIT, $0-8
	MOVQ p+0(FP), AX
	PREFETCHW(0)
	PREFETCHW(64)
	RET
