package sui

import (
	"net/url"
	"strings"
	"testing"

	"github.com/walrusd/walrusd/chain/sui/internal/move"
)

var apiAddresses = map[string]string{
	"node.example:9185": "node.example:9185", "Node.Example": "node.example:443", "node.example:1/v1?x": "node.example:1",
	"192.0.2.1": "192.0.2.1:443", "[2001:DB8::1]": "[2001:db8::1]:443", "[::1]:9": "[::1]:9", "localhost:09": "localhost:9",

	"": "", ":443": "", "node.example:": "", "node.example:0": "", "node.example:65536": "", "node.example:+1": "",
	"https://node.example": "", "user@node.example": "", "node.example?x": "", "node.example#x": "", "a b": "", "a\n": "", "a..b": "",
	"::1": "", "[fe80::1%eth0]:1": "", "2130706433": "", "0x7f.1": "", "\u212a.example": "", "/ip4/192.0.2.1/tcp/1": "",
	strings.Repeat("a.", 127) + "a": "",
}

func TestAPIAddressesAreHostAndPortOrNothing(t *testing.T) {
	for text, want := range apiAddresses {
		if got, ok := parseAPIAddress(text); ok != (want != "") || ok && got.String() != want {
			t.Errorf("%q: got %q, %v; want %q", text, got, ok, want)
		}
	}
}

// What parses is the whole authority of a URL, and has a QUIC address.
func FuzzAPIAddress(f *testing.F) {
	for text := range apiAddresses {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		api, ok := parseAPIAddress(text)
		if !ok {
			return
		}
		u, err := url.Parse("https://" + api.String() + "/v1")
		if again, _ := parseAPIAddress(api.String()); err != nil || u.Host != api.String() || u.Path != "/v1" || again != api || len(api.withQUIC(nil)) != 1 {
			t.Fatalf("%q gives %q, URL %v, error %v", text, api, u, err)
		}
	})
}

func TestHintsAreBoundedAndCutBetweenAddresses(t *testing.T) {
	const addr = "/ip4/192.0.2.1/tcp/1111"
	text, ok := hintsOf(move.NodeMetadata{Extra: move.Pairs{{Key: libp2pField, Value: strings.Repeat(addr+",", 1000)}}})
	if addrs := parseAddrs(text); !ok || len(text) > maxHints || addrs[len(addrs)-1].String() != addr {
		t.Errorf("got %q, %v", text, ok)
	}
}
