package node

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/tls"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"

	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/gather"
	"github.com/walrusd/walrusd/internal/nodeapi"
	"github.com/walrusd/walrusd/node/internal/serve"
	"github.com/walrusd/walrusd/p2p"
)

// certificateName is the file in the data directory with the self-signed certificate, for callers to trust.
const certificateName = "node-api.pem"

// APIConfig has a node serve production's HTTPS node API beside the libp2p protocols; see docs/node-api.md.
type APIConfig struct {
	// Listen is the host and TCP port. If it is empty, the API is off.
	Listen string
	// Hosts are further names and IP addresses for the self-signed certificate. It always has the one
	// listened on, and the one that the chain lists.
	Hosts []string
	// CertificateFile, if set, is a PEM chain to use in its place, for the peer key or with a private key of its own.
	// A change to the file takes effect within a second.
	CertificateFile string
}

// apiPort is what Start opens for the API, so that a mistake shows at once.
type apiPort struct {
	listener net.Listener
	key      *ecdsa.PrivateKey
	// file is nil for a self-signed certificate.
	file *nodeapi.CertificateFile
}

// tlsKey returns the peer key if that is a P-256 one, as on Sui, and otherwise such a key derived from it.
func tlsKey(peerKey crypto.PrivKey) (*ecdsa.PrivateKey, error) {
	std, _ := crypto.PrivKeyToStdKey(peerKey)
	if key, ok := std.(*ecdsa.PrivateKey); ok && key.Curve == elliptic.P256() {
		return key, nil
	}
	seed, err := p2p.DeriveSecret(peerKey, "node-api")
	if err != nil {
		return nil, err
	}
	seed[0] &= 0x7f // below the order of the curve
	return ecdsa.ParseRawPrivateKey(elliptic.P256(), seed[:])
}

// open returns nil if the API is off. listener is nil but in tests.
func (c APIConfig) open(peerKey crypto.PrivKey, listener net.Listener) (port *apiPort, err error) {
	if c.Listen == "" {
		return nil, nil
	}
	port = &apiPort{listener: listener}
	if port.key, err = tlsKey(peerKey); err != nil {
		return nil, err
	}
	if c.CertificateFile != "" {
		if port.file, err = nodeapi.OpenCertificate(c.CertificateFile, port.key); err != nil && peerKey.Type() != crypto.ECDSA {
			err = fmt.Errorf("%w (this node's peer key is %v and is not used for TLS, so the file needs its own)", err, peerKey.Type())
		}
	} else {
		_, err = nodeapi.SelfSigned(port.key, c.Hosts)
	}
	if err != nil {
		return nil, fmt.Errorf("the node API's certificate: %w", err)
	}
	if listener != nil {
		return port, nil
	}
	if port.listener, err = net.Listen("tcp", c.Listen); err != nil {
		return nil, fmt.Errorf("the node API cannot listen: %w; give it a host of this machine and a free port, as in 0.0.0.0:9185", err)
	}
	return port, nil
}

func (p *apiPort) close() {
	if p != nil {
		_ = p.listener.Close() // the server may have closed it
	}
}

// APIAddr returns the host and port on which the node API listens. It is not valid if the API is off.
func (n *Node) APIAddr() netip.AddrPort {
	if n.api == nil {
		return netip.AddrPort{}
	}
	addr := n.api.listener.Addr().(*net.TCPAddr).AddrPort()
	return netip.AddrPortFrom(addr.Addr().Unmap(), addr.Port())
}

// certificate returns the source of the API's certificate.
func (n *Node) certificate(state *chain.State) (func() *tls.Certificate, error) {
	if n.api.file != nil {
		return n.api.file.Certificate, nil
	}
	hosts := slices.Clone(n.config.API.Hosts)
	if addr := n.APIAddr().Addr(); !addr.IsUnspecified() {
		hosts = append(hosts, addr.WithZone("").String())
	}
	for _, m := range slices.Concat(state.Current.Members, state.Others) {
		if host, _, err := net.SplitHostPort(m.APIAddress); err == nil && m.PeerID == n.host.ID() {
			hosts = append(hosts, host)
		}
	}
	text, err := nodeapi.SelfSigned(n.api.key, hosts)
	if err != nil {
		return nil, err
	}
	if err := os.WriteFile(filepath.Join(n.config.Dir, certificateName), text, 0o600); err != nil {
		log.Warnf("cannot save a copy of the node API's certificate: %v", err)
	}
	certificate, err := nodeapi.ParseCertificate(text, n.api.key)
	return func() *tls.Certificate { return certificate }, err
}

// serveAPI starts answering over HTTPS, and returns what stops that.
func (n *Node) serveAPI(p *parts, certificate func() *tls.Certificate, gatherer *gather.Gatherer) (stop func()) {
	service := serve.NewAPI(p.service, func(ctx context.Context, id codec.BlobID) (*codec.Metadata, error) {
		found, err := gatherer.Metadata(ctx, p.follower.View().State, []codec.BlobID{id})
		if err != nil {
			return nil, err
		}
		return found[0].Meta, found[0].Err
	})
	server := nodeapi.Serve(n.api.listener, nodeapi.ServerConfig{
		Service: service, Key: n.identity.BLS.Public(), Certificate: certificate, Closed: p.controlPlane.closed, Observe: n.stats.observe,
	})
	return func() {
		server.Close()
		service.Close()
	}
}
