//go:build !purego

package blake

import (
	"encoding/binary"
	"math/bits"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"unsafe"
)

// A small interpreter for the generated assembly. An address is a region's
// number in the high 32 bits and an offset in the low ones, so that a kernel
// which strays from the bytes it was promised panics.

type operand struct {
	kind        byte // '$', 'R' (general register), 'X', 'Y', 'Z', 'M' (memory), 'F' (argument) or 'L' (label)
	value       uint64
	name, index string
	scale       uint64
}

type instruction struct {
	name     string
	operands []operand
}

type function struct {
	frame  int
	code   []instruction
	labels map[string]int
}

type program struct {
	functions map[string]*function
	data      map[string][]byte
}

var (
	textLine = regexp.MustCompile(`^TEXT ·(\w+)\(SB\), .*\$(\d+)-`)
	dataLine = regexp.MustCompile(`^DATA (\w+)<>\+\d+\(SB\)/8, \$(\w+)`)
	symbolic = regexp.MustCompile(`^(\w+)(?:<>)?\+(\d+)\((SB|FP)\)$`)
	indirect = regexp.MustCompile(`^(-?\d*)\((\w+)\)(?:\((\w+)\*(\d)\))?$`)
	vectored = regexp.MustCompile(`^([XYZ])(\d+)$`)
)

func number(text string) uint64 {
	if n, err := strconv.ParseUint(text, 0, 64); err == nil || text == "" {
		return n
	}
	n, err := strconv.ParseInt(text, 0, 64)
	if err != nil {
		panic(err)
	}
	return uint64(n)
}

func parseOperand(text string) operand {
	if m := symbolic.FindStringSubmatch(text); m != nil {
		return operand{kind: map[string]byte{"SB": 'M', "FP": 'F'}[m[3]], name: m[1], value: number(m[2])}
	}
	if m := indirect.FindStringSubmatch(text); m != nil {
		return operand{kind: 'M', value: number(m[1]), name: m[2], index: m[3], scale: number(m[4])}
	}
	if m := vectored.FindStringSubmatch(text); m != nil {
		return operand{kind: m[1][0], value: number(m[2])}
	}
	if text[0] == '$' {
		return operand{kind: '$', value: number(text[1:])}
	}
	if text == strings.ToUpper(text) {
		return operand{kind: 'R', name: text}
	}
	return operand{kind: 'L', name: text}
}

func parseProgram(text string) *program {
	p := &program{map[string]*function{}, map[string][]byte{}}
	var f *function
	for line := range strings.Lines(text) {
		if m := textLine.FindStringSubmatch(line); m != nil {
			f = &function{frame: int(number(m[2])), labels: map[string]int{}}
			p.functions[m[1]] = f
		} else if m := dataLine.FindStringSubmatch(line); m != nil {
			p.data[m[1]] = binary.LittleEndian.AppendUint64(p.data[m[1]], number(m[2]))
		} else if label, ok := strings.CutSuffix(line, ":\n"); ok {
			f.labels[label] = len(f.code)
		} else if fields := strings.Fields(strings.ReplaceAll(line, ",", "")); line[0] == '\t' && fields[0] != "//" {
			in := instruction{name: fields[0]}
			for _, field := range fields[1:] {
				in.operands = append(in.operands, parseOperand(field))
			}
			f.code = append(f.code, in)
		}
	}
	return p
}

type words = [8]uint64

type machine struct {
	regions   [][]byte
	arguments []uint64
	general   map[string]uint64 // also the addresses of data symbols
	vectors   [32]words
	compared  int64
}

func (m *machine) region(memory []byte) uint64 {
	m.regions = append(m.regions, memory[:len(memory):len(memory)])
	return uint64(len(m.regions)) << 32
}

func (m *machine) address(o operand) uint64 {
	return m.general[o.name] + m.general[o.index]*o.scale + o.value
}

func (m *machine) memory(o operand, count int) []byte {
	at := m.address(o)
	return m.regions[at>>32-1][uint32(at):][:8*count]
}

// get reads count words; the rest are zero.
func (m *machine) get(o operand, count int) (w words) {
	switch o.kind {
	case '$':
		w[0] = o.value
	case 'R':
		w[0] = m.general[o.name]
	case 'F':
		w[0] = m.arguments[o.value/8]
	case 'M':
		memory := m.memory(o, count)
		for i := range count {
			w[i] = binary.LittleEndian.Uint64(memory[8*i:])
		}
	default:
		copy(w[:count], m.vectors[o.value][:])
	}
	return w
}

// set writes count words, and clears the rest of a vector register.
func (m *machine) set(o operand, count int, w words) {
	switch o.kind {
	case 'R':
		m.general[o.name] = w[0]
	case 'M':
		memory := m.memory(o, count)
		for i := range count {
			binary.LittleEndian.PutUint64(memory[8*i:], w[i])
		}
	default:
		clear(w[count:])
		m.vectors[o.value] = w
	}
}

// lanewise gives word i of the result of "OP a, b, dst".
var lanewise = map[string]func(a, b *words, i int) uint64{
	"ADD":      func(a, b *words, i int) uint64 { return b[i] + a[i] },
	"SUB":      func(a, b *words, i int) uint64 { return b[i] - a[i] },
	"XOR":      func(a, b *words, i int) uint64 { return b[i] ^ a[i] },
	"AND":      func(a, b *words, i int) uint64 { return b[i] & a[i] },
	"OR":       func(a, b *words, i int) uint64 { return b[i] | a[i] },
	"SRL":      func(a, b *words, i int) uint64 { return b[i] >> a[0] },
	"SLL":      func(a, b *words, i int) uint64 { return b[i] << a[0] },
	"ROR":      func(a, b *words, i int) uint64 { return bits.RotateLeft64(b[i], -int(a[0])) },
	"UNPCKLQD": func(a, b *words, i int) uint64 { return [2]uint64{b[i&^1], a[i&^1]}[i%2] },
	"UNPCKHQD": func(a, b *words, i int) uint64 { return [2]uint64{b[i|1], a[i|1]}[i%2] },
	"SHUFD": func(a, b *words, i int) (w uint64) {
		for j := range 2 {
			from := int(a[0] >> (i%2*4 + 2*j) & 3)
			w |= uint64(uint32(b[i&^1+from/2]>>(from%2*32))) << (32 * j)
		}
		return w
	},
	"SHUFB": func(a, b *words, i int) (w uint64) {
		for j := range 8 {
			from := int(a[i] >> (8 * j) & 15)
			w |= uint64(byte(b[i&^1+from/8]>>(from%8*8))) << (8 * j)
		}
		return w
	},
}

func (m *machine) run(p *program, name string, arguments ...uint64) {
	f := p.functions[name]
	m.arguments, m.general = arguments, map[string]uint64{}
	m.general["SP"] = m.region(make([]byte, f.frame+8)) + 8
	for symbol, data := range p.data {
		m.general[symbol] = m.region(data)
	}
	for pc := 0; f.code[pc].name != "RET"; {
		in := f.code[pc]
		pc++
		switch in.name {
		case "JMP", "JNE", "JEQ", "JLT":
			if map[string]bool{"JMP": true, "JNE": m.compared != 0, "JEQ": m.compared == 0, "JLT": m.compared < 0}[in.name] {
				pc = f.labels[in.operands[0].name]
			}
		case "VZEROUPPER", "PREFETCHT0":
		default:
			m.execute(in.name, in.operands)
		}
	}
}

func (m *machine) execute(name string, ops []operand) {
	count, dst := 1, ops[len(ops)-1]
	for _, o := range ops {
		if o.kind >= 'X' {
			count = 2 << (o.kind - 'X')
		}
	}
	switch name {
	case "MOVQ", "VMOVDQU", "VMOVDQU64":
		m.set(dst, count, m.get(ops[0], count))
	case "LEAQ":
		m.set(dst, 1, words{m.address(ops[0])})
	case "CMPQ":
		m.compared = int64(m.get(ops[0], 1)[0] - m.get(ops[1], 1)[0])
	case "VPBROADCASTQ":
		w := m.get(ops[0], 1)[0]
		m.set(dst, count, words{w, w, w, w, w, w, w, w})
	case "VINSERTI128", "VINSERTI32X4":
		part, w := m.get(ops[1], 2), m.get(ops[2], count)
		copy(w[2*ops[0].value:], part[:2])
		m.set(dst, count, w)
	case "VEXTRACTI128", "VEXTRACTI32X4":
		w := m.get(ops[1], count)
		m.set(dst, 2, words{w[2*ops[0].value], w[2*ops[0].value+1]})
	default:
		op := lanewise[strings.TrimSuffix(strings.TrimPrefix(name, "VP"), "Q")]
		if op == nil {
			panic("the interpreter does not know " + name)
		}
		a, b := m.get(ops[0], count), m.get(ops[1], count)
		var w words
		for i := range count {
			w[i] = op(&a, &b, i)
		}
		m.set(dst, count, w)
		if dst.kind == 'R' {
			m.compared = int64(w[0])
		}
	}
}

// interpreted returns the kernels of one assembly file, run by the interpreter.
func interpreted(t *testing.T, name string, lanes int) *vector {
	text, err := os.ReadFile(strings.ToLower(name) + "_amd64.s")
	if err != nil {
		t.Fatal(err)
	}
	p := parseProgram(strings.ReplaceAll(string(text), "\r", ""))
	span := func(m *machine, first *byte, step, groups, reach int) uint64 {
		return m.region(unsafe.Slice(first, (groups*lanes-1)*step+reach))
	}
	leaves := func(kernel string, unit int) leavesKernel {
		return func(out *Digest, data *byte, step, groups, length int, mask *[blockSize]byte) {
			m := new(machine)
			m.run(p, kernel+name, span(m, &out[0], 32, groups, 32), span(m, data, step, groups, (length+unit-1)/unit*unit),
				uint64(step), uint64(groups), uint64(length), m.region(mask[:]))
		}
	}
	return &vector{
		lanes: lanes, shortLeaves: leaves("shortLeaves", shortLength), longLeaves: leaves("leaves", blockSize),
		hashNodes: func(out, left, right *Digest, step, groups int) {
			m := new(machine)
			m.run(p, "nodes"+name, span(m, &out[0], 32, groups, 32), span(m, &left[0], step, groups, 32),
				span(m, &right[0], step, groups, 32), uint64(step), uint64(groups))
		},
	}
}
