//go:build netns && linux

package p2p

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"encoding/xml"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/walrusd/walrusd/internal/testkit/netlab"
)

// servePMP makes the router grant NAT-PMP requests, as RFC 6886 lays them out.
func servePMP(t *testing.T, nat *netlab.NAT) {
	var conn *net.UDPConn
	if err := nat.Router().Do(func() (err error) {
		conn, err = net.ListenUDP("udp4", net.UDPAddrFromAddrPort(netip.AddrPortFrom(nat.Gateway(), 5351)))
		return err
	}); err != nil {
		t.Fatal(err)
	}
	var serving sync.WaitGroup
	t.Cleanup(func() { conn.Close(); serving.Wait() })
	serving.Go(func() {
		granted := map[string]uint16{}
		for req := make([]byte, 12); ; {
			_, from, err := conn.ReadFromUDPAddrPort(req)
			if err != nil || t.Context().Err() != nil {
				return
			}
			resp := []byte{0, 128 + req[1], 0, 0, 0, 0, 0, 1}
			if protocol, mapping := map[byte]string{1: "udp", 2: "tcp"}[req[1]]; mapping {
				inside := netip.AddrPortFrom(from.Addr(), binary.BigEndian.Uint16(req[4:]))
				key := fmt.Sprint(protocol, inside)
				if granted[key] == 0 {
					granted[key] = 20000 + uint16(len(granted))
					nat.Forward(protocol, granted[key], inside)
				}
				resp = append(binary.BigEndian.AppendUint16(append(resp, req[4:6]...), granted[key]), req[8:]...)
			} else {
				resp = append(resp, nat.Router().IP().AsSlice()...)
			}
			_, _ = conn.WriteToUDPAddrPort(resp, from)
		}
	})
}

const (
	upnpService     = "urn:schemas-upnp-org:service:WANIPConnection:1"
	upnpDescription = `<root xmlns="urn:schemas-upnp-org:device-1-0"><device><deviceType>urn:schemas-upnp-org:device:WANConnectionDevice:1</deviceType>
		<serviceList><service><serviceType>` + upnpService + `</serviceType><controlURL>/control</controlURL></service></serviceList></device></root>`
)

// serveUPnP makes the router as much of an internet gateway device as it takes to map a port.
func serveUPnP(t *testing.T, nat *netlab.NAT) {
	var searches *net.UDPConn
	var control net.Listener
	if err := nat.Router().Do(func() (err error) {
		lan, err := net.InterfaceByName("lan")
		if err != nil {
			return err
		}
		if searches, err = net.ListenMulticastUDP("udp4", lan, &net.UDPAddr{IP: net.IPv4(239, 255, 255, 250), Port: 1900}); err != nil {
			return err
		}
		control, err = net.Listen("tcp4", nat.Gateway().String()+":0")
		return err
	}); err != nil {
		t.Fatal(err)
	}
	server := &http.Server{ReadHeaderTimeout: time.Minute, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodGet {
			fmt.Fprint(w, upnpDescription)
			return
		}
		_, action, _ := strings.Cut(strings.Trim(r.Header.Get("SOAPAction"), `"`), "#")
		var call struct {
			Protocol string     `xml:"Body>AddPortMapping>NewProtocol"`
			Outside  uint16     `xml:"Body>AddPortMapping>NewExternalPort"`
			Inside   uint16     `xml:"Body>AddPortMapping>NewInternalPort"`
			Client   netip.Addr `xml:"Body>AddPortMapping>NewInternalClient"`
		}
		if xml.NewDecoder(r.Body).Decode(&call) == nil && action == "AddPortMapping" && t.Context().Err() == nil {
			nat.Forward(strings.ToLower(call.Protocol), call.Outside, netip.AddrPortFrom(call.Client, call.Inside))
		}
		fmt.Fprintf(w, `<s:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/"><s:Body><u:%[1]sResponse xmlns:u=%[2]q>
			<NewRSIPAvailable>0</NewRSIPAvailable><NewNATEnabled>1</NewNATEnabled><NewExternalIPAddress>%[3]s</NewExternalIPAddress>
			</u:%[1]sResponse></s:Body></s:Envelope>`, action, upnpService, nat.Router().IP())
	})}
	var serving sync.WaitGroup
	t.Cleanup(func() { searches.Close(); server.Close(); serving.Wait() })
	serving.Go(func() { _ = server.Serve(control) })
	serving.Go(func() {
		for buf := make([]byte, 2048); ; {
			n, from, err := searches.ReadFromUDPAddrPort(buf)
			if err != nil {
				return
			}
			if search, err := http.ReadRequest(bufio.NewReader(bytes.NewReader(buf[:n]))); err == nil && strings.HasSuffix(search.Header.Get("ST"), "WANConnectionDevice:1") {
				_, _ = searches.WriteToUDPAddrPort(fmt.Appendf(nil, "HTTP/1.1 200 OK\r\nST: %s\r\nUSN: uuid:lab\r\nLOCATION: http://%s/\r\n\r\n", search.Header.Get("ST"), control.Addr()), from)
			}
		}
	})
}
