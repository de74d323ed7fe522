package uploadrelay

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"math"
	"os"
	"strings"
	"testing"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// exchange is a line of testdata/relay.jsonl, which has what the official SDK sent and accepted.
type exchange struct {
	Path     string
	Blob     string          `json:"request_hex"`
	Response json.RawMessage `json:"response_json"`
	Input    string          `json:"first_input_hex"`
	Tip      uint64
}

func recorded(t testing.TB) (config, upload exchange) {
	decoder := json.NewDecoder(bytes.NewReader(must(os.ReadFile("testdata/relay.jsonl"))))
	if decoder.Decode(&config) != nil || decoder.Decode(&upload) != nil {
		t.Fatal("the vectors cannot be read")
	}
	return config, upload
}

func TestTheMessagesAreThoseOfTheOfficialSDK(t *testing.T) {
	config, upload := recorded(t)
	blob, tip := must(hex.DecodeString(upload.Blob)), must(ParseTip(config.Response))
	layout := must(codec.NewLayout(10, int64(len(blob))))
	if got := must(MarshalTip(tip)); !bytes.Equal(got, config.Response) || tip.For(layout) != upload.Tip {
		t.Errorf("the configuration is %s, and the tip %d", got, tip.For(layout))
	}
	_, query, _ := strings.Cut(upload.Path, "?")
	request, hash := must(ParseRequest(query)), sha256.Sum256(blob)
	if input := NewTipInput(hash[:], request.Nonce, layout.Size()); hex.EncodeToString(input[:]) != upload.Input {
		t.Errorf("the first input is %x", input)
	}
	certificate := must(ParseCertificate(upload.Response))
	if got := must(chain.ParseConfirmation(certificate.Message)); got.BlobID != request.BlobID || got.Object != request.Object {
		t.Errorf("%+v is certified for %+v", got, request)
	}
	if got := must(json.Marshal(NewReply(request.BlobID, certificate))); !bytes.Equal(got, upload.Response) {
		t.Errorf("the reply is %s", got)
	}
	if got := (Tip{Base: 1, PerKiB: math.MaxUint64}).For(layout); got != math.MaxUint64 {
		t.Errorf("a huge tip wraps round to %d", got)
	}
}

func FuzzMessages(f *testing.F) {
	config, upload := recorded(f)
	_, query, _ := strings.Cut(upload.Path, "?")
	for _, seed := range []string{string(config.Response), string(upload.Response), query, `"no_tip"`} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		if tip, err := ParseTip(body); err == nil && tip != nil && *must(ParseTip(must(MarshalTip(tip)))) != *tip {
			t.Errorf("%+v does not come back", tip)
		}
		if request, err := ParseRequest(string(body)); err == nil && request.Tip != (chain.Digest{}) && must(ParseRequest(request.Query())) != request {
			t.Errorf("%+v does not come back", request)
		}
		_, _ = ParseCertificate(body)
	})
}
