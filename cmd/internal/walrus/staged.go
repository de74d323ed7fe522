package walrus

import (
	"cmp"
	"context"
	"io"
	"slices"

	"golang.org/x/sync/errgroup"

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
	w := &syncingWriter{ctx: ctx, file: file, left: blob.Size()}
	w.syncing.SetLimit(1)
	return true, cmp.Or(watched.ReadStaged(ctx, io.MultiWriter(watched, w)), w.syncing.Wait())
}

// syncStep is the least that a syncingWriter writes between two syncs.
const syncStep = 8 << 20

// syncingWriter keeps the disk busy with a file while it is written, and syncs it after its last byte.
type syncingWriter struct {
	ctx            context.Context
	file           *outfile.File
	left, unsynced int64
	// syncing has the sync under way, and keeps the error of any.
	syncing errgroup.Group
}

func (s *syncingWriter) Write(p []byte) (written int, err error) {
	for piece := range slices.Chunk(p, syncStep) {
		if s.ctx.Err() != nil {
			return written, context.Cause(s.ctx)
		}
		n, err := s.file.Write(piece)
		if written += n; err != nil {
			return written, err
		}
		if s.left, s.unsynced = s.left-int64(n), s.unsynced+int64(n); s.left == 0 {
			return written, s.file.Sync()
		}
		if s.unsynced >= syncStep && s.syncing.TryGo(s.file.Sync) {
			s.unsynced = 0
		}
	}
	return written, nil
}
