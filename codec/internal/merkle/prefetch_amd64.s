//go:build !purego

#include "go_asm.h"
#include "textflag.h"

// func prefetch(table *[1 << 16]Digest, symbols *[2 * burst]byte)
TEXT ·prefetch(SB), NOSPLIT, $0-16
	MOVQ table+0(FP), AX
	MOVQ symbols+8(FP), BX
	MOVQ $const_burst, CX

symbol:
	MOVWQZX    -2(BX)(CX*2), DX
	SHLQ       $5, DX
	PREFETCHT1 (AX)(DX*1)
	DECQ       CX
	JNE        symbol
	RET
