package local

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/internal/bech32"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
	"github.com/walrusd/walrusd/p2p"
)

const (
	tokenPrefix  = "walrusinvite"
	tokenVersion = 1
	// maxToken bounds the text that is taken for a token, and minToken is below the length of any.
	minToken, maxToken = 100, 8 << 10
)

// Token is what an invited node or account is given: an invitation's secret, and how to find its network.
type Token struct {
	Network chain.NetworkID
	// Writer says that it is for an account, and not for a node.
	Writer bool
	// Peers are a few nodes of the network.
	Peers []peer.AddrInfo

	secret [rules.NonceSize]byte
}

func (t Token) key() ed25519.PrivateKey {
	seed := rules.Hash("invitation key", t.secret[:])
	return ed25519.NewKeyFromSeed(seed[:])
}

// ID returns the ID of the token's invitation.
func (t Token) ID() InvitationID { return InvitationID(t.key()[ed25519.SeedSize:]) }

// String names the invitation, so that printing a token gives no secret away.
func (t Token) String() string { return "invitation " + t.ID().String() }

// Text returns the token, with its secret, as one word of lower-case letters and digits.
func (t Token) Text() string {
	wire := &pb.Token{Network: t.Network[:], Secret: t.secret[:], Writer: t.Writer}
	for _, info := range t.Peers {
		contact := &pb.Contact{PeerId: []byte(info.ID)}
		for _, addr := range info.Addrs {
			contact.Addrs = append(contact.Addrs, addr.Bytes())
		}
		wire.Contacts = append(wire.Contacts, contact)
	}
	return bech32.Encode(tokenPrefix, append([]byte{tokenVersion}, rules.Encode(wire)...))
}

// tokenLetters returns text in lower case, without what a chat or a mail puts around a word or into it.
func tokenLetters(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, text)
}

// IsToken reports whether text is meant as a token, whole or damaged, and so must be kept out of messages.
func IsToken(text string) bool {
	letters := tokenLetters(text)
	return !strings.Contains(text, "/") && (strings.Contains(letters, tokenPrefix) || len(letters) >= minToken)
}

// ParseToken is the inverse of Token.Text. It ignores case, white space and punctuation. Its errors never quote the text.
func ParseToken(text string) (*Token, error) {
	damaged := errors.New("the invitation's token is cut short or mistyped; copy it again, from " + tokenPrefix + " to its end")
	if len(text) > maxToken {
		return nil, damaged
	}
	raw, err := bech32.Decode(tokenPrefix, tokenLetters(text))
	if err != nil || len(raw) == 0 {
		return nil, damaged
	}
	if raw[0] != tokenVersion {
		return nil, fmt.Errorf("the invitation's token has version %d, and this program knows version %d; upgrade it", raw[0], tokenVersion)
	}
	var wire pb.Token
	if proto.Unmarshal(raw[1:], &wire) != nil || len(wire.Network) != len(chain.NetworkID{}) || len(wire.Secret) != rules.NonceSize || len(wire.Contacts) == 0 {
		return nil, damaged
	}
	t := &Token{Network: chain.NetworkID(wire.Network), Writer: wire.Writer, secret: [rules.NonceSize]byte(wire.Secret)}
	for _, contact := range wire.Contacts {
		id, err := peer.IDFromBytes(contact.PeerId)
		if err != nil {
			return nil, damaged
		}
		t.Peers = append(t.Peers, peer.AddrInfo{ID: id, Addrs: rules.ParseAddrs(contact.Addrs)})
	}
	return t, nil
}

// ParsePeers is p2p.ParsePeers for a list in which one item may be a token, whose peers then count too. If a
// token has been broken into several items, as at the ends of its lines, it joins them.
func ParsePeers(texts []string) (peers []peer.AddrInfo, token *Token, err error) {
	isAddress := func(text string) bool { return strings.Contains(text, "/") }
	if rest := strings.Join(slices.DeleteFunc(slices.Clone(texts), isAddress), ""); IsToken(rest) {
		if strings.Count(tokenLetters(rest), tokenPrefix) > 1 {
			return nil, nil, errors.New("there are several tokens of invitations; keep the newest")
		}
		if token, err = ParseToken(rest); err != nil {
			return nil, nil, err
		}
		texts = slices.DeleteFunc(slices.Clone(texts), func(text string) bool { return !isAddress(text) })
	}
	if slices.ContainsFunc(texts, func(text string) bool { return strings.Contains(tokenLetters(text), tokenPrefix+"1") }) {
		return nil, nil, errors.New("give an invitation's token alone, with no address or path joined to it")
	}
	if peers, err = p2p.ParsePeers(texts); err == nil && token != nil {
		peers = append(peers, token.Peers...)
	}
	return peers, token, err
}
