package local

import (
	"fmt"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/internal/bech32"
)

const (
	samplePeer = "12D3KooWAVFptMhnjr39u3WvxdY7ELmpyT5ZAXrLZA2VmNzMWvHk"
	// sampleText is a token of version 1, which every later release must read.
	sampleText = "walrusinvite1qy9zqqgqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqzggqyqqqqqqqqqqqqqqqqqqqqqqqqxqpyfyq5fsqysyqzy3qp8m84mj6kv6xc97r7uag23lzm0ah2drnx0spvtq0n735vu9n50n3yzqycqqqyqgx02upy9pkp3hx7er99ejhsctdwpkxtygz02uv6qcszk4hx"
	sampleID   = "9294c87bdf53"
)

func sampleToken() Token {
	addrs := []multiaddr.Multiaddr{multiaddr.StringCast("/ip4/192.0.2.1/tcp/31416"), multiaddr.StringCast("/dns4/node.example/udp/31416/quic-v1")}
	return Token{Network: chain.NetworkID{1}, Writer: true, Peers: []peer.AddrInfo{{ID: must(peer.Decode(samplePeer)), Addrs: addrs}}, secret: [16]byte{2}}
}

func TestATokenSurvivesPasting(t *testing.T) {
	token := sampleToken()
	if token.Text() != sampleText || token.ID().String() != sampleID {
		t.Fatalf("the token is %s, of invitation %s", token.Text(), token.ID())
	}
	if shown := fmt.Sprintf("%v %+v %s", token, &token, token); shown != strings.TrimSpace(strings.Repeat("invitation "+sampleID+" ", 3)) {
		t.Fatalf("a log would show %s", shown)
	}
	head, tail := sampleText[:70], sampleText[70:]
	for _, pasted := range [][]string{
		{sampleText}, {" " + sampleText + "\r\n"}, {"“" + sampleText + "”."}, {"`" + sampleText + "`"}, {strings.ToUpper(sampleText)},
		{"W" + sampleText[1:]}, {head + "\n> " + tail}, {head + "\u200b" + tail}, {head + "-\n" + tail}, {head, tail},
		{"/ip4/192.0.2.9/tcp/1/p2p/" + samplePeer, sampleText},
	} {
		if peers, got, err := ParsePeers(pasted); err != nil || got.Text() != sampleText || len(peers[len(peers)-1].Addrs) != 2 {
			t.Errorf("%q gave %v, %v and %v", pasted, peers, got, err)
		}
	}
}

func TestADamagedTokenIsRefusedAndNotShown(t *testing.T) {
	check := func(words string, texts ...string) {
		t.Helper()
		_, _, err := ParsePeers(texts)
		if refused(t, err, nil, words); strings.Contains(err.Error(), sampleText[75:90]) {
			t.Fatalf("the error shows the secret: %v", err)
		}
	}
	for i := len(tokenPrefix); i < len(sampleText); i++ {
		other := "q"
		if sampleText[i] == 'q' {
			other = "p"
		}
		check("copy it again", sampleText[:i]+other+sampleText[i+1:])
		check("copy it again", sampleText[:i])
	}
	check("copy it again", sampleText[5:])
	check("keep the newest", sampleText, sampleText)
	check("alone", "/ip4/192.0.2.1/"+sampleText)
	check("upgrade", bech32.Encode(tokenPrefix, []byte{tokenVersion + 1}))
}

func FuzzParseToken(f *testing.F) {
	f.Add(must(bech32.Decode(tokenPrefix, sampleText)))
	f.Add([]byte(sampleText))
	f.Fuzz(func(t *testing.T, data []byte) {
		// The second has a good checksum, so that the fuzzer gets past it.
		for _, text := range []string{string(data), bech32.Encode(tokenPrefix, data)} {
			_, token, err := ParsePeers([]string{text})
			if err != nil || token == nil {
				continue
			}
			if again, err := ParseToken(token.Text()); err != nil || again.Text() != token.Text() || again.ID() != token.ID() {
				t.Fatalf("%q does not survive being printed: %v", text, err)
			}
		}
	})
}
