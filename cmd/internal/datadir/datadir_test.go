package datadir

import (
	"os"
	"reflect"
	"testing"
)

// Every later version must read this sample as it is.
const contactV1 = `{
  "version": 1,
  "peerId": "QmSelf",
  "addrs": ["/ip4/127.0.0.1/tcp/4001/p2p/QmSelf"],
  "http": "http://127.0.0.1:31415",
  "members": ["/ip4/127.0.0.1/tcp/4002/p2p/QmOther"],
  "keyFile": "key.pem",
  "joined": true,
  "ports": {"/ip4/127.0.0.1/tcp/0": 4001}
}`

func TestReadsAVersion1Contact(t *testing.T) {
	dir := Dir(t.TempDir())
	if err := os.WriteFile(dir.Path("contact.json"), []byte(contactV1), 0o600); err != nil {
		t.Fatal(err)
	}
	want := Contact{
		Version: 1, PeerID: "QmSelf", Addrs: []string{"/ip4/127.0.0.1/tcp/4001/p2p/QmSelf"}, HTTP: "http://127.0.0.1:31415",
		Members: []string{"/ip4/127.0.0.1/tcp/4002/p2p/QmOther"}, KeyFile: "key.pem", Joined: true,
		Ports: map[string]int{"/ip4/127.0.0.1/tcp/0": 4001},
	}
	if got, err := dir.Contact(); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v (%v), want %+v", got, err, want)
	}
}
