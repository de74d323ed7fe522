//go:build !purego

package blake

import (
	"slices"
	"sync"

	"github.com/walrusd/walrusd/codec/internal/simd"
)

const (
	blockSize   = 128
	shortLength = 16
	maxLanes    = 8
	// callBytes bounds one call of a kernel, which the scheduler cannot preempt.
	callBytes = 1 << 20
)

type leavesKernel func(out *Digest, data *byte, step, groups, length int, mask *[blockSize]byte)

// vector hashes groups of as many messages as its kernels have lanes.
type vector struct {
	level                   simd.Level
	lanes                   int
	hashNodes               func(out, left, right *Digest, step, groups int)
	shortLeaves, longLeaves leavesKernel
}

// masks holds, from offset blockSize-n on, a block whose first n bytes are set.
var masks = func() (m [2 * blockSize]byte) {
	for i := range blockSize {
		m[i] = 0xFF
	}
	return m
}()

// stage has buffers to copy a group into, when it is too small or too near the end of its slice.
type stage struct {
	data             []byte
	out, left, right [maxLanes]Digest
}

var stages = sync.Pool{New: func() any { return new(stage) }}

func (v *vector) leaves(out []Digest, data []byte, step, size int) {
	length := size + 1
	kernel, reach := v.longLeaves, (length+blockSize-1)/blockSize*blockSize
	if length <= shortLength {
		kernel, reach = v.shortLeaves, shortLength
	}
	mask := (*[blockSize]byte)(masks[blockSize-1-size%blockSize:])

	// The kernels read reach bytes of each leaf, which must be within capacity.
	direct := 0
	if cap(data) >= reach {
		direct = min(len(out), (cap(data)-reach)/max(step, 1)+1)
	}
	data = data[:cap(data)]
	done := 0
	for direct-done >= v.lanes {
		groups := min((direct-done)/v.lanes, callBytes/(reach*v.lanes)+1)
		kernel(&out[done], &data[done*step], step, groups, length, mask)
		done += groups * v.lanes
	}
	if done == len(out) {
		return
	}
	if direct == len(out) && done > 0 {
		// Hashing a few leaves again is cheaper than copying the rest.
		last := len(out) - v.lanes
		kernel(&out[last], &data[last*step], step, 1, length, mask)
		return
	}
	s := stages.Get().(*stage)
	defer stages.Put(s)
	s.data = slices.Grow(s.data[:0], v.lanes*reach)[:v.lanes*reach]
	for ; done < len(out); done += v.lanes {
		for lane := range min(v.lanes, len(out)-done) {
			copy(s.data[lane*reach:], data[(done+lane)*step:][:size])
		}
		kernel(&s.out[0], &s.data[0], reach, 1, length, mask)
		copy(out[done:], s.out[:v.lanes])
	}
}

func (v *vector) nodes(out, left, right []Digest, step int) {
	const size = len(Digest{})
	if len(out) < v.lanes {
		s := stages.Get().(*stage)
		for i := range out {
			s.left[i], s.right[i] = left[i*step], right[i*step]
		}
		v.hashNodes(&s.out[0], &s.left[0], &s.right[0], size, 1)
		copy(out, s.out[:])
		stages.Put(s)
		return
	}
	v.hashNodes(&out[0], &left[0], &right[0], step*size, len(out)/v.lanes)
	if last := len(out) - v.lanes; len(out)%v.lanes != 0 {
		v.hashNodes(&out[last], &left[last*step], &right[last*step], step*size, 1)
	}
}

// selfTest reports whether every kernel agrees with x/crypto in every lane. A
// wrong hash would give blobs IDs under which nobody can read them.
func (v *vector) selfTest() bool {
	const count = 2*maxLanes + 1
	data := make([]byte, 1024)
	for i := range data {
		data[i] = byte(i*i>>3 + i)
	}
	got, want := make([]Digest, 2*count), make([]Digest, 2*count)
	for _, size := range []int{2, 14, 16, 126, 127, 128, 300} {
		v.leaves(got, data, 17, size)
		portable{}.leaves(want, data, 17, size)
		if !slices.Equal(got, want) {
			return false
		}
	}
	children := slices.Clone(want)
	v.nodes(got[:count], children, children[1:], 2)
	portable{}.nodes(want[:count], children, children[1:], 2)
	return slices.Equal(got, want)
}
