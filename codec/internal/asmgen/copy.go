package main

import (
	. "github.com/mmcloughlin/avo/build"   //nolint:revive // so that the kernels read as assembly
	. "github.com/mmcloughlin/avo/operand" //nolint:revive // so that the kernels read as assembly
)

func generateCopy() {
	TEXT("copyAVX2", NOSPLIT, "func(dst *byte, dstStep int, src *byte, srcStep, size, count int)")
	Doc("copyAVX2 is Copy for pieces of more than 32 bytes. It prefetches the pieces",
		"to come, which the processor does not foresee.")
	Pragma("noescape")
	dst, dstStep := Load(Param("dst"), GP64()), Load(Param("dstStep"), GP64())
	src, srcStep := Load(Param("src"), GP64()), Load(Param("srcStep"), GP64())
	last, count := Load(Param("size"), GP64()), Load(Param("count"), GP64())
	at, dstAhead, srcAhead := GP64(), GP64(), GP64()
	SUBQ(U8(32), last)

	Label("piece")
	LEAQ(Mem{Base: dst, Index: dstStep, Scale: 8}, dstAhead)
	LEAQ(Mem{Base: src, Index: srcStep, Scale: 8}, srcAhead)
	XORQ(at, at)
	move := func() {
		v := YMM()
		PREFETCHT0(Mem{Base: srcAhead, Index: at, Scale: 1})
		PREFETCHT0(Mem{Base: dstAhead, Index: at, Scale: 1})
		VMOVDQU(Mem{Base: src, Index: at, Scale: 1}, v)
		VMOVDQU(v, Mem{Base: dst, Index: at, Scale: 1})
	}
	Label("vector")
	move()
	ADDQ(U8(32), at)
	CMPQ(at, last)
	JLT(LabelRef("vector"))
	MOVQ(last, at)
	move()
	ADDQ(dstStep, dst)
	ADDQ(srcStep, src)
	SUBQ(U8(1), count)
	JNE(LabelRef("piece"))
	VZEROUPPER()
	RET()
}
