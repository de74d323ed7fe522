package main

import (
	. "github.com/mmcloughlin/avo/build"   //nolint:revive // so that the kernels read as assembly
	. "github.com/mmcloughlin/avo/operand" //nolint:revive // so that the kernels read as assembly
	"github.com/mmcloughlin/avo/reg"
)

// width is all that differs between the two BLAKE2b kernels.
type width struct {
	name  string
	lanes int
	v     []reg.VecPhysical // sixteen full registers

	move              func(...Op)
	add, xor, and, or func(a, b, dst Op)
	// insert and extract move the 128-bit part number i, above zero.
	insert  func(i int, src Mem, v reg.VecPhysical)
	extract func(i int, v reg.VecPhysical, dst Mem)
	// rotate rotates each word of v right. By 63 it may need a spare register, and by 16 or 24 the
	// byte shuffle for that many bits.
	rotate     func(bits int, v, spare reg.VecPhysical, shuffle Mem)
	needsSpare bool
	shuffles   map[int]Mem
	// window, unless zero, is how many vectors around a base register a one-byte offset reaches.
	window int
}

// commuted orders the operands of an instruction for the shorter encoding, which cannot have a
// register from 8 on as the first.
func commuted(instruction func(a, b, dst Op)) func(a, b, dst Op) {
	return func(a, b, dst Op) {
		if v, ok := a.(reg.VecPhysical); ok && v.PhysicalIndex() >= 8 {
			a, b = b, a
		}
		instruction(a, b, dst)
	}
}

func avx2() width {
	shuffles := map[int]Mem{}
	for _, bits := range []int{16, 24} {
		shuffles[bits] = GLOBL(map[int]string{16: "rotate16", 24: "rotate24"}[bits], RODATA|NOPTR)
		for word := range 4 {
			var order uint64
			for i := range 8 {
				order |= uint64(word%2*8+(i+bits/8)%8) << (8 * i)
			}
			DATA(8*word, U64(order))
		}
	}
	return width{
		name: "AVX2", lanes: 4, needsSpare: true, shuffles: shuffles, window: 8,
		v: []reg.VecPhysical{
			reg.Y0, reg.Y1, reg.Y2, reg.Y3, reg.Y4, reg.Y5, reg.Y6, reg.Y7,
			reg.Y8, reg.Y9, reg.Y10, reg.Y11, reg.Y12, reg.Y13, reg.Y14, reg.Y15,
		},
		move: func(ops ...Op) { VMOVDQU(ops[0], ops[1]) },
		add:  commuted(func(a, b, dst Op) { VPADDQ(a, b, dst) }),
		xor:  commuted(VPXOR), and: commuted(VPAND), or: commuted(VPOR),
		insert:  func(i int, src Mem, v reg.VecPhysical) { VINSERTI128(U8(i), src, v, v) },
		extract: func(i int, v reg.VecPhysical, dst Mem) { VEXTRACTI128(U8(i), v, dst) },
		rotate: func(bits int, v, spare reg.VecPhysical, shuffle Mem) {
			switch bits {
			case 32:
				VPSHUFD(U8(0xB1), v, v)
			case 63:
				VPSRLQ(U8(63), v, spare)
				VPADDQ(v, v, v)
				commuted(VPOR)(spare, v, v)
			default:
				VPSHUFB(shuffle, v, v)
			}
		},
	}
}

// avx512 keeps to the foundation instructions, AVX512F.
func avx512() width {
	return width{
		name: "AVX512", lanes: 8,
		v: []reg.VecPhysical{
			reg.Z0, reg.Z1, reg.Z2, reg.Z3, reg.Z4, reg.Z5, reg.Z6, reg.Z7,
			reg.Z8, reg.Z9, reg.Z10, reg.Z11, reg.Z12, reg.Z13, reg.Z14, reg.Z15,
		},
		move:    VMOVDQU64,
		add:     func(a, b, dst Op) { VPADDQ(a, b, dst) },
		xor:     func(a, b, dst Op) { VPXORQ(a, b, dst) },
		and:     func(a, b, dst Op) { VPANDQ(a, b, dst) },
		or:      func(a, b, dst Op) { VPORQ(a, b, dst) },
		insert:  func(i int, src Mem, v reg.VecPhysical) { VINSERTI32X4(U8(i), src, v, v) },
		extract: func(i int, v reg.VecPhysical, dst Mem) { VEXTRACTI32X4(U8(i), v, dst) },
		rotate:  func(bits int, v, _ reg.VecPhysical, _ Mem) { VPRORQ(U8(bits), v, v) },
	}
}
