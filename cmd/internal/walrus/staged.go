package walrus

import (
	"context"
	"io"

	"github.com/walrusd/walrusd/cmd/internal/outfile"
)

// readStaged writes a whole blob to a file that gets its name only once it is committed. That lets
// the writing and the sync overlap with the check of the blob. It reports false, and does nothing,
// for plain text or for a file that is a device or a pipe.
func readStaged(ctx context.Context, blob content, file *outfile.File) (done bool, err error) {
	watched, isBytes := blob.(*watchedBlob)
	if info, err := file.Stat(); !isBytes || err != nil || !info.Mode().IsRegular() {
		return false, nil
	}
	watched.readWhole = true
	return true, watched.ReadStaged(ctx, io.MultiWriter(watched, &syncingWriter{ctx, file, blob.Size()}))
}

// syncingWriter syncs a file as soon as it has written its last byte.
type syncingWriter struct {
	ctx  context.Context
	file *outfile.File
	left int64
}

func (s *syncingWriter) Write(p []byte) (int, error) {
	if s.ctx.Err() != nil {
		return 0, context.Cause(s.ctx)
	}
	n, err := s.file.Write(p)
	if s.left -= int64(n); err == nil && s.left == 0 {
		err = s.file.Sync()
	}
	return n, err
}
