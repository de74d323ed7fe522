package serve

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"testing"

	"github.com/spf13/pflag"
)

func answers(t *testing.T, host string, listener net.Listener) bool {
	t.Helper()
	response, err := http.Get(fmt.Sprintf("http://%s:%d/", host, Address(listener).Port()))
	return err == nil && response.Body.Close() == nil && response.StatusCode == http.StatusTeapot
}

func serveTea(t *testing.T, listener net.Listener, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(Start(listener, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusTeapot) }), func(err error) { t.Error(err) }))
}

func TestTheDefaultIsOnBothLoopbacks(t *testing.T) {
	var flags Flags
	set := pflag.NewFlagSet("", pflag.ContinueOnError)
	if flags.Register(set); flags.ListenAddress() != "localhost:31415" {
		t.Errorf("the default is %s", flags.ListenAddress())
	}
	if err := set.Set("http", DefaultAddress); err != nil || flags.ListenAddress() != DefaultAddress {
		t.Errorf("an address that was given became %s (%v)", flags.ListenAddress(), err)
	}
	probe, err := net.Listen("tcp6", "[::1]:0")
	if err != nil {
		t.Skip("this machine has no IPv6")
	}
	_ = probe.Close()
	listener, err := Listen("localhost:0")
	if serveTea(t, listener, err); !answers(t, "127.0.0.1", listener) || !answers(t, "[::1]", listener) {
		t.Error("one of the loopbacks does not answer")
	}
}

func TestIPv4AloneWillDo(t *testing.T) {
	for name, probeWorks := range map[string]bool{"without IPv6": false, "with the port taken on ::1": true} {
		t.Run(name, func(t *testing.T) {
			listener, err := listenOnLoopbacks("0", func(network, address string) (net.Listener, error) {
				if network == "tcp4" || probeWorks && address == "[::1]:0" {
					return net.Listen("tcp4", "127.0.0.1:0")
				}
				return nil, errors.New("refused")
			})
			if serveTea(t, listener, err); !answers(t, "127.0.0.1", listener) {
				t.Error("127.0.0.1 does not answer")
			}
		})
	}
}
