package folder

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"

	"filippo.io/age"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/folder/internal/manifest"
	"github.com/walrusd/walrusd/codec"
)

// content is a *client.Blob, or the *client.Plaintext of one.
type content interface {
	Size() int64
	Read(ctx context.Context, w io.Writer) error
	ReadRange(ctx context.Context, w io.Writer, offset, length int64) error
}

// firstBytes returns up to n bytes.
func firstBytes(ctx context.Context, c content, n int64) ([]byte, error) {
	var data bytes.Buffer
	err := c.ReadRange(ctx, &data, 0, min(n, c.Size()))
	return data.Bytes(), err
}

// reader fetches manifests, and opens encrypted ones with its identities.
type reader struct {
	blobs      *client.Client
	identities []age.Identity
}

func (r reader) folder(ctx context.Context, id codec.BlobID) (*Folder, error) {
	var m *manifest.Manifest
	err := r.withManifest(ctx, id, func(source content, start []byte) (err error) {
		// The first bytes of a large blob tell whether it is worth fetching.
		if _, err := manifest.HeadSize(start, source.Size()); err != nil {
			return err
		}
		data := bytes.NewBuffer(make([]byte, 0, source.Size()))
		if err = source.Read(ctx, data); err == nil {
			m, err = manifest.Parse(data.Bytes())
		}
		return err
	})
	if errors.Is(err, ErrNotFolder) || errors.Is(err, ErrEncrypted) {
		return nil, fmt.Errorf("%s is %w", id, err)
	} else if err != nil {
		return nil, err
	}
	return &Folder{Summary: summarize(id, &m.Head), packs: packReader{r, len(m.Recipients) > 0}, manifest: m}, nil
}

func (r reader) head(ctx context.Context, id codec.BlobID) (head *manifest.Head, err error) {
	err = r.withManifest(ctx, id, func(source content, start []byte) error {
		data := bytes.NewBuffer(start)
		size, err := manifest.HeadSize(start, source.Size())
		if err == nil && size > int64(len(start)) {
			err = source.ReadRange(ctx, data, int64(len(start)), size-int64(len(start)))
		}
		if err == nil {
			head, err = manifest.ParseHead(data.Bytes(), source.Size())
		}
		return err
	})
	return head, err
}

// withManifest calls read with what a blob that may be a manifest holds, and the first bytes of that, which are mostly
// all of its head.
func (r reader) withManifest(ctx context.Context, id codec.BlobID, read func(source content, start []byte) error) error {
	const usualHead = 2 << 10
	blob, err := r.blobs.Open(ctx, id)
	if err != nil {
		return err
	} else if !manifest.MayBeManifest(blob.Size()) {
		return ErrNotFolder
	}
	start, err := firstBytes(ctx, blob, usualHead)
	switch {
	case err != nil:
		return err
	case manifest.ForEncryption(start):
		return ErrNotFolder // someone has decrypted a manifest, and stored the result
	case !hasLabel(start):
		return read(blob, start)
	case len(r.identities) == 0:
		return ErrEncrypted
	}
	plain, err := blob.Decrypt(ctx, r.identities...)
	if err != nil {
		return err
	}
	defer plain.Close()
	if start, err = firstBytes(ctx, plain, usualHead); err != nil {
		return err
	} else if !manifest.ForEncryption(start) {
		return ErrNotFolder
	}
	return read(plain, start)
}

// packReader fetches the packs of one version, which are all encrypted or all plain.
type packReader struct {
	reader
	encrypted bool
}

// find also bounds what a manifest can make a reader fetch, since the size that it gives a pack is bounded.
func (r packReader) find(ctx context.Context, pack manifest.Pack) (*client.Blob, error) {
	blob, err := r.blobs.Open(ctx, pack.ID)
	if err == nil && blob.Size() != pack.Size {
		return nil, fmt.Errorf("%w: the manifest gives the pack %s %d bytes, and it has %d", ErrNotFolder, pack.ID, pack.Size, blob.Size())
	}
	return blob, err
}

func (r packReader) open(ctx context.Context, pack manifest.Pack) (source content, release func(), err error) {
	blob, err := r.find(ctx, pack)
	if err != nil || !r.encrypted {
		return blob, func() {}, err
	}
	plain, err := blob.Decrypt(ctx, r.identities...)
	if err != nil {
		return nil, nil, err
	}
	return plain, plain.Close, nil
}

func (r packReader) read(ctx context.Context, pack manifest.Pack, w io.Writer, offset, length int64) error {
	source, release, err := r.open(ctx, pack)
	if err != nil {
		return err
	}
	defer release()
	return source.ReadRange(ctx, w, offset, length)
}
