package codec

import (
	"bytes"
	"context"
	"crypto/aes"
	"crypto/cipher"
	"crypto/sha256"
	"io"
)

// tester is what the helpers need of a test, a benchmark or a property.
type tester interface {
	Helper()
	Fatalf(format string, args ...any)
}

var axes = []Axis{Primary, Secondary}

func must(t tester, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

// keystream returns the blob of a test vector.
func keystream(seed string, size int) []byte {
	key := sha256.Sum256([]byte(seed))
	block, err := aes.NewCipher(key[:])
	if err != nil {
		panic(err)
	}
	blob := make([]byte, size)
	cipher.NewCTR(block, make([]byte, aes.BlockSize)).XORKeyStream(blob, blob)
	return blob
}

func layoutOf(t tester, shards, size int) Layout {
	t.Helper()
	l, err := NewLayout(shards, int64(size))
	must(t, err)
	return l
}

func firstIndexes(n int) []SliverIndex {
	indexes := make([]SliverIndex, n)
	for i := range indexes {
		indexes[i] = SliverIndex(i)
	}
	return indexes
}

// fixture is a blob with all of its slivers.
type fixture struct {
	*Metadata
	blob    []byte
	slivers [2][]byte
}

func capture(t tester, e *Encoded, blob []byte) fixture {
	t.Helper()
	f := fixture{Metadata: e.Metadata(), blob: blob}
	for _, axis := range axes {
		buf := bytes.NewBuffer(make([]byte, 0, f.layout.shards*f.layout.SliverSize(axis)))
		must(t, e.WriteSlivers(buf, axis, firstIndexes(f.layout.shards)))
		f.slivers[axis] = buf.Bytes()
	}
	must(t, e.Close())
	return f
}

func newFixture(t tester, shards int, blob []byte, o Options) fixture {
	t.Helper()
	e, err := Encode(background, bytes.NewReader(blob), layoutOf(t, shards, len(blob)), o)
	must(t, err)
	return capture(t, e, blob)
}

// pick returns a copy of some slivers.
func (f fixture) pick(axis Axis, indexes ...SliverIndex) []byte {
	size := f.layout.SliverSize(axis)
	data := make([]byte, 0, len(indexes)*size)
	for _, i := range indexes {
		data = append(data, f.slivers[axis][int(i)*size:][:size]...)
	}
	return data
}

// decoder returns a decoder that has been given those slivers.
func (f fixture) decoder(t tester, axis Axis, indexes []SliverIndex, o Options) *Decoder {
	t.Helper()
	d := NewDecoder(f.Metadata, axis, o)
	bad, err := d.Add(indexes, f.pick(axis, indexes...))
	if err != nil || len(bad) > 0 {
		t.Fatalf("Add = %v, %v", bad, err)
	}
	return d
}

func readAll(t tester, d *Decoder) []byte {
	t.Helper()
	r, err := d.Decode(background)
	must(t, err)
	blob, err := io.ReadAll(r)
	must(t, err)
	return blob
}

var background = context.Background()
