package walrusd

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"os"
	"path/filepath"
	"testing"

	"github.com/walrusd/walrusd/chain"
)

func TestAmountsOfWAL(t *testing.T) {
	for text, want := range map[string]uint64{
		"1": 1e9, "2.5": 25e8, "1000.000000001": 1e12 + 1,
		"": 0, "0.9": 0, "-1": 0, "1e3": 0, "1,000": 0, "1.0000000001": 0, "1.2.3": 0, "18446744074": 0,
	} {
		if got, err := parseWAL(text); got != want || (err != nil) != (want == 0) {
			t.Errorf("%q gave %d (%v)", text, got, err)
		}
	}
}

func TestFormsOfABLSKey(t *testing.T) {
	raw, path := bytes.Repeat([]byte{0x17}, 32), filepath.Join(t.TempDir(), "key")
	want, err := chain.ParseSecretKey(raw)
	if err != nil {
		t.Fatal(err)
	}
	inBase64 := base64.StdEncoding.EncodeToString
	for content, good := range map[string]bool{
		string(raw): true, "0x" + hex.EncodeToString(raw) + "\r\n": true, inBase64(raw): true, inBase64(append([]byte{4}, raw...)): true,
		"": false, inBase64(append([]byte{0}, raw...)): false, string(bytes.Repeat([]byte{0xff}, 32)): false,
	} {
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		if key, err := loadBLSKey(path); (err == nil) != good || good && key.Public() != want.Public() {
			t.Errorf("%q gave error %v", content, err)
		}
	}
}
