package blake

import (
	"math/rand/v2"
	"testing"

	"golang.org/x/crypto/blake2b"
)

func random(n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(n), byte(n >> 8)}).Read(data)
	return data
}

func checkLeaves(t *testing.T, h hasher, size, count, gap, slack int) {
	t.Helper()
	step := size + gap
	length := (count-1)*step + size
	data, out := random(length + slack)[:length], make([]Digest, count)
	h.leaves(out, data, step, size)
	for i, got := range out {
		if want := blake2b.Sum256(append([]byte{0}, data[i*step:][:size]...)); got != want {
			t.Fatalf("leaf %d of %d, size %d, step %d, slack %d: got %x, want %x", i, count, size, step, slack, got, want)
		}
	}
}

func checkNodes(t *testing.T, h hasher, count, step int) {
	t.Helper()
	n := (count-1)*step + 1
	children, data, out := make([]Digest, 2*n), random(2*n*32), make([]Digest, count)
	for i := range children {
		children[i] = Digest(data[32*i:])
	}
	h.nodes(out, children[:n], children[n:], step)
	for i, got := range out {
		message := append(append([]byte{1}, children[i*step][:]...), children[n+i*step][:]...)
		if want := blake2b.Sum256(message); got != want {
			t.Fatalf("node %d of %d, step %d: got %x, want %x", i, count, step, got, want)
		}
	}
}

func checkHasher(t *testing.T, h hasher) {
	for size := range 520 {
		for _, count := range []int{1, 3, 4, 8, 9, 23} {
			checkLeaves(t, h, size, count, size%3, 0)
			checkLeaves(t, h, size, count, 0, 128)
		}
	}
	for _, size := range []int{65407, 65408, 65534} {
		checkLeaves(t, h, size, 41, 0, 0)
	}
	for count := 1; count < 40; count++ {
		checkNodes(t, h, count, 1)
		checkNodes(t, h, count, 2)
	}
}

func TestPortableMatchesXCrypto(t *testing.T) { checkHasher(t, portable{}) }
