package manifest

import (
	"encoding/binary"
	"time"
)

// PrefixSize is the bytes that HeadSize needs.
const PrefixSize = len(manifestMagic) + 4 + 4

// The least bytes that one item of each list takes.
const (
	packBytes  = 32 + 4
	chunkBytes = 32 + 3*4
	entryBytes = 1 + 2 + 2 + 12 + 2
)

var be = binary.BigEndian

func appendText(b []byte, text string) []byte {
	return append(be.AppendUint16(b, uint16(len(text))), text...)
}

func appendTime(b []byte, t time.Time) []byte {
	return be.AppendUint32(be.AppendUint64(b, uint64(t.Unix())), uint32(t.Nanosecond()))
}

// Encode returns the manifest's blob or, if it has recipients, the plain text for that, without padding. It checks
// nothing; Parse does.
func (m *Manifest) Encode() []byte {
	magic, encrypted := manifestMagic, len(m.Recipients) > 0
	if encrypted {
		magic = encryptedMagic
	}
	b := be.AppendUint32(be.AppendUint32([]byte(magic), Version), 0)
	b = appendText(appendTime(append(b, m.Nonce[:]...), m.Created), m.Name)
	b = be.AppendUint64(be.AppendUint32(b, uint32(m.Files)), uint64(m.Size))
	b = be.AppendUint32(b, uint32(len(m.Packs)))
	for _, pack := range m.Packs {
		b = be.AppendUint32(append(b, pack.ID[:]...), uint32(pack.Size))
	}
	if encrypted {
		b = be.AppendUint32(b, uint32(len(m.Recipients)))
		for _, recipient := range m.Recipients {
			b = appendText(b, recipient)
		}
	}
	be.PutUint32(b[PrefixSize-4:], uint32(len(b)))

	b = be.AppendUint32(b, uint32(len(m.Entries)))
	for i := range m.Entries {
		e := &m.Entries[i]
		b = be.AppendUint16(be.AppendUint16(append(b, byte(e.Kind)), e.Depth), e.Perm)
		b = appendText(be.AppendUint32(be.AppendUint64(b, uint64(e.Seconds)), e.Nanos), e.Name)
		switch e.Kind {
		case Link:
			b = appendText(b, e.Target)
		case File:
			b = be.AppendUint32(b, uint32(len(e.Chunks)))
			for _, p := range e.Chunks {
				b = be.AppendUint32(be.AppendUint32(be.AppendUint32(append(b, p.Hash[:]...), p.Pack), p.Offset), p.Length)
			}
		}
	}
	if encrypted {
		return b
	}
	return pad(b, manifestMark)
}
