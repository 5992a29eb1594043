//go:build !purego && !race

#include "textflag.h"

#define SYS_write 64
#define SYS_clone 220
#define SI_KERNEL 0x80

TEXT ·cloneOnto(SB), NOSPLIT|NOFRAME, $0-40
	MOVD flags+0(FP), R0
	MOVD stack+8(FP), R1
	MOVD p+16(FP), R9
	MOVD r+24(FP), R10
	MOVD $SYS_clone, R8
	SVC
	CBZ  R0, clone
	MOVD R0, ret+32(FP)
	RET

clone:
	MOVD R9, 8(R1) // the top of its stack
	MOVD $·keep(SB), R11
	CBZ  R10, call
	MOVD $·become(SB), R11

call:
	CALL (R11)
	UNDEF

// The kernel passes the signal in R0 and its siginfo in R1, whose spare word after si_code serves as the buffer.
TEXT ·onSignal(SB), NOSPLIT|NOFRAME, $0
	MOVW 8(R1), R9
	CMPW $SI_KERNEL, R9
	BNE  write
	ORR  $0x80, R0

write:
	ADD  $12, R1
	MOVB R0, (R1)
	MOVD ·noticePipe(SB), R0
	MOVD $1, R2
	MOVD $SYS_write, R8
	SVC
	RET

TEXT ·onSignalAddress(SB), NOSPLIT, $0-8
	MOVD $·onSignal(SB), R0
	MOVD R0, ret+0(FP)
	RET
