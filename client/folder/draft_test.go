package folder

import (
	"bytes"
	"io"
	"testing"

	"filippo.io/age"

	"github.com/walrusd/walrusd/client/folder/internal/manifest"
	"github.com/walrusd/walrusd/client/internal/agefile"
)

// An age file's size leaps at every piece, and with some headers it leaps over the mark.
func TestEncryptedPackIsMarkedWhateverTheHeader(t *testing.T) {
	own, err := age.GenerateX25519Identity()
	if err != nil {
		t.Fatal(err)
	}
	leaps := 0
	for extra := 1; extra < 4200; extra += 13 {
		keys := []age.Recipient{filler(extra), own.Recipient()}
		d := &draft{blob: new(bytes.Buffer)}
		if err := d.encrypt(keys); err != nil {
			t.Fatal(err)
		}
		e := &encryption{own, &agefile.Recipients{HeaderSize: d.header}}
		const size = agefile.PieceSize - 3
		d.add(make([]byte, size))
		blob := d.finish(manifest.MayBePack)
		plain, err := age.Decrypt(bytes.NewReader(blob), own)
		if err != nil {
			t.Fatal(err)
		}
		n, err := io.Copy(io.Discard, plain)
		if err != nil || !manifest.MayBePack(int64(len(blob))) || n-size > manifest.MaxEncryptedPadding || int64(len(blob))-size > e.overhead(size) {
			t.Fatalf("with a header of %d, the blob has %d bytes and the plain text %d (%v)", d.header, len(blob), n, err)
		}
		if int64(len(blob))-d.header-agefile.PayloadSize(size) > manifest.MaxPadding {
			leaps++
		}
	}
	if leaps == 0 {
		t.Error("no size leapt over the mark")
	}
}

// filler lengthens a header by its value.
type filler int

func (f filler) Wrap([]byte) ([]*age.Stanza, error) {
	return []*age.Stanza{{Type: string(bytes.Repeat([]byte("x"), int(f)))}}, nil
}
