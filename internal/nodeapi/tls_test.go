package nodeapi

import (
	"bytes"
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"encoding/pem"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func testKey(scalar byte) *ecdsa.PrivateKey {
	return must(ecdsa.ParseRawPrivateKey(elliptic.P256(), append(make([]byte, 31), scalar)))
}

func selfSigned(key *ecdsa.PrivateKey, hosts ...string) *tls.Certificate {
	return must(ParseCertificate(must(SelfSigned(key, hosts)), key))
}

func TestTheCertificateIsAsProductionsClientExpects(t *testing.T) {
	const name = "3e91c7.network.walrus.alt"
	leaf := selfSigned(testKey(23), "node.example", "192.0.2.1").Leaf
	subject := append(must(hex.DecodeString("30243122302006035504030c19")), name...)
	if !bytes.Equal(leaf.RawIssuer, subject) || !bytes.Equal(leaf.RawSubject, subject) || leaf.IsCA {
		t.Errorf("the issuer is %x, the subject %x, and IsCA %v", leaf.RawIssuer, leaf.RawSubject, leaf.IsCA)
	}
	for _, host := range []string{name, "node.example", "192.0.2.1"} {
		if err := leaf.VerifyHostname(host); err != nil {
			t.Error(err)
		}
	}
	if !leaf.Equal(selfSigned(testKey(23), "192.0.2.1", "node.example").Leaf) {
		t.Error("a restart would change the certificate")
	}
}

// healthy is a Service that only reports its health.
type healthy struct{ Service }

func (healthy) State() *chain.State      { return &chain.State{Shards: 10} }
func (healthy) Owned() codec.ShardSet    { return codec.ShardRange(0, 3) }
func (healthy) Health() protocols.Health { return protocols.Health{Status: protocols.Active, Epoch: 7} }

func serveHealth(t *testing.T, certificate *tls.Certificate) (address string) {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(Serve(listener, ServerConfig{Service: healthy{}, Certificate: func() *tls.Certificate { return certificate }}).Close)
	return listener.Addr().String()
}

func TestOnePortTakesEveryKindOfClient(t *testing.T) {
	certificate, trusted := selfSigned(testKey(1), "127.0.0.1"), x509.NewCertPool()
	trusted.AddCert(certificate.Leaf)
	address, config := serveHealth(t, certificate), &tls.Config{RootCAs: trusted}
	// Production's client does TLS without ALPN, and then speaks HTTP/2.
	noALPN := &http.Transport{Protocols: new(http.Protocols), DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := (&tls.Dialer{Config: config}).DialContext(ctx, network, address)
		return connection{conn, func() {}}, err
	}}
	noALPN.Protocols.SetUnencryptedHTTP2(true)
	for _, c := range []struct {
		scheme    string
		major     int
		transport *http.Transport
	}{
		{"https", 1, &http.Transport{TLSClientConfig: config.Clone()}},
		{"https", 2, &http.Transport{TLSClientConfig: config.Clone(), ForceAttemptHTTP2: true}},
		{"http", 2, noALPN},
	} {
		reply, err := c.transport.RoundTrip(must(http.NewRequestWithContext(t.Context(), http.MethodGet, c.scheme+"://"+address+"/v1/health", nil)))
		if err != nil {
			t.Fatal(err)
		}
		if reply.Body.Close(); reply.StatusCode != http.StatusOK || reply.ProtoMajor != c.major {
			t.Errorf("%s over HTTP/%d gave %s over %s", c.scheme, c.major, reply.Status, reply.Proto)
		}
	}
}

func TestAMemberIsKnownByItsKeyAlone(t *testing.T) {
	c, address := NewClient(ClientConfig{Shards: 10}), serveHealth(t, selfSigned(testKey(1), "another.example"))
	defer c.Close()
	h, err := c.Member(chain.Member{APIAddress: address, NetworkKey: compressed(testKey(1).Public())}).Health(t.Context())
	if err != nil || h.Status != protocols.Active || h.Epoch != 7 || h.Shards != 3 || h.MissingShards != 0 {
		t.Errorf("the health is %+v: %v", h, err)
	}
	for _, key := range [][]byte{compressed(testKey(2).Public()), nil} {
		if _, err := c.Member(chain.Member{APIAddress: address, NetworkKey: key}).Health(t.Context()); err == nil || !strings.Contains(err.Error(), "network key") {
			t.Errorf("with the key %x the error is %v", key, err)
		}
	}
}

func TestACertificateFileIsFollowed(t *testing.T) {
	key, other, path := testKey(1), testKey(2), filepath.Join(t.TempDir(), "chain.pem")
	write := func(parts ...[]byte) {
		if err := os.WriteFile(path, slices.Concat(parts...), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	foreign := must(SelfSigned(other, []string{"own-key.example"}))
	write(foreign)
	if _, err := OpenCertificate(path, key); err == nil || !strings.Contains(err.Error(), "peer key") {
		t.Errorf("a certificate for another key gave %v", err)
	}
	write(must(SelfSigned(key, []string{"first.example"})))
	file := must(OpenCertificate(path, key))
	for _, step := range []struct {
		text [][]byte
		host string
	}{
		{[][]byte{must(SelfSigned(key, []string{"second.example"}))}, "second.example"},
		{[][]byte{foreign[:100]}, "second.example"},
		{[][]byte{foreign, pem.EncodeToMemory(&pem.Block{Type: "EC PRIVATE KEY", Bytes: must(x509.MarshalECPrivateKey(other))})}, "own-key.example"},
	} {
		write(step.text...)
		file.readAt = time.Time{}
		if err := file.Certificate().Leaf.VerifyHostname(step.host); err != nil {
			t.Error(err)
		}
	}
}

func TestNoOriginTakesAllOfAQuota(t *testing.T) {
	q, near, far := newQuota(3, 2), originOf("[2001:db8::1]:1"), netip.MustParsePrefix("192.0.2.1/32")
	release := q.take(near, 2)
	if q.take(originOf("[2001:db8::2]:2"), 1) != nil || q.take(originOf("[::ffff:192.0.2.1]:1"), 1) == nil || q.take(far, 1) != nil {
		t.Error("the limits do not hold")
	}
	release()
	release()
	if q.used != 1 || q.byOrigin[far] != 1 || len(q.byOrigin) != 1 {
		t.Errorf("in use are %d: %v", q.used, q.byOrigin)
	}
}
