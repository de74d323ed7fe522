package client

import (
	"context"
	"io"
)

// ReadStaged is Read for a destination that the caller discards after an error, such as a temporary
// file. It is faster, because it writes to w while it encodes the blob again. So what w has got
// is the blob only once ReadStaged has returned nil.
func (b *Blob) ReadStaged(ctx context.Context, w io.Writer) error {
	decoder, err := b.gather(ctx)
	if err != nil {
		return err
	}
	defer func() { _ = decoder.Close() }()
	return b.explainDecoding(ctx, decoder.DecodeTo(ctx, w))
}
