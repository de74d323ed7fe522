package main

import (
	. "github.com/mmcloughlin/avo/build"   //nolint:revive // so that the kernels read as assembly
	. "github.com/mmcloughlin/avo/operand" //nolint:revive // so that the kernels read as assembly
	"github.com/mmcloughlin/avo/reg"
)

// block is the low and the high bytes of 32 elements of GF(2^16).
type block [2]reg.VecVirtual

func loadBlock(at Mem) block {
	b := block{YMM(), YMM()}
	VMOVDQU(at, b[0])
	VMOVDQU(at.Offset(32), b[1])
	return b
}

func (b block) store(at Mem) {
	VMOVDQU(b[0], at)
	VMOVDQU(b[1], at.Offset(32))
}

func (b block) add(other block) {
	VPXOR(other[0], b[0], b[0])
	VPXOR(other[1], b[1], b[1])
}

// multiplier multiplies by a constant with byte shuffles. Table 2*i+j gives
// byte j of the product of the constant and an element's nibble i.
type multiplier struct {
	nibble reg.VecVirtual
	tables [8]reg.VecVirtual
	// small constants lie in the subfield GF(2^8), as do the low bytes, whose
	// products therefore have no high byte.
	small bool
}

func newMultiplier(small bool) *multiplier {
	m, t := &multiplier{nibble: YMM(), small: small}, GP32()
	MOVL(U32(0x0F), t)
	VMOVD(t, m.nibble.AsX())
	VPBROADCASTB(m.nibble.AsX(), m.nibble)
	return m
}

func (m *multiplier) unused(table int) bool { return m.small && (table == 1 || table == 3) }

// load loads the sum of some constants' tables.
func (m *multiplier) load(addends ...reg.Register) {
	for i := range m.tables {
		if m.unused(i) {
			continue
		}
		m.tables[i] = YMM()
		VBROADCASTI128(Mem{Base: addends[0], Disp: 16 * i}, m.tables[i])
		for _, addend := range addends[1:] {
			t := YMM()
			VBROADCASTI128(Mem{Base: addend, Disp: 16 * i}, t)
			VPXOR(t, m.tables[i], m.tables[i])
		}
	}
}

// mulAdd adds the constant times src to dst.
func (m *multiplier) mulAdd(dst, src block) {
	for i := range 4 {
		index := YMM()
		if i%2 == 0 {
			VPAND(m.nibble, src[i/2], index)
		} else {
			VPSRLQ(U8(4), src[i/2], index)
			VPAND(m.nibble, index, index)
		}
		for j := range 2 {
			if !m.unused(2*i + j) {
				product := YMM()
				VPSHUFB(index, m.tables[2*i+j], product)
				VPXOR(product, dst[j], dst[j])
			}
		}
	}
}

func generateRS() {
	for _, size := range []string{"", "Small"} {
		layer("forward"+size, size != "", func(m *multiplier, a, b block) {
			m.mulAdd(a, b)
			b.add(a)
		})
		layer("inverse"+size, size != "", func(m *multiplier, a, b block) {
			b.add(a)
			m.mulAdd(a, b)
		})
	}
	product("mul", "sets dst to src times", func(Mem) block {
		zero := block{YMM(), YMM()}
		VPXOR(zero[0], zero[0], zero[0])
		VPXOR(zero[1], zero[1], zero[1])
		return zero
	})
	product("mulAdd", "adds to dst src times", loadBlock)

	TEXT("addSIMD", NOSPLIT, "func(dst, src *byte, size int)")
	Doc("addSIMD adds src to dst.")
	eachBlock(func(dst, src Mem) {
		sum := loadBlock(src)
		VPXOR(dst, sum[0], sum[0])
		VPXOR(dst.Offset(32), sum[1], sum[1])
		sum.store(dst)
	})
}

func layer(name string, small bool, butterfly func(m *multiplier, a, b block)) {
	TEXT(name+"SIMD", NOSPLIT, "func(layer *byte, half, count int, factors *[128]byte)")
	Doc(name + "SIMD runs the butterflies of count groups, each with the next table of factors.")
	Pragma("noescape")
	at, half := Load(Param("layer"), GP64()), Load(Param("half"), GP64())
	count, factors := Load(Param("count"), GP64()), Load(Param("factors"), GP64())
	m, end := newMultiplier(small), GP64()
	Label("group")
	m.load(factors)
	LEAQ(Mem{Base: at, Index: half, Scale: 1}, end)
	Label("block")
	first, second := Mem{Base: at}, Mem{Base: at, Index: half, Scale: 1}
	a, b := loadBlock(first), loadBlock(second)
	butterfly(m, a, b)
	a.store(first)
	b.store(second)
	ADDQ(U8(64), at)
	CMPQ(at, end)
	JNE(LabelRef("block"))
	ADDQ(half, at)
	ADDQ(U32(128), factors)
	SUBQ(U8(1), count)
	JNE(LabelRef("group"))
	VZEROUPPER()
	RET()
}

func product(name, doc string, start func(dst Mem) block) {
	TEXT(name+"SIMD", NOSPLIT, "func(dst, src *byte, size int, low, high *[128]byte)")
	Doc(name + "SIMD " + doc + " the sum of two constants, given by their tables.")
	m := newMultiplier(false)
	m.load(Load(Param("low"), GP64()), Load(Param("high"), GP64()))
	eachBlock(func(dst, src Mem) {
		sum := start(dst)
		m.mulAdd(sum, loadBlock(src))
		sum.store(dst)
	})
}

// eachBlock ends a function with a loop over its dst and src.
func eachBlock(body func(dst, src Mem)) {
	Pragma("noescape")
	dst, src, size := Load(Param("dst"), GP64()), Load(Param("src"), GP64()), Load(Param("size"), GP64())
	Label("block")
	body(Mem{Base: dst}, Mem{Base: src})
	ADDQ(U8(64), dst)
	ADDQ(U8(64), src)
	SUBQ(U8(64), size)
	JNE(LabelRef("block"))
	VZEROUPPER()
	RET()
}
