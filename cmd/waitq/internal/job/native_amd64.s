//go:build !purego && !race

#include "textflag.h"

#define SYS_write 1
#define SYS_clone 56
#define SI_KERNEL 0x80

TEXT ·cloneOnto(SB), NOSPLIT|NOFRAME, $0-40
	MOVQ flags+0(FP), DI
	MOVQ stack+8(FP), SI
	MOVQ p+16(FP), R12
	MOVQ r+24(FP), R13
	MOVL $SYS_clone, AX
	SYSCALL
	TESTQ AX, AX
	JEQ  clone
	MOVQ AX, ret+32(FP)
	RET

clone:
	MOVQ  R12, 0(SI) // the top of its stack
	LEAQ  ·keep(SB), AX
	LEAQ  ·become(SB), BX
	TESTQ R13, R13
	CMOVQNE BX, AX
	CALL  AX
	INT   $3

// The kernel passes the signal in DI and its siginfo in SI, whose spare word after si_code serves as the buffer.
TEXT ·onSignal(SB), NOSPLIT|NOFRAME, $0
	CMPL 8(SI), $SI_KERNEL
	JNE  write
	ORL  $0x80, DI

write:
	ADDQ $12, SI
	MOVB DI, (SI)
	MOVQ ·noticePipe(SB), DI
	MOVL $1, DX
	MOVL $SYS_write, AX
	SYSCALL
	RET

TEXT ·onSignalAddress(SB), NOSPLIT, $0-8
	LEAQ ·onSignal(SB), AX
	MOVQ AX, ret+0(FP)
	RET
