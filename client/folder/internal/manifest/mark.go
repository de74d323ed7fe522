package manifest

import (
	"bytes"
	"encoding/binary"
)

// Manifests and packs are padded to sizes that leave these remainders. The chain records every blob's size, so
// the few blobs of an account that may belong to a folder are known without reading any, and without attributes.
// This holds for every version of the format: an older program must notice a manifest that it cannot read.
const (
	modulus      = 4093
	manifestMark = 2741
	packMark     = 1777
)

// MaxPadding is the most that padding adds to a manifest or a pack.
const MaxPadding = modulus - 1

// MaxEncryptedPadding is the same within an age file, whose size must then have the mark. That size leaps by a tag
// every 64 KiB, and may so pass over the nearest one that has it.
const MaxEncryptedPadding = 2 * modulus

const (
	manifestMagic = "\x89WALDIR\n"
	// encryptedMagic begins the plain text of an encrypted manifest.
	encryptedMagic = "\x89WALAGE\n"
	packMagic      = "\x89WALPAK\n"
)

// PackHeaderSize is the bytes before a pack's first chunk.
const PackHeaderSize = len(packMagic) + 4 + 16

// MayBeManifest reports whether a blob of that size can be a manifest.
func MayBeManifest(size int64) bool { return size%modulus == manifestMark }

// MayBePack reports whether a blob of that size can be a pack.
func MayBePack(size int64) bool { return size%modulus == packMark }

func pad(b []byte, mark int) []byte {
	return append(b, make([]byte, (mark-len(b)%modulus+modulus)%modulus)...)
}

// BeginPack appends a pack's header to b. The salt keeps the pack's ID apart from that of any blob that another
// store has made, so that nobody who deletes that blob deletes this pack.
func BeginPack(b []byte, salt [16]byte) []byte {
	return append(binary.BigEndian.AppendUint32(append(b, packMagic...), Version), salt[:]...)
}

// EndPack appends a pack's padding.
func EndPack(b []byte) []byte { return pad(b, packMark) }

// IsPack reports whether a blob that begins with these bytes is a pack.
func IsPack(header []byte) bool { return bytes.HasPrefix(header, []byte(packMagic)) }
