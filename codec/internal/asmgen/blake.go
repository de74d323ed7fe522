package main

import (
	"maps"
	"slices"

	. "github.com/mmcloughlin/avo/build"   //nolint:revive // so that the kernels read as assembly
	. "github.com/mmcloughlin/avo/operand" //nolint:revive // so that the kernels read as assembly
	"github.com/mmcloughlin/avo/reg"
)

// The constants of BLAKE2b, from RFC 7693.
var (
	iv = [8]uint64{
		0x6a09e667f3bcc908, 0xbb67ae8584caa73b, 0x3c6ef372fe94f82b, 0xa54ff53a5f1d36f1,
		0x510e527fade682d1, 0x9b05688c2b3e6c1f, 0x1f83d9abfb41bd6b, 0x5be0cd19137e2179,
	}
	sigma = [10][16]int{
		{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15},
		{14, 10, 4, 8, 9, 15, 13, 6, 1, 12, 0, 2, 11, 7, 5, 3},
		{11, 8, 12, 0, 5, 2, 15, 13, 10, 14, 3, 6, 7, 1, 9, 4},
		{7, 9, 3, 1, 13, 12, 11, 14, 2, 6, 5, 10, 4, 0, 15, 8},
		{9, 0, 5, 7, 2, 4, 10, 15, 14, 1, 11, 12, 6, 8, 3, 13},
		{2, 12, 6, 10, 0, 11, 8, 3, 4, 13, 7, 5, 15, 14, 1, 9},
		{12, 5, 1, 15, 14, 13, 4, 10, 0, 7, 6, 3, 9, 2, 8, 11},
		{13, 11, 7, 14, 12, 1, 3, 9, 5, 0, 15, 4, 8, 6, 2, 10},
		{6, 15, 14, 9, 11, 3, 0, 8, 12, 2, 13, 7, 1, 4, 10, 5},
		{10, 2, 8, 4, 7, 6, 1, 5, 15, 11, 9, 14, 3, 12, 13, 0},
	}
)

// parameters is the first word of the parameter block: no key, 32 bytes out.
const parameters = 0x01010020

// The vectors in a kernel's frame.
const (
	slotMessage = 0  // sixteen words
	slotChain   = 16 // eight words
	slotSpill   = 24
	slotScalars = 25 // state words 12 and 14, and the number 1
	slotShuffle = 26 // for the rotations by 16 and by 24, if the width has shuffles
)

// blake writes kernels in which each 64-bit lane hashes its own message, and
// register i holds word i of every lane's state.
type blake struct {
	width
	start Mem // the sixteen state words of a first block, before counter and flag

	frame, out, groups reg.Register
	// windows has, by its first slot, a register that points to the middle of each window that the
	// rounds use. Short instructions matter when two threads share a core's decoder.
	windows     map[int]reg.Register
	step, step3 reg.Register // the distance between messages, and its triple
}

func generateBlake(w width) {
	b := &blake{width: w, start: GLOBL("start", RODATA|NOPTR)}
	for i := range 16 {
		word := iv[i%8]
		if i == 0 {
			word ^= parameters
		}
		DATA(8*i, U64(word))
	}
	b.nodes()
	b.shortLeaves()
	b.leaves()
}

func (b *blake) slot(i int) Mem {
	size := 8 * b.lanes
	for first, middle := range b.windows {
		if i >= first && i < first+b.window {
			return Mem{Base: middle, Disp: (i - first - b.window/2) * size}
		}
	}
	return Mem{Base: b.frame, Disp: i * size}
}

func (b *blake) scalar(i int) Mem     { return b.slot(slotScalars).Offset(8 * i) }
func (b *blake) shuffle(bits int) Mem { return b.slot(slotShuffle + bits/24) }

func (b *blake) begin(name, signature, doc string) {
	TEXT(name+b.name, 0, signature)
	Doc(name + b.name + " " + doc)
	Pragma("noescape")
	b.frame, b.step3 = GP64(), GP64()
	LEAQ(AllocLocal((slotShuffle+len(b.shuffles))*8*b.lanes+64).Offset(63), b.frame)
	ANDQ(I8(-64), b.frame)
	if b.windows = map[int]reg.Register{}; b.window > 0 {
		for _, first := range []int{slotMessage, slotMessage + b.window, slotSpill} {
			b.windows[first] = GP64()
			LEAQ(Mem{Base: b.frame, Disp: (first + b.window/2) * 8 * b.lanes}, b.windows[first])
		}
	}
	for _, bits := range slices.Sorted(maps.Keys(b.shuffles)) {
		b.move(b.shuffles[bits], b.v[0])
		b.move(b.v[0], b.shuffle(bits))
	}
	b.out, b.groups, b.step = Load(Param("out"), GP64()), Load(Param("groups"), GP64()), Load(Param("step"), GP64())
	LEAQ(Mem{Base: b.step, Index: b.step, Scale: 2}, b.step3)
}

// end stores the digests in registers 0 to 3, and loops over the groups.
func (b *blake) end(inputs ...reg.Register) {
	for word := 0; word < 4; word += 2 {
		VPUNPCKLQDQ(b.v[word+1], b.v[word], b.v[4])
		VPUNPCKHQDQ(b.v[word+1], b.v[word], b.v[5])
		for lane := range b.lanes {
			v, dst := b.v[4+lane%2], Mem{Base: b.out, Disp: 32*lane + 8*word}
			if lane < 2 {
				VMOVDQU(v.AsX(), dst)
			} else {
				b.extract(lane/2, v, dst)
			}
		}
	}
	ADDQ(U32(32*b.lanes), b.out)
	for _, input := range inputs {
		LEAQ(Mem{Base: input, Index: b.step, Scale: uint8(b.lanes)}, input)
	}
	SUBQ(U8(1), b.groups)
	JNE(LabelRef("group"))
	VZEROUPPER()
	RET()
}

// addresses returns where each lane's bytes begin, when lane 0's are at base.
func (b *blake) addresses(base reg.Register) (lanes []Mem) {
	for {
		lanes = append(lanes, Mem{Base: base}, Mem{Base: base, Index: b.step, Scale: 1},
			Mem{Base: base, Index: b.step, Scale: 2}, Mem{Base: base, Index: b.step3, Scale: 1})
		if len(lanes) == b.lanes {
			return lanes
		}
		next := GP64()
		LEAQ(Mem{Base: base, Index: b.step, Scale: 4}, next)
		base = next
	}
}

// loadPair transposes two words of every lane into two registers.
func (b *blake) loadPair(lanes []Mem, offset int, first, second reg.VecPhysical) {
	even, odd := b.v[14], b.v[15]
	for lane, address := range lanes {
		v := []reg.VecPhysical{even, odd}[lane%2]
		if lane < 2 {
			VMOVDQU(address.Offset(offset), v.AsX())
		} else {
			b.insert(lane/2, address.Offset(offset), v)
		}
	}
	VPUNPCKLQDQ(odd, even, first)
	VPUNPCKHQDQ(odd, even, second)
}

// shiftIn moves the data in the first words registers up by a byte, to make
// room for the prefix.
func (b *blake) shiftIn(words int) {
	for i := words - 1; i > 0; i-- {
		VPSRLQ(U8(56), b.v[i-1], b.v[15])
		VPSLLQ(U8(8), b.v[i], b.v[i])
		b.or(b.v[15], b.v[i], b.v[i])
	}
	VPSLLQ(U8(8), b.v[0], b.v[0])
}

// setScalar stores value XOR mix, if there is a mix.
func (b *blake) setScalar(i int, value uint64, mix reg.Register) {
	t := GP64()
	MOVQ(U64(value), t)
	if mix != nil {
		XORQ(mix, t)
	}
	MOVQ(t, b.scalar(i))
}

// startState loads state words from first on, with counter and flag.
func (b *blake) startState(first int) {
	for i := first; i < 16; i++ {
		word := b.start.Offset(8 * i)
		if i == 12 || i == 14 {
			word = b.scalar(i/2 - 6)
		}
		VPBROADCASTQ(word, b.v[i])
	}
}

// rounds runs the twelve rounds over a message that is zero from word words on.
// Unless all is set, it leaves out what the first four chain words do not need.
func (b *blake) rounds(words int, all bool) {
	spilled := false // register 8 serves as the spare, and its value is in the frame
	for half := range 24 {
		diagonal, order := half%2, sigma[half/2%10][half%2*8:]
		each := func(step func(g int, a, x, c, d reg.VecPhysical)) {
			for g := range 4 {
				step(g, b.v[g], b.v[4+(g+diagonal)%4], b.v[8+(g+2*diagonal)%4], b.v[12+(g+3*diagonal)%4])
			}
		}
		for part, bits := range [2][2]int{{32, 24}, {16, 63}} {
			each(func(g int, a, x, _, _ reg.VecPhysical) {
				if word := order[2*g+part]; word < words {
					b.add(b.slot(slotMessage+word), a, a)
				}
				b.add(x, a, a)
			})
			each(func(_ int, a, _, _, d reg.VecPhysical) { b.xor(a, d, d) })
			each(func(_ int, _, _, _, d reg.VecPhysical) { b.rotate(bits[0], d, nil, b.shuffle(bits[0])) })
			each(func(_ int, _, _, c, d reg.VecPhysical) {
				if spilled && c == b.v[8] {
					b.add(b.slot(slotSpill), d, c)
					spilled = false
				} else {
					b.add(d, c, c)
				}
			})
			if half == 23 && part == 1 && !all {
				return
			}
			each(func(_ int, _, x, c, _ reg.VecPhysical) { b.xor(c, x, x) })
			if part == 1 && b.needsSpare {
				b.move(b.v[8], b.slot(slotSpill))
				spilled = true
			}
			each(func(_ int, _, x, _, _ reg.VecPhysical) { b.rotate(bits[1], x, b.v[8], b.shuffle(bits[1])) })
		}
	}
	if spilled {
		b.move(b.slot(slotSpill), b.v[8])
	}
}

// onlyBlock hashes the one-block messages in the first words registers.
func (b *blake) onlyBlock(words int) {
	for i := range words {
		b.move(b.v[i], b.slot(slotMessage+i))
	}
	b.startState(0)
	b.rounds(words, false)
	for i := range 4 {
		VPBROADCASTQ(b.start.Offset(8*i), b.v[4])
		b.xor(b.v[8+i], b.v[i], b.v[i])
		b.xor(b.v[4], b.v[i], b.v[i])
	}
}

func (b *blake) nodes() {
	b.begin("nodes", "func(out, left, right *[32]byte, step, groups int)",
		"hashes groups of inner nodes, whose children lie step bytes apart.")
	left, right := Load(Param("left"), GP64()), Load(Param("right"), GP64())
	b.setScalar(0, iv[4]^65, nil)
	b.setScalar(1, ^iv[6], nil)
	b.setScalar(2, 1, nil)
	Label("group")
	for i, child := range []reg.Register{left, right} {
		lanes := b.addresses(child)
		b.loadPair(lanes, 0, b.v[4*i], b.v[4*i+1])
		b.loadPair(lanes, 16, b.v[4*i+2], b.v[4*i+3])
	}
	VPSRLQ(U8(56), b.v[7], b.v[8])
	b.shiftIn(8)
	VPBROADCASTQ(b.scalar(2), b.v[15])
	b.or(b.v[15], b.v[0], b.v[0])
	b.onlyBlock(9)
	b.end(left, right)
}

const leavesSignature = "func(out *[32]byte, data *byte, step, groups, length int, mask *[128]byte)"

func (b *blake) shortLeaves() {
	b.begin("shortLeaves", leavesSignature, "is leaves"+b.name+" for a length of at most 16, and reads 16 bytes of each leaf.")
	data, mask := Load(Param("data"), GP64()), Load(Param("mask"), GP64())
	b.setScalar(0, iv[4], Load(Param("length"), GP64()))
	b.setScalar(1, ^iv[6], nil)
	Label("group")
	b.loadPair(b.addresses(data), 0, b.v[0], b.v[1])
	b.shiftIn(2)
	for i := range 2 {
		VPBROADCASTQ(Mem{Base: mask, Disp: 8 * i}, b.v[15])
		b.and(b.v[15], b.v[i], b.v[i])
	}
	b.onlyBlock(2)
	b.end(data)
}

func (b *blake) leaves() {
	b.begin("leaves", leavesSignature, "hashes groups of leaves that lie step bytes apart. The length counts\n"+
		"// the prefix. It reads whole blocks, and keeps the bytes of the last that are set in mask.")
	data, mask, length := Load(Param("data"), GP64()), Load(Param("mask"), GP64()), Load(Param("length"), GP64())
	block, counter := GP64(), GP64()
	storePair := func(word int) {
		b.move(b.v[0], b.slot(slotMessage+word))
		b.move(b.v[1], b.slot(slotMessage+word+1))
	}

	Label("group")
	MOVQ(data, block)
	MOVQ(U32(0), counter)
	b.setScalar(1, iv[6], nil)
	for i := range 8 {
		VPBROADCASTQ(b.start.Offset(8*i), b.v[0])
		b.move(b.v[0], b.slot(slotChain+i))
	}
	Comment("The prefix is not in memory, so a block begins one byte before its data.")
	b.loadPair(b.addresses(block), 0, b.v[0], b.v[1])
	b.shiftIn(2)

	Label("block")
	storePair(0)
	lanes := b.addresses(block)
	for word := 2; word < 16; word += 2 {
		b.loadPair(lanes, 8*word-1, b.v[0], b.v[1])
		storePair(word)
	}
	Comment("Prefetch the same block of the next group.")
	ahead := GP64()
	LEAQ(Mem{Base: block, Index: b.step, Scale: uint8(b.lanes)}, ahead)
	for _, lane := range b.addresses(ahead) {
		PREFETCHT0(lane)
		PREFETCHT0(lane.Offset(64))
	}
	ADDQ(U32(128), counter)
	CMPQ(counter, length)
	JLT(LabelRef("compress"))
	MOVQ(length, counter)
	b.setScalar(1, ^iv[6], nil)
	for i := range 16 {
		VPBROADCASTQ(Mem{Base: mask, Disp: 8 * i}, b.v[0])
		b.and(b.slot(slotMessage+i), b.v[0], b.v[0])
		b.move(b.v[0], b.slot(slotMessage+i))
	}

	Label("compress")
	b.setScalar(0, iv[4], counter)
	for i := range 8 {
		b.move(b.slot(slotChain+i), b.v[i])
	}
	b.startState(8)
	b.rounds(16, true)
	for i := range 8 {
		b.xor(b.v[8+i], b.v[i], b.v[i])
		b.xor(b.slot(slotChain+i), b.v[i], b.v[i])
		b.move(b.v[i], b.slot(slotChain+i))
	}
	CMPQ(counter, length)
	JEQ(LabelRef("digests"))
	ADDQ(U32(128), block)
	b.loadPair(b.addresses(block), -1, b.v[0], b.v[1])
	JMP(LabelRef("block"))

	Label("digests")
	b.end(data)
}
