package rs

import "sync"

// element is a member of Leopard's GF(2^16), written in its Cantor basis.
// Addition is XOR.
type element = uint16

// period is the order of the field's multiplicative group.
const period = 1<<16 - 1

// logTables multiply single elements. klauspost/reedsolomon has such tables too, but builds 72 MiB
// of others along with them.
type logTables struct {
	log [1 << 16]uint16 // log[0] is 0, so that sums of logarithms skip a zero factor
	exp [1 << 16]element
}

var field = sync.OnceValue(func() *logTables {
	// The basis, as polynomials modulo x^16 + x^5 + x^3 + x^2 + 1.
	basis := [16]uint16{
		0x0001, 0xACCA, 0x3C0E, 0x163E, 0xC582, 0xED2E, 0x914C, 0x4012,
		0x6C98, 0x10D8, 0x6A72, 0xB900, 0xFDB8, 0xFB34, 0xFF38, 0x991E,
	}
	polynomial, named := make([]uint16, 1<<16), make([]element, 1<<16)
	for bit, b := range basis {
		for e := 1 << bit; e < 2<<bit; e++ {
			polynomial[e] = polynomial[e-1<<bit] ^ b
			named[polynomial[e]] = element(e)
		}
	}
	t := new(logTables)
	power := uint16(1)
	for i := range uint16(period) {
		t.exp[i], t.log[named[power]] = named[power], i
		power = power<<1 ^ power>>15*0x2D
	}
	t.exp[period] = 1
	return t
})

// mulLog returns a times the element whose logarithm is log.
func (t *logTables) mulLog(a element, log uint16) element {
	if a == 0 {
		return 0
	}
	sum := uint32(t.log[a]) + uint32(log)
	return t.exp[uint16(sum+sum>>16)]
}

func (t *logTables) inverse(a element) element { return t.exp[period-t.log[a]] }

// walsh applies the Walsh-Hadamard transform, modulo period, to a vector whose
// length is a power of two.
func walsh(v []uint16) {
	for half := 1; half < len(v); half *= 2 {
		for start := 0; start < len(v); start += 2 * half {
			lo, hi := v[start:start+half], v[start+half:start+2*half]
			for i := range lo {
				sum, diff := uint32(lo[i])+uint32(hi[i]), uint32(lo[i])+uint32(^hi[i])
				lo[i], hi[i] = uint16(sum+sum>>16), uint16(diff+diff>>16)
			}
		}
	}
}
