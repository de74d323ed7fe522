package sui

import (
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/walrusd/walrusd/chain/sui/internal/move"
)

// A staking pool's network address, of at most maxAddress bytes, is either the node's multiaddrs joined by
// commas, or the host and port of its HTTPS API. With the latter, the extra field libp2pField of its metadata
// says that it speaks libp2p too, and holds the multiaddrs, of which maxHints bytes are read.
const (
	maxAddress  = 259
	libp2pField = "libp2p"
	maxHints    = 2048
)

// MaxAddrsSize is the bytes that a node's addresses may take as text, with commas between.
const MaxAddrsSize = maxAddress

// apiAddress is where a node serves HTTPS. Its host is an IP address or a plain DNS name.
type apiAddress struct {
	host string
	port uint16
}

// hostName has a last label that begins with a letter, so that no resolver can take it for an IP address.
var hostName = regexp.MustCompile(`^([a-zA-Z0-9_][a-zA-Z0-9_-]{0,62}\.)*[a-zA-Z][a-zA-Z0-9_-]{0,62}\.?$`)

// parseAPIAddress reads HOST[:PORT]. Like production's client, it ignores a path.
func parseAPIAddress(text string) (apiAddress, bool) {
	const longestName = 253
	text, _, _ = strings.Cut(text, "/")
	host, digits, err := net.SplitHostPort(text)
	if err != nil {
		host, digits, err = net.SplitHostPort(text + ":443")
	}
	port, portErr := strconv.ParseUint(digits, 10, 16)
	if err != nil || portErr != nil || port == 0 {
		return apiAddress{}, false
	}
	if ip, err := netip.ParseAddr(host); err == nil {
		return apiAddress{ip.String(), uint16(port)}, ip.Zone() == ""
	}
	return apiAddress{strings.ToLower(host), uint16(port)}, len(host) <= longestName && hostName.MatchString(host)
}

// CheckAPIAddress says what is wrong with the form of a Candidate.APIAddress. It dials nothing.
func CheckAPIAddress(address string) error {
	_, err := publishedAPIAddress(address)
	return err
}

// publishedAPIAddress returns the text to put on chain. It refuses a path, on which the official SDK fails.
func publishedAPIAddress(address string) (string, error) {
	api, ok := parseAPIAddress(address)
	if !ok || strings.Contains(address, "/") {
		return "", fmt.Errorf("%.300q is not the address of a node's HTTPS API: expected HOST:PORT, as in node.example.org:9185", address)
	}
	return api.String(), nil
}

func (a apiAddress) String() string { return net.JoinHostPort(a.host, strconv.Itoa(int(a.port))) }

// withQUIC appends QUIC at a's host and port, which HTTPS leaves free.
func (a apiAddress) withQUIC(addrs []multiaddr.Multiaddr) []multiaddr.Multiaddr {
	protocol := "dns"
	if ip, err := netip.ParseAddr(a.host); err == nil && ip.Is4() {
		protocol = "ip4"
	} else if err == nil {
		protocol = "ip6"
	}
	quic, err := multiaddr.NewMultiaddr(fmt.Sprintf("/%s/%s/udp/%d/quic-v1", protocol, a.host, a.port))
	if err != nil || multiaddr.Contains(addrs, quic) {
		return addrs
	}
	return append(addrs, quic)
}

// hintsOf returns the multiaddrs of a node's metadata as text, and whether the node speaks libp2p.
func hintsOf(m move.NodeMetadata) (string, bool) {
	i := m.Extra.Index(libp2pField)
	if i < 0 {
		return "", false
	}
	text := m.Extra[i].Value
	if len(text) > maxHints {
		text = strings.Clone(text[:max(0, strings.LastIndexByte(text[:maxHints+1], ','))])
	}
	return text, true
}

// parseAddrs returns the multiaddrs in a network address, without those that are malformed.
func parseAddrs(address string) (addrs []multiaddr.Multiaddr) {
	for text := range strings.SplitSeq(address, ",") {
		if addr, err := multiaddr.NewMultiaddr(strings.TrimSpace(text)); err == nil {
			if addr, _ = peer.SplitAddr(addr); len(addr) > 0 {
				addrs = append(addrs, addr)
			}
		}
	}
	return addrs
}

// networkAddress is the inverse of parseAddrs.
func networkAddress(node peer.ID, addrs []multiaddr.Multiaddr) (string, error) {
	texts := make([]string, len(addrs))
	for i, addr := range addrs {
		bare, id := peer.SplitAddr(addr)
		if texts[i] = bare.String(); len(bare) == 0 || id != "" && id != node || strings.Contains(texts[i], ",") {
			return "", fmt.Errorf("%q cannot be an address of node %s: it is empty, has a comma or names another peer", addr, node)
		}
	}
	address := strings.Join(texts, ",")
	if len(address) > maxAddress {
		return "", fmt.Errorf("the addresses take %d bytes, and the contracts keep %d; list fewer, or use one /dnsaddr/NAME", len(address), maxAddress)
	}
	return address, nil
}
