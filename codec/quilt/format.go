// Package quilt is production's format for many small files in one blob. It does no I/O of its own.
//
// A quilt fills the source matrix of its blob exactly. It holds an index and then one patch for each file, and each of
// those starts a fresh column and runs down whole columns. A column is a secondary sliver, so one patch can be
// fetched and verified alone. docs/quilts.md has the bytes.
//
// Start with [New] to write a quilt, and with [ReadIndex] and [ReadPatch] to read one.
package quilt

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/bcs"
)

// MaxIndexSize bounds the bytes of a quilt's identifiers and tags, which a reader of the index holds in memory.
const MaxIndexSize = 4 << 20

const (
	version = 1
	// indexPrefix is the version and the length, and patchPrefix those and the mask.
	indexPrefix, patchPrefix = 5, 6
	maskTagged               = 1

	maxIndexColumns = 10
	maxIdentifier   = 65531
	maxTags         = math.MaxUint16
)

var (
	// ErrBadFiles means that files cannot be made into a quilt.
	ErrBadFiles = errors.New("cannot make a quilt")
	// ErrMalformed means that a blob is no quilt, or that the columns asked for hold no patch.
	ErrMalformed = errors.New("not a readable quilt")
)

// File is what a patch holds.
type File struct {
	// Identifier is the file's name within its quilt. It may be any text without control characters and trailing
	// white space, "../x" too, so it is not safe to use as a path.
	Identifier string
	Tags       map[string]string
	Content    *io.SectionReader
}

// Patch is an entry of a quilt's index.
type Patch struct {
	Identifier string
	// Tags is never nil.
	Tags map[string]string
	Span
}

// Span is the columns of a patch, from Start up to but not including End.
type Span struct{ Start, End uint16 }

// MaxFiles returns how many files a quilt can hold at a shard count.
func MaxFiles(shards int) int { return columnCount(shards) - 1 }

func rowCount(shards int) int    { return codec.SliversNeeded(shards, codec.Primary) }
func columnCount(shards int) int { return codec.SliversNeeded(shards, codec.Secondary) }

// columnsFor returns how many columns of columnSize bytes a piece of size bytes takes.
func columnsFor(size, columnSize int64) int64 { return (size + columnSize - 1) / columnSize }

func checkIdentifier(identifier string) error {
	switch {
	case identifier == "":
		return errors.New("an identifier is empty")
	case len(identifier) > maxIdentifier:
		return fmt.Errorf("the identifier %.60q has %d bytes, and at most %d fit", identifier, len(identifier), maxIdentifier)
	case !utf8.ValidString(identifier):
		return fmt.Errorf("the identifier %.60q is not UTF-8", identifier)
	case strings.ContainsFunc(identifier, unicode.IsControl):
		return fmt.Errorf("the identifier %.60q has a control character", identifier)
	case strings.TrimRightFunc(identifier, unicode.IsSpace) != identifier:
		return fmt.Errorf("the identifier %.60q ends in white space", identifier)
	}
	return nil
}

// encodeTags writes a BCS map. Its order is that of the encoded keys, so a shorter key comes first.
func encodeTags(tags map[string]string) bcs.Buffer {
	keys := slices.SortedFunc(maps.Keys(tags), func(a, b string) int {
		return bytes.Compare(bcs.Buffer{}.Text(a), bcs.Buffer{}.Text(b))
	})
	encoded := bcs.Buffer{}.Len(len(keys))
	for _, key := range keys {
		encoded = encoded.Text(key).Text(tags[key])
	}
	return encoded
}

// decodeTags takes the keys in any order, since older SDKs did not sort them.
func decodeTags(r *bcs.Reader) (map[string]string, error) {
	tags := map[string]string{}
	for range r.Len(2) {
		key, value := r.Bytes(), r.Bytes()
		if _, repeated := tags[string(key)]; repeated || !utf8.Valid(key) || !utf8.Valid(value) {
			return nil, fmt.Errorf("the tag %.60q is repeated, cut short or not UTF-8", key)
		}
		tags[string(key)] = string(value)
	}
	return tags, r.Err()
}
