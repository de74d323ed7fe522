package chain

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"strings"
	"testing"
)

const testWallet = "suiprivkey1qqqszqgpqyqszqgpqyqszqgpqyqszqgpqyqszqgpqyqszqgpqyqszasa5uj"

func keystore(flag, fill byte) []byte {
	return fmt.Appendf(nil, "[\r\n  %q\r\n]", base64.StdEncoding.EncodeToString(append([]byte{flag}, bytes.Repeat([]byte{fill}, 32)...)))
}

// The Ed25519 address is from @mysten/sui, and the others from OpenSSL's public keys.
func TestWalletsAreSuis(t *testing.T) {
	for flag, address := range []string{
		"0x29dfbf688abce7ab43bb8e70cae158ae961196e721440f515482f8ba1684390f",
		"0xf87edcc926ae7dded7f91ffddcb0ba6c9e3373946e89ec47e478c1bca90c750d",
		"0x575dc0072a3309367790cb4415ddc87df5ffa4360ccd2c29f7ec0515026cc0e1",
	} {
		w := must(ParseWallet(keystore(byte(flag), 1)))
		if w.Address().String() != address || fmt.Sprint(w) != address || must(ParseWallet([]byte(w.Text()))).Address() != w.Address() {
			t.Errorf("scheme %d has address %s, want %s", flag, w.Address(), address)
		}
		for i := range byte(16) { // half of all ECDSA signatures need their s lowered
			signature := w.Sign([32]byte{i})
			if signer, ok := Signer([32]byte{i}, signature); !ok || signer != w.Address() {
				t.Fatalf("scheme %d does not verify its own signature", flag)
			}
			if _, ok := Signer([32]byte{i, 1}, signature); ok {
				t.Fatalf("scheme %d verifies another digest", flag)
			}
		}
	}
	if got := NewWallet([32]byte(bytes.Repeat([]byte{1}, 32))).Text(); got != testWallet {
		t.Errorf("text is %s", got)
	}
}

func TestParseWallet(t *testing.T) {
	utf16 := []byte{0xff, 0xfe}
	for _, c := range []byte(testWallet + "\r\n") {
		utf16 = append(utf16, c, 0)
	}
	for _, file := range []string{"\ufeff" + testWallet + "\r\n", string(utf16), strings.ToUpper(testWallet), `["` + testWallet + `", "other"]`} {
		if w, err := ParseWallet([]byte(file)); err != nil || w.Text() != testWallet {
			t.Errorf("%q: %v", file, err)
		}
	}
	for file, want := range map[string]string{
		"": "expected a suiprivkey", "-----BEGIN PRIVATE KEY-----": "expected a suiprivkey", "[]": "empty", "[1]": "array of strings",
		testWallet[:len(testWallet)-1] + "q": "checksum", "AAAA": "3 bytes",
		string(keystore(5, 1)): "scheme 5", string(keystore(1, 0xff)): "out of range", string(keystore(2, 0)): "out of range",
	} {
		if _, err := ParseWallet([]byte(file)); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "qyqsz") {
			t.Errorf("%q: error %v, want %q and no secret", file, err, want)
		}
	}
}

func TestIDsAsText(t *testing.T) {
	type ids struct {
		O ObjectID
		A Address
		N NodeID
		W NetworkID
		D Digest
	}
	in, out := ids{ObjectID{1}, Address{2}, NodeID{3}, NetworkID{4}, Digest{31: 57}}, ids{}
	text := must(json.Marshal(in))
	if err := json.Unmarshal(text, &out); err != nil || out != in || in.D.String() != strings.Repeat("1", 31)+"z" {
		t.Errorf("%s came back as %v: %v", text, out, err)
	}
	if must(ParseObjectID("0x6")) != (ObjectID{31: 6}) {
		t.Error("a short object ID is misread")
	}
	for _, text := range []string{"", "0x", "0x6", in.A.String()[2:], in.A.String() + "0", "0x" + strings.Repeat("g", 64)} {
		if _, err := ParseAddress(text); err == nil {
			t.Errorf("%q is taken for an address", text)
		}
	}
}

func FuzzText(f *testing.F) {
	for _, seed := range []string{testWallet, string(keystore(2, 1)), "0x6", Digest{1}.String(), string(NewWallet([32]byte{}).Sign([32]byte{1}))} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		if w, err := ParseWallet(text); err == nil && must(ParseWallet([]byte(w.Text()))).Address() != w.Address() {
			t.Fatal("the wallet does not come back")
		}
		if id, err := ParseObjectID(string(text)); err == nil && must(ParseAddress(id.String())) != Address(id) {
			t.Fatal("the ID does not come back")
		}
		if d := new(Digest); d.UnmarshalText(text) == nil && d.String() != string(text) {
			t.Fatal("the digest does not come back")
		}
		if signer, ok := Signer([32]byte{2}, text); ok && signer == NewWallet([32]byte{}).Address() {
			t.Fatal("accepted a forged signature")
		}
	})
}
