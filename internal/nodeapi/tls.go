package nodeapi

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"math/big"
	"net"
	"os"
	"slices"
	"sync"
	"time"
)

// compressed returns a P-256 key as the chain records it, and nil for any other kind.
func compressed(key crypto.PublicKey) []byte {
	public, ok := key.(*ecdsa.PublicKey)
	if !ok || public.Curve != elliptic.P256() {
		return nil
	}
	point, err := public.Bytes() // 04, x, y
	if err != nil {
		return nil
	}
	return append([]byte{2 | point[64]&1}, point[1:33]...)
}

// serverName is the name that production derives from a network key. A byte below 16 has one digit.
func serverName(key []byte) string {
	return fmt.Sprintf("%x%x%x%x.network.walrus.alt", key[0], key[1], key[2], key[3])
}

// steadySigner signs as in RFC 6979, so that the certificate is the same at each start and can be trusted as a file.
type steadySigner struct{ *ecdsa.PrivateKey }

func (s steadySigner) Sign(_ io.Reader, digest []byte, options crypto.SignerOpts) ([]byte, error) {
	return s.PrivateKey.Sign(nil, digest, options)
}

// SelfSigned returns, as PEM, the certificate that production's clients accept of a node with that P-256 key, which
// they reach under one of the hosts.
func SelfSigned(key *ecdsa.PrivateKey, hosts []string) ([]byte, error) {
	name := serverName(compressed(key.Public()))
	// They compare the issuer byte for byte with a UTF8String, and pkix.Name would make a PrintableString.
	commonName := pkix.AttributeTypeAndValue{Type: asn1.ObjectIdentifier{2, 5, 4, 3}, Value: asn1.RawValue{Tag: asn1.TagUTF8String, Bytes: []byte(name)}}
	subject, err := asn1.Marshal(pkix.RDNSequence{{commonName}})
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1), RawSubject: subject, DNSNames: []string{name},
		NotBefore: time.Date(1975, 1, 1, 0, 0, 0, 0, time.UTC), NotAfter: time.Date(4096, 1, 1, 0, 0, 0, 0, time.UTC),
	}
	for _, host := range slices.Compact(slices.Sorted(slices.Values(hosts))) {
		if ip := net.ParseIP(host); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, host)
		}
	}
	der, err := x509.CreateCertificate(nil, template, template, key.Public(), steadySigner{key})
	if err != nil {
		return nil, fmt.Errorf("make a certificate for %q: %w", hosts, err)
	}
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), nil
}

// ParseCertificate reads a PEM chain for key, or for a private key that comes with it.
func ParseCertificate(text []byte, key *ecdsa.PrivateKey) (*tls.Certificate, error) {
	keyText := text
	if !bytes.Contains(text, []byte("PRIVATE KEY-----")) {
		der, err := x509.MarshalPKCS8PrivateKey(key)
		if err != nil {
			return nil, err
		}
		keyText = pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})
	}
	certificate, err := tls.X509KeyPair(text, keyText)
	if err != nil {
		return nil, fmt.Errorf("%w; expected a PEM chain for the node's peer key, or one with its own private key in the same file", err)
	}
	return &certificate, nil
}

// maxCertificateFile is far more than any chain takes.
const maxCertificateFile = 1 << 20

// CertificateFile is a certificate that follows the changes of its file.
type CertificateFile struct {
	path string
	key  *ecdsa.PrivateKey

	mu          sync.Mutex // guards all below
	certificate *tls.Certificate
	// text is the file as it was last read, whether that was good or not, and readAt when.
	text   []byte
	readAt time.Time
}

// OpenCertificate reads a file as ParseCertificate does.
func OpenCertificate(path string, key *ecdsa.PrivateKey) (*CertificateFile, error) {
	f := &CertificateFile{path: path, key: key}
	return f, f.read()
}

func (f *CertificateFile) read() error {
	f.readAt = time.Now()
	file, err := os.Open(f.path)
	var text []byte
	if err == nil {
		text, err = io.ReadAll(io.LimitReader(file, maxCertificateFile))
		err = errors.Join(err, file.Close())
	}
	if f.certificate != nil && bytes.Equal(text, f.text) {
		return nil
	}
	if f.text = text; err != nil {
		return err
	}
	certificate, err := ParseCertificate(text, f.key)
	if err != nil {
		return fmt.Errorf("%s: %w", f.path, err)
	}
	if f.certificate = certificate; !f.key.PublicKey.Equal(certificate.Leaf.PublicKey) {
		log.Warnf("the certificate in %s is not for the node's peer key: browsers take it, but on Sui other nodes and Walrus's own client do not", f.path)
	}
	return nil
}

// Certificate returns the newest good certificate. It looks at the file at most once a second.
func (f *CertificateFile) Certificate() *tls.Certificate {
	f.mu.Lock()
	defer f.mu.Unlock()
	if time.Since(f.readAt) > time.Second {
		if err := f.read(); err != nil {
			log.Warnf("the node API goes on with the certificate that it has: %v", err)
		}
	}
	return f.certificate
}

// pinned returns the TLS settings that accept a server by its network key alone.
func pinned(key []byte) *tls.Config {
	return &tls.Config{
		InsecureSkipVerify: true, // the handshake still proves that the server has the certificate's key
		VerifyConnection: func(state tls.ConnectionState) error {
			if got := compressed(state.PeerCertificates[0].PublicKey); got == nil || !bytes.Equal(got, key) {
				return errors.New("its certificate is not for the network key that the chain lists")
			}
			return nil
		},
	}
}
