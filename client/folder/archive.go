package folder

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/walrusd/walrusd/client/folder/internal/manifest"
	"github.com/walrusd/walrusd/client/folder/internal/tree"
)

// ErrBadArchive means that an archive is malformed, or describes no tree that can be stored.
var ErrBadArchive = tree.ErrBadArchive

// abandonTimeout bounds the deletion of a failed store's packs.
const abandonTimeout = time.Minute

// StoreArchive is Store for a tree that is in a tar archive, as `tar -C DIR -c .` writes it. Nothing is unpacked.
// It refuses, with ErrBadArchive, a path that leaves the folder or is there twice, hard links, sparse files, and
// over 100,000 entries. It has no dry run.
//
// The sender of an archive may never come back, so a store that fails or is cancelled deletes the packs that it has made.
func (c *Client) StoreArchive(ctx context.Context, name string, archive io.ReaderAt, size int64, options StoreOptions) (*StoreResult, error) {
	filter := tree.Filter{Patterns: options.Exclude}
	if err := filter.Check(); err != nil {
		return nil, err
	}
	if options.DryRun {
		return nil, errors.New("an archive has no dry run")
	}
	if name == "" || name == "." || name == ".." || len(name) > manifest.MaxName || strings.ContainsAny(name, "/\x00") {
		return nil, fmt.Errorf("%w: %.60q is no name for one", ErrBadArchive, name)
	}
	j, err := c.openJournal(ctx, "archive", name)
	if err != nil {
		return nil, err
	}
	defer j.Close()
	result, err := c.storeTree(ctx, j, name, options, func(report tree.Report) (*tree.Source, error) {
		return tree.ScanArchive(ctx, archive, size, filter, report)
	})
	if result == nil && !errors.Is(err, ErrBadArchive) {
		(&store{Client: c, journal: j}).abandon(ctx)
	}
	return result, err
}

// abandon deletes the journal's packs, unless their manifest was certified. It goes on after ctx has ended. The
// journal must still be open, so that no other store resumes those packs meanwhile. What it cannot delete stays in
// the journal, for the next store of the folder.
func (s *store) abandon(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), abandonTimeout)
	defer cancel()
	if h, err := s.holdings(ctx); err == nil && s.settleSeal(ctx, h) == nil {
		s.dropStrays(ctx)
	}
}
