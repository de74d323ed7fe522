package client

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"

	"filippo.io/age"
	"filippo.io/age/armor"

	"github.com/walrusd/walrusd/client/internal/agefile"
)

var (
	// ErrNotEncrypted means that a blob does not begin as an age file.
	ErrNotEncrypted = errors.New("the blob is not encrypted")
	// ErrWrongKey means that a blob is encrypted to none of the identities.
	ErrWrongKey = errors.New("the key does not fit")
	// ErrCorrupt means that age refuses a blob. Its bytes are those of its ID, so they were damaged before they were stored.
	ErrCorrupt = errors.New("the encrypted blob is cut short or altered")
)

// IsEncrypted reports whether a blob that begins with these bytes is an age file. The first 32 are enough.
func IsEncrypted(start []byte) bool { return bytes.HasPrefix(start, []byte(agefile.Intro)) }

// Plaintext is what an encrypted blob holds. None of it goes to a temporary file. It is not safe for concurrent use.
type Plaintext struct {
	rows  *rows
	plain io.ReaderAt
	size  int64
}

// Decrypt opens a blob that is an age file, with any of the identities; Client.Identity gives the account's. It fetches
// only the file's start and end, and fails with ErrNotEncrypted, ErrWrongKey or ErrCorrupt. Close the result.
//
// age does not show who wrote a file: anyone who knows a public key can encrypt to it.
func (b *Blob) Decrypt(ctx context.Context, identities ...age.Identity) (*Plaintext, error) {
	p := &Plaintext{rows: &rows{blob: b}}
	if err := p.open(ctx, identities); err != nil {
		p.Close()
		return nil, err
	}
	return p, nil
}

func (p *Plaintext) open(ctx context.Context, identities []age.Identity) error {
	id, size := p.rows.blob.found.Meta.ID(), p.rows.blob.Size()
	// One fetch has the header, and the whole of a small file.
	p.rows.expect(ctx, agefile.PieceSize)
	start := make([]byte, min(size, int64(len(armor.Header))))
	switch _, err := p.rows.ReadAt(start, 0); {
	case err != nil:
		return err
	case string(start) == armor.Header:
		return fmt.Errorf("%w in age's binary form: %s is its text form, so read it as it is, and give that to `age -d`", ErrNotEncrypted, id)
	case !IsEncrypted(start):
		return fmt.Errorf("%w: %s does not begin as an age file does; read it as it is", ErrNotEncrypted, id)
	case len(identities) == 0:
		return fmt.Errorf("%w: no identity was given for %s", ErrWrongKey, id)
	}
	var err error
	p.plain, p.size, err = age.DecryptReaderAt(p.rows, size, identities...)
	return p.explain(err)
}

// explain tells what an error of package age means. That may only have passed on one of the network.
func (p *Plaintext) explain(err error) error {
	id := p.rows.blob.found.Meta.ID()
	switch {
	case err == nil:
		return nil
	case p.rows.err != nil:
		return p.rows.err
	case errors.As(err, new(*age.NoIdentityMatchError)):
		return fmt.Errorf("%w: %s is encrypted to other keys", ErrWrongKey, id)
	}
	return fmt.Errorf("%w: %s was stored that way, so no node has a better copy (%w)", ErrCorrupt, id, err)
}

// Size returns the number of bytes of plain text.
func (p *Plaintext) Size() int64 { return p.size }

// Read is Blob.Read for the plain text. It decrypts all of it once before it writes any, so w gets the right bytes or none.
func (p *Plaintext) Read(ctx context.Context, w io.Writer) error {
	p.rows.expect(ctx, 0)
	if err := p.rows.decode(); err != nil {
		return err
	}
	if err := p.copy(ctx, io.Discard, 0, p.size, nil); err != nil {
		return err
	}
	return p.copy(ctx, w, 0, p.size, nil)
}

// ReadRange is Blob.ReadRange for the plain text. It fetches and checks only the pieces of 64 KiB that cover the range.
func (p *Plaintext) ReadRange(ctx context.Context, w io.Writer, offset, length int64) error {
	if err := checkRange(offset, length, p.size); err != nil {
		return err
	}
	header := p.rows.blob.Size() - agefile.PayloadSize(p.size)
	pieces := (offset + length + agefile.PieceSize - 1) / agefile.PieceSize
	p.rows.expect(ctx, header+agefile.PayloadSize(pieces*agefile.PieceSize))
	return p.copy(ctx, w, offset, length, p.rows.blob.Progress)
}

func (p *Plaintext) copy(ctx context.Context, w io.Writer, offset, length int64, progress Progress) error {
	buffer := make([]byte, min(length, copyBuffer))
	for done := int64(0); done < length; {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		part := buffer[:min(length-done, copyBuffer)]
		if n, err := p.plain.ReadAt(part, offset+done); n < len(part) {
			return p.explain(err)
		}
		if _, err := w.Write(part); err != nil {
			return err
		}
		done += int64(len(part))
		progress.of(Downloading)(done, length)
	}
	return nil
}

// Close frees the fetched slivers.
func (p *Plaintext) Close() { p.rows.close() }
