package rs

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"github.com/klauspost/reedsolomon"
	"pgregory.net/rapid"

	"github.com/walrusd/walrusd/codec/internal/stride"
)

func random(seed uint64, n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8)}).Read(data)
	return data
}

// extended returns random lines, end to end, with their repair symbols.
func extended(c *Code, seed uint64, lines, size int) stride.Lines {
	v := stride.Lines{Data: random(seed, lines*c.n*size), Line: c.n * size, Step: size}
	c.Extend(v.From(0, c.k), v, lines, size)
	return v
}

// drawCode draws a code of any rate, on either kernel.
func drawCode(t *rapid.T) *Code {
	n := rapid.OneOf(rapid.IntRange(2, 40), rapid.IntRange(2, 600)).Draw(t, "n")
	c := newCode(rapid.IntRange(max(n/8, 1), n-max(n/8, 1)).Draw(t, "k"), n)
	if rapid.Bool().Draw(t, "library") {
		c.kernel = libraryKernel{}
	}
	return c
}

func TestFieldIsTheLibrarys(t *testing.T) {
	f := field()
	for i := range 1 << 16 {
		a, b := element(i), element(i*40503)|1
		if got, want := f.mulLog(a, f.log[b]), (reedsolomon.LowLevel{}).GF16Mul(a, b); got != want {
			t.Fatalf("%#x * %#x = %#x, want %#x", a, b, got, want)
		}
	}
}

// With more sources than repairs the code is the library's Leopard code. With
// fewer, its first group of repairs is.
func TestExtendMatchesLeopard(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		c, size := drawCode(t), 64*rapid.IntRange(1, 12).Draw(t, "blocks")
		v := extended(c, rapid.Uint64().Draw(t, "seed"), 1, size)
		repairs := min(c.n-c.k, c.group)
		leopard, err := reedsolomon.New(c.k, repairs, reedsolomon.WithLeopardGF16(true))
		if err != nil {
			t.Fatal(err)
		}
		shards := make([][]byte, c.k+repairs)
		for i := range shards {
			shards[i] = v.From(0, i).Data[:size]
		}
		if ok, err := leopard.Verify(shards); !ok || err != nil {
			t.Fatalf("Verify = %v, %v", ok, err)
		}
	})
}

func checkSolveAndSymbol(t rapid.TB, c *Code, seed uint64, lines, size int) {
	v, order := extended(c, seed, lines, size), rand.New(rand.NewPCG(seed, 1)).Perm(c.n)
	work := stride.Lines{Data: make([]byte, lines*c.k*size), Line: c.k * size, Step: size}
	for slot, i := range order[:c.k] {
		stride.Copy(work.From(0, slot).Data, work.Line, v.From(0, i).Data, v.Line, size, lines)
	}
	c.Solver(order[:c.k]).Solve(work, work, lines, size)
	symbol := make([]byte, size)
	for line := range lines {
		sources, target := v.From(line, 0).Data[:c.k*size], order[line%c.n]
		if !bytes.Equal(work.From(line, 0).Data[:c.k*size], sources) {
			t.Fatalf("%d of %d: line %d decodes wrongly", c.k, c.n, line)
		}
		if c.Symbol(symbol, sources, target); !bytes.Equal(symbol, v.From(line, target).Data[:size]) {
			t.Fatalf("%d of %d: symbol %d of line %d differs from the transform's", c.k, c.n, target, line)
		}
	}
}

func TestSolveAndSymbolAgreeWithExtend(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		size := 2 * rapid.IntRange(1, 200).Draw(t, "elements")
		checkSolveAndSymbol(t, drawCode(t), rapid.Uint64().Draw(t, "seed"), rapid.IntRange(1, min(40, 2000/size)).Draw(t, "lines"), size)
	})
}

func TestCodesThatFillTheField(t *testing.T) {
	for _, code := range [][2]int{{32771, 49155}, {16387, 49155}, {16384, 49150}, {3334, 10000}, {6667, 10000}} {
		checkSolveAndSymbol(t, newCode(code[0], code[1]), 1, 8, 2)
	}
}

func TestPaddedSourcesNeedNotBeRead(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		c, size := drawCode(t), 2*rapid.IntRange(1, 200).Draw(t, "elements")
		live := rapid.IntRange(0, c.k).Draw(t, "live")
		got := stride.Lines{Data: random(rapid.Uint64().Draw(t, "seed"), c.n*size), Step: size}
		want := stride.Lines{Data: bytes.Clone(got.Data), Step: size}
		clear(want.Data[live*size:])
		c.Extend(want.From(0, c.k), want, 1, size)
		if c.ExtendPadded(got.From(0, c.k), got, live, 1, size); !bytes.Equal(got.Data[c.k*size:], want.Data[c.k*size:]) {
			t.Fatal("other repair symbols")
		}
	})
}
