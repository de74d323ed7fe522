// Package stride addresses ([Lines]) and copies ([Copy]) evenly spaced pieces of byte slices.
package stride

import "unsafe"

// Lines is a view of symbols that form lines (rows or columns): the symbol at
// position p of line l begins at Data[l*Line+p*Step].
type Lines struct {
	Data       []byte
	Line, Step int
}

// From returns the view that begins at that position of that line.
func (v Lines) From(line, position int) Lines {
	v.Data = v.Data[line*v.Line+position*v.Step:]
	return v
}

// Copy copies count pieces of size bytes, which lie srcStep apart in src and
// dstStep apart in dst. Steps are not negative, and the pieces do not overlap.
func Copy(dst []byte, dstStep int, src []byte, srcStep, size, count int) {
	if count <= 0 || size <= 0 {
		return
	}
	dst, src = dst[:(count-1)*dstStep+size], src[:(count-1)*srcStep+size]
	d, s := unsafe.Pointer(&dst[0]), unsafe.Pointer(&src[0])
	switch {
	case dstStep == size && srcStep == size:
		copy(dst, src)
	case size == 1:
		for i := range count {
			*(*byte)(unsafe.Add(d, i*dstStep)) = *(*byte)(unsafe.Add(s, i*srcStep))
		}
	case size <= 4:
		ends[[2]byte](d, dstStep, s, srcStep, size-2, count)
	case size <= 8:
		ends[[4]byte](d, dstStep, s, srcStep, size-4, count)
	case size <= 16:
		ends[[8]byte](d, dstStep, s, srcStep, size-8, count)
	case size <= 32:
		ends[[16]byte](d, dstStep, s, srcStep, size-16, count)
	case size <= 2048:
		copyShort(dst, dstStep, src, srcStep, size, count)
	default:
		copyEach(dst, dstStep, src, srcStep, size, count)
	}
}

func copyEach(dst []byte, dstStep int, src []byte, srcStep, size, count int) {
	for i := range count {
		copy(dst[i*dstStep:i*dstStep+size], src[i*srcStep:])
	}
}

// ends copies each piece as two words that may overlap, the second at offset
// last. For short pieces that is several times faster than a call to copy.
func ends[W [2]byte | [4]byte | [8]byte | [16]byte](dst unsafe.Pointer, dstStep int, src unsafe.Pointer, srcStep, last, count int) {
	for i := range count {
		d, s := unsafe.Add(dst, i*dstStep), unsafe.Add(src, i*srcStep)
		head, tail := *(*W)(s), *(*W)(unsafe.Add(s, last))
		*(*W)(d), *(*W)(unsafe.Add(d, last)) = head, tail
	}
}
