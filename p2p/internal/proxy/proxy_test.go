package proxy

import (
	"bytes"
	"io"
	"net"
	"net/netip"
	"strings"
	"testing"

	manet "github.com/multiformats/go-multiaddr/net"
)

var loopback = proxies{netip.MustParsePrefix("127.0.0.0/8")}

func head(headers string) []byte {
	return []byte("GET / HTTP/1.1\r\nHost: a\r\n" + headers + "\r\n\r\n")
}

func TestClientIsTheLastAddressThatIsNotTrusted(t *testing.T) {
	const none = "invalid IP"
	for headers, want := range map[string]string{
		"X-Forwarded-For: 192.0.2.1":                               "192.0.2.1",
		"x-forwarded-for: 192.0.2.9, 192.0.2.1":                    "192.0.2.1",
		"X-Forwarded-For: 192.0.2.9\r\nX-Forwarded-For: 192.0.2.1": "192.0.2.1",
		"X-Forwarded-For: 192.0.2.9,192.0.2.1, 127.0.0.2":          "192.0.2.1",
		"X-Forwarded-For: 192.0.2.1:4711":                          "192.0.2.1",
		"X-Forwarded-For: ::ffff:192.0.2.1":                        "192.0.2.1",
		"X-Forwarded-For: [2001:db8::1]:4711":                      "2001:db8::1",
		"X-Forwarded-For: fe80::1%eth0":                            "fe80::1",
		"X-Forwarded-For: 127.0.0.3, 127.0.0.2":                    "127.0.0.3",
		"X-Forwarded-For: 192.0.2.9, unknown":                      none,
		"X-Real-IP: 192.0.2.9":                                     none,
		"no header":                                                none,
	} {
		if got := loopback.client(head(headers)); got.String() != want {
			t.Errorf("%q gave %s, want %s", headers, got, want)
		}
	}
}

// sentByProxy is a socket on which a proxy's bytes arrive in packets.
type sentByProxy struct {
	manet.Conn
	rest io.Reader
}

func (c sentByProxy) Read(p []byte) (int, error) { return c.rest.Read(p[:min(len(p), 1460)]) }
func (sentByProxy) RemoteAddr() net.Addr         { return &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: 1} }

func TestALongHeadDoesNotHideTheClient(t *testing.T) {
	const taken = maxHead + 4000 // net/http allows 4 KiB beyond its limit
	request := head("Padding: " + strings.Repeat("x", taken) + "\r\nX-Forwarded-For: 192.0.2.1")
	c := &proxiedConn{Conn: sentByProxy{rest: bytes.NewReader(request)}, trusted: loopback}
	if _, err := io.Copy(io.Discard, c); err != nil || c.RemoteAddr().String() != "192.0.2.1:1" {
		t.Errorf("the client is seen at %v: %v", c.RemoteAddr(), err)
	}
}

// Whatever a client has put into the header, the proxy's addition decides.
func FuzzClient(f *testing.F) {
	f.Add("192.0.2.9")
	f.Add("[::1]:1,,\"")
	f.Fuzz(func(t *testing.T, claimed string) {
		if strings.Contains(claimed, "\n") {
			t.Skip("a proxy passes on no line end")
		}
		if got := loopback.client(head("X-Forwarded-For: " + claimed + ", 192.0.2.1")); got.IsValid() && got.String() != "192.0.2.1" {
			t.Errorf("got %s", got)
		}
	})
}
