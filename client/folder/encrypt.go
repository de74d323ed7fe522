package folder

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"slices"

	"filippo.io/age"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/folder/internal/journal"
	"github.com/walrusd/walrusd/client/folder/internal/manifest"
	"github.com/walrusd/walrusd/client/internal/agefile"
)

// In an encrypted folder each pack and the manifest is an age file of its own, all for the same recipients. The plain
// text is padded so that the file's size has the usual mark. Chunks are compared by the hashes in the last manifest,
// as in a plain folder, so nothing needs to encrypt alike twice.

// label is an empty stanza, the first in the header of an encrypted manifest. age passes over stanzas that it does not
// know. It tells a folder that the account cannot open, which may need any pack, from another age file of that size.
type label struct{}

const labelType = "walrusd-folder"

func (label) Wrap([]byte) ([]*age.Stanza, error) { return []*age.Stanza{{Type: labelType}}, nil }

func hasLabel(start []byte) bool {
	return bytes.HasPrefix(start, []byte(agefile.Intro+"-> "+labelType+"\n"))
}

// encryption is the keys of one store. Its methods take nil for a store that does not encrypt.
type encryption struct {
	own        *age.X25519Identity
	recipients *agefile.Recipients
}

func (c *Client) newEncryption(options StoreOptions) (*encryption, error) {
	if err := options.CheckEncryption(); err != nil || !options.Encrypts() {
		return nil, err
	}
	own, err := c.blobs.Identity()
	if options.DryRun && errors.Is(err, client.ErrNoWallet) {
		own, err = age.GenerateX25519Identity() // which takes as much room
	}
	if err != nil {
		return nil, err
	}
	recipients, err := agefile.NewRecipients(own, options.Recipients)
	if err != nil {
		return nil, err
	}
	return &encryption{own, recipients}, nil
}

func (e *encryption) names() []string {
	if e == nil {
		return nil
	}
	return e.recipients.Names
}

// overhead returns the most by which a pack's blob is larger than its header and chunks, if either has that size.
func (e *encryption) overhead(size int64) int64 {
	if e == nil {
		return manifest.MaxPadding
	}
	return e.recipients.HeaderSize + agefile.PayloadSize(size+manifest.MaxEncryptedPadding) - size
}

// newPack begins a pack in buffer, which is empty.
func (e *encryption) newPack(buffer []byte, salt [16]byte) (d *draft, err error) {
	if d = (&draft{blob: bytes.NewBuffer(buffer)}); e != nil {
		err = d.encrypt(e.recipients.Keys)
	}
	d.add(manifest.BeginPack(nil, salt))
	return d, err
}

// manifest returns the blob for an encoded manifest. e is not nil.
func (e *encryption) manifest(encoded []byte) ([]byte, error) {
	d := &draft{blob: new(bytes.Buffer)}
	if err := d.encrypt(append([]age.Recipient{label{}}, e.recipients.Keys...)); err != nil {
		return nil, err
	}
	d.blob.Grow(len(encoded) + int(e.overhead(int64(len(encoded)))))
	d.add(encoded)
	return d.finish(manifest.MayBeManifest), nil
}

// draft is a blob that is being written in memory, and encrypted on the way if it is to be.
type draft struct {
	blob *bytes.Buffer
	// size counts the bytes added.
	size int
	// cipher is nil for a plain blob. It has written header bytes of its own.
	cipher io.WriteCloser
	header int64
}

func (d *draft) encrypt(recipients []age.Recipient) (err error) {
	d.cipher, err = age.Encrypt(d.blob, recipients...)
	d.header = int64(d.blob.Len())
	return err
}

func (d *draft) add(data []byte) {
	if d.size += len(data); d.cipher == nil {
		d.blob.Write(data)
	} else {
		_, _ = d.cipher.Write(data) // it fails only if the buffer does, which it cannot
	}
}

// finish adds the fewest zeros with which the blob's size is marked, and returns the blob.
func (d *draft) finish(marked func(size int64) bool) []byte {
	blobSize := func(plain int) int64 {
		if d.cipher == nil {
			return int64(plain)
		}
		return d.header + agefile.PayloadSize(int64(plain))
	}
	padding := 0
	for !marked(blobSize(d.size + padding)) {
		padding++
	}
	if d.add(make([]byte, padding)); d.cipher != nil {
		_ = d.cipher.Close() // as in add
	}
	return d.blob.Bytes()
}

// packNote is what journal.Record.Encrypted holds, as an age file for the account alone.
type packNote struct {
	Recipients []string        `json:"recipients"`
	Chunks     []journal.Chunk `json:"chunks"`
}

// record returns what the journal notes of a certified pack.
func (e *encryption) record(pack manifest.Pack, chunks []manifest.Chunk) (journal.Record, error) {
	record := journal.Record{Pack: &pack.ID, Size: pack.Size}
	if e == nil {
		record.Chunks = journal.Chunks(chunks)
		return record, nil
	}
	note, err := json.Marshal(packNote{e.names(), journal.Chunks(chunks)})
	if err != nil {
		return record, err
	}
	encrypted, err := age.EncryptReader(bytes.NewReader(note), e.own.Recipient())
	if err == nil {
		record.Encrypted, err = io.ReadAll(encrypted)
	}
	return record, err
}

// recordedChunks is the inverse of record. ok is false if the pack is not for exactly this store's recipients.
func (e *encryption) recordedChunks(record journal.Record) (chunks []journal.Chunk, ok bool) {
	if e == nil {
		return record.Chunks, record.Encrypted == nil
	}
	var note packNote
	plain, err := age.Decrypt(bytes.NewReader(record.Encrypted), e.own)
	if err == nil {
		err = json.NewDecoder(plain).Decode(&note)
	}
	return note.Chunks, err == nil && slices.Equal(note.Recipients, e.names())
}
