package client_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
)

func TestAFileIsTypedByItsNameAndElseByItsBytes(t *testing.T) {
	for _, c := range []struct{ path, content, name, mediaType string }{
		{"dir/photo.PNG", "text", "photo.PNG", "image/png"},
		{"report", "%PDF-1.7", "report", "application/pdf"},
		{"caf\xe9", "\x00\x01", "caf\uFFFD", "application/octet-stream"},
	} {
		want := []chain.Attribute{{Key: "name", Value: c.name}, {Key: "content-type", Value: c.mediaType}}
		if got := client.FileAttributes(c.path, strings.NewReader(c.content)); !slices.Equal(got, want) {
			t.Errorf("%q gives %q, want %q", c.path, got, want)
		}
	}
}
