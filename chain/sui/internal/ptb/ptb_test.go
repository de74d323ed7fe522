package ptb

import (
	"bytes"
	"testing"

	"github.com/walrusd/walrusd/chain"
)

// Any bytes come back as the first input that they were made, and as a transaction they give only a part of themselves.
func FuzzFirstInput(f *testing.F) {
	for _, seed := range []string{"", "\x00\x00\x01\x00\x02ab", "\x00\x00\x01\x00\xff\xff\xff\xff\x0f", "\x00\x00\x01\x01\x02ab", "\x00\x01\x01\x00\x02ab"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if input := Transaction(data).FirstInput(); input != nil && (!bytes.HasPrefix(data, []byte{0, 0}) || !bytes.Contains(data[5:], input)) {
			t.Fatalf("%x has the first input %x", data, input)
		}
		var pure, object Builder
		pure.Raw(data)
		if got := pure.Finish(chain.Address{}, Gas{}).FirstInput(); got == nil || !bytes.Equal(got, data) {
			t.Fatalf("the input %x came back as %x", data, got)
		}
		object.Read(Clock)
		object.Raw(data)
		if got := object.Finish(chain.Address{}, Gas{}).FirstInput(); got != nil {
			t.Fatalf("an object came back as %x", got)
		}
	})
}
