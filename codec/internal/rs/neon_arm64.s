//go:build !purego

#include "textflag.h"

// Multiplication in GF(2^16) by table lookups, one for each nibble of an element and each byte of
// the product.
//
// A block fills four registers: two of low bytes, then two of high bytes. Block A is V0 to V3, and
// block B is V4 to V7. V23 is the nibble mask, and V24 to V31 hold a shuffleTable.

#define BLOCK_A [V0.B16, V1.B16, V2.B16, V3.B16]
#define BLOCK_B [V4.B16, V5.B16, V6.B16, V7.B16]

#define LOAD_TABLE(from) \
	VLD1.P 64(from), [V24.B16, V25.B16, V26.B16, V27.B16]; \
	VLD1.P 64(from), [V28.B16, V29.B16, V30.B16, V31.B16]

// XOR4 adds four registers to four others.
#define XOR4(s0, s1, s2, s3, d0, d1, d2, d3) \
	VEOR s0.B16, d0.B16, d0.B16; \
	VEOR s1.B16, d1.B16, d1.B16; \
	VEOR s2.B16, d2.B16, d2.B16; \
	VEOR s3.B16, d3.B16, d3.B16

#define ADD_A_TO_B XOR4(V0, V1, V2, V3, V4, V5, V6, V7)

// LOOKUP adds to dst what two tables give for the low and the high nibbles of the bytes in src.
#define LOOKUP(src, forLow, forHigh, dst) \
	VAND  V23.B16, src.B16, V16.B16;       \
	VUSHR $4, src.B16, V17.B16;            \
	VTBL  V16.B16, [forLow.B16], V18.B16;  \
	VTBL  V17.B16, [forHigh.B16], V19.B16; \
	VEOR  V18.B16, V19.B16, V19.B16;       \
	VEOR  V19.B16, dst.B16, dst.B16

// AGAIN is LOOKUP for the nibbles of the one before.
#define AGAIN(forLow, forHigh, dst) \
	VTBL V16.B16, [forLow.B16], V20.B16;  \
	VTBL V17.B16, [forHigh.B16], V21.B16; \
	VEOR V20.B16, V21.B16, V21.B16;       \
	VEOR V21.B16, dst.B16, dst.B16

#define HIGH_BYTES \
	LOOKUP(V6, V28, V30, V0); \
	AGAIN(V29, V31, V2);      \
	LOOKUP(V7, V28, V30, V1); \
	AGAIN(V29, V31, V3)

// MUL_ADD adds the constant times B to A.
#define MUL_ADD \
	LOOKUP(V4, V24, V26, V0); \
	AGAIN(V25, V27, V2);      \
	LOOKUP(V5, V24, V26, V1); \
	AGAIN(V25, V27, V3);      \
	HIGH_BYTES

// MUL_ADD_SMALL is MUL_ADD for a constant in the subfield GF(2^8). The low bytes lie there too, so
// their products have no high byte.
#define MUL_ADD_SMALL \
	LOOKUP(V4, V24, V26, V0); \
	LOOKUP(V5, V24, V26, V1); \
	HIGH_BYTES

// A layer's butterflies go between BEGIN_LAYER and END_LAYER. R0 walks the first run of a group and
// R4 the second; R1 is half, R2 count and R3 factors.
#define BEGIN_LAYER \
	VMOVI $15, V23.B16;  \
group:                   \
	LOAD_TABLE(R3);      \
	ADD   R1, R0, R4;    \
	MOVD  R1, R5;        \
block:                   \
	VLD1  (R0), BLOCK_A; \
	VLD1  (R4), BLOCK_B

#define END_LAYER \
	VST1.P BLOCK_A, 64(R0); \
	VST1.P BLOCK_B, 64(R4); \
	SUBS   $64, R5;         \
	BNE    block;           \
	MOVD   R4, R0;          \
	SUBS   $1, R2;          \
	BNE    group;           \
	RET

// func forwardSIMD(layer *byte, half, count int, factors *shuffleTable)
TEXT ·forwardSIMD(SB), NOSPLIT, $0-32
	MOVD layer+0(FP), R0
	MOVD half+8(FP), R1
	MOVD count+16(FP), R2
	MOVD factors+24(FP), R3
	BEGIN_LAYER
	MUL_ADD
	ADD_A_TO_B
	END_LAYER

// func inverseSIMD(layer *byte, half, count int, factors *shuffleTable)
TEXT ·inverseSIMD(SB), NOSPLIT, $0-32
	MOVD layer+0(FP), R0
	MOVD half+8(FP), R1
	MOVD count+16(FP), R2
	MOVD factors+24(FP), R3
	BEGIN_LAYER
	ADD_A_TO_B
	MUL_ADD
	END_LAYER

// func forwardSmallSIMD(layer *byte, half, count int, factors *shuffleTable)
TEXT ·forwardSmallSIMD(SB), NOSPLIT, $0-32
	MOVD layer+0(FP), R0
	MOVD half+8(FP), R1
	MOVD count+16(FP), R2
	MOVD factors+24(FP), R3
	BEGIN_LAYER
	MUL_ADD_SMALL
	ADD_A_TO_B
	END_LAYER

// func inverseSmallSIMD(layer *byte, half, count int, factors *shuffleTable)
TEXT ·inverseSmallSIMD(SB), NOSPLIT, $0-32
	MOVD layer+0(FP), R0
	MOVD half+8(FP), R1
	MOVD count+16(FP), R2
	MOVD factors+24(FP), R3
	BEGIN_LAYER
	ADD_A_TO_B
	MUL_ADD_SMALL
	END_LAYER

// LOAD_SUM loads the sum of the tables at R3 and R4.
#define LOAD_SUM \
	VMOVI  $15, V23.B16;                      \
	LOAD_TABLE(R3);                           \
	VLD1.P 64(R4), BLOCK_A;                   \
	VLD1   (R4), BLOCK_B;                     \
	XOR4(V0, V1, V2, V3, V24, V25, V26, V27); \
	XOR4(V4, V5, V6, V7, V28, V29, V30, V31)

// func mulSIMD(dst, src *byte, size int, low, high *shuffleTable)
TEXT ·mulSIMD(SB), NOSPLIT, $0-40
	MOVD dst+0(FP), R0
	MOVD src+8(FP), R1
	MOVD size+16(FP), R2
	MOVD low+24(FP), R3
	MOVD high+32(FP), R4
	LOAD_SUM

block:
	VMOVI  $0, V0.B16
	VMOVI  $0, V1.B16
	VMOVI  $0, V2.B16
	VMOVI  $0, V3.B16
	VLD1.P 64(R1), BLOCK_B
	MUL_ADD
	VST1.P BLOCK_A, 64(R0)
	SUBS   $64, R2
	BNE    block
	RET

// func mulAddSIMD(dst, src *byte, size int, low, high *shuffleTable)
TEXT ·mulAddSIMD(SB), NOSPLIT, $0-40
	MOVD dst+0(FP), R0
	MOVD src+8(FP), R1
	MOVD size+16(FP), R2
	MOVD low+24(FP), R3
	MOVD high+32(FP), R4
	LOAD_SUM

block:
	VLD1   (R0), BLOCK_A
	VLD1.P 64(R1), BLOCK_B
	MUL_ADD
	VST1.P BLOCK_A, 64(R0)
	SUBS   $64, R2
	BNE    block
	RET

// func addSIMD(dst, src *byte, size int)
TEXT ·addSIMD(SB), NOSPLIT, $0-24
	MOVD dst+0(FP), R0
	MOVD src+8(FP), R1
	MOVD size+16(FP), R2

block:
	VLD1.P 64(R1), BLOCK_A
	VLD1   (R0), BLOCK_B
	ADD_A_TO_B
	VST1.P BLOCK_B, 64(R0)
	SUBS   $64, R2
	BNE    block
	RET
