package client

import (
	"io"
	"mime"
	"net/http"
	"path/filepath"
	"strings"

	"github.com/walrusd/walrusd/chain"
)

// sniffSize is how much of a file http.DetectContentType looks at.
const sniffSize = 512

// FileAttributes returns a file's base name and media type, for StoreOptions.Attributes. The type follows from
// the name's extension if this machine knows it, and else from the first bytes of content. Bytes of the name
// that are not UTF-8 become U+FFFD.
func FileAttributes(path string, content io.ReaderAt) []chain.Attribute {
	name := strings.ToValidUTF8(filepath.Base(path), "\uFFFD")
	mediaType := mime.TypeByExtension(filepath.Ext(name))
	if mediaType == "" {
		head := make([]byte, sniffSize)
		n, _ := content.ReadAt(head, 0) // a short file gives io.EOF, and the store reports any other error
		mediaType = http.DetectContentType(head[:n])
	}
	return []chain.Attribute{{Key: chain.NameAttribute, Value: name}, {Key: chain.TypeAttribute, Value: mediaType}}
}
