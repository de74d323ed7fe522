package serve

import (
	"fmt"
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/gateway"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/codec/quilt"
	"github.com/walrusd/walrusd/internal/pasted"
)

func TestBlocklistForms(t *testing.T) {
	blob, object := codec.BlobID{0xf8, 31: 0x80}, chain.ObjectID{7}
	id := blob.String() // it begins with a dash
	whole, part := blocklist{blobs: []codec.BlobID{blob}}, blocklist{blobs: []codec.BlobID{blob}, parts: 1}
	for text, want := range map[string]blocklist{
		id: whole, "# why\n\n" + id + " # because\n": whole, "---\n- " + id: whole, `["` + id + `"]`: whole,
		" " + id + "= \r\n": whole, "- " + id[:20] + " " + id[20:]: whole, pasted.FormatDecimal(blob): whole,
		"https://gateway.example/v1/blobs/" + id + "?fbclid=x#top": whole,
		quilt.Span{Start: 1, End: 2}.ID(blob).String():             part,
		"http://localhost:31415/v1/folders/" + id + "/a.png":       part,
		"[" + id + ", " + object.String() + "]":                    {blobs: whole.blobs, objects: []chain.ObjectID{object}},
	} {
		if got, err := parseBlocklist(text); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q gave %v and %v", text, got, err)
		}
	}
	for _, short := range []string{id[1:], "- " + id[1:]} {
		if _, err := parseBlocklist(id + "\n" + short); err == nil || !strings.HasPrefix(err.Error(), "line 2") {
			t.Errorf("%q gave %v", short, err)
		}
	}
}

func TestABlocklistFromAPipeIsNotReplacedByNothing(t *testing.T) {
	read, write, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer read.Close()
	path := fmt.Sprint("/dev/fd/", read.Fd())
	if _, err := os.Stat(path); err != nil {
		t.Skip("this system has no names for pipes")
	}
	fmt.Fprintln(write, chain.ObjectID{7})
	_ = write.Close()
	r, err := newReloader("", path, new(gateway.Config))
	if err != nil || len(r.first.objects) != 1 {
		t.Fatal(err)
	}
	if r.Client(func() *client.Client { return new(client.Client) })() != nil {
		t.Error("the gateway got its client before the object was looked up")
	}
	if _, err := r.reloadBlocklist(t.Context(), nil, nil); err == nil {
		t.Error("the pipe was read again")
	}
}

// A list that is taken means the same once its IDs are written in their usual form.
func FuzzParseBlocklist(f *testing.F) {
	f.Add("- " + codec.BlobID{1}.String() + "=\r\n[" + chain.ObjectID{2}.String() + "] # why")
	f.Fuzz(func(t *testing.T, text string) {
		list, err := parseBlocklist(text)
		if err != nil {
			return
		}
		again, err := parseBlocklist(fmt.Sprintln(list.blobs, list.objects))
		if list.parts = 0; err != nil || !reflect.DeepEqual(again, list) {
			t.Errorf("%q gave %v, and that gave %v and %v", text, list, again, err)
		}
	})
}
