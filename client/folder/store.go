package folder

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/folder/internal/journal"
	"github.com/walrusd/walrusd/client/folder/internal/manifest"
	"github.com/walrusd/walrusd/client/folder/internal/tree"
	"github.com/walrusd/walrusd/codec"
)

// StoreOptions say how to store a folder.
type StoreOptions struct {
	// StoreOptions hold for the manifest and for every pack, with these differences. Force shares no pack with an
	// earlier version. Attributes go to the manifest alone. Progress follows the whole, as client.Uploading.
	// With Encrypt, what is unchanged is still not uploaded again, unless the recipients have changed.
	client.StoreOptions
	// Exclude has patterns of path.Match for what is left out. One without a slash is matched with every name, and
	// one with a slash with the path from the top. A slash at the end matches only folders.
	Exclude []string
	// DryRun reads the files and fills in the result, but stores nothing. It needs no account.
	DryRun bool
	// RefusePlainAfterEncrypted makes a store that does not encrypt fail with ErrWasEncrypted, before it sends
	// anything, if its StoreResult.Others would not be empty. What has been sent plain cannot be taken back.
	RefusePlainAfterEncrypted bool
}

// forBlob returns the options for a pack or a manifest, which is encrypted already if it is to be. note is told the
// blob's ID before anything is registered, once the caller has approved it.
func (o StoreOptions) forBlob(note func(codec.BlobID) error) client.StoreOptions {
	options := o.StoreOptions
	options.Force, options.Encrypt, options.Recipients = false, false, nil
	options.Approve = func(id codec.BlobID) error {
		if o.Approve != nil {
			if err := o.Approve(id); err != nil {
				return err
			}
		}
		return note(id)
	}
	return options
}

// StoreResult describes a stored version.
type StoreResult struct {
	// Summary lacks the ID and Packs after a dry run, unless the folder is unchanged.
	Summary
	// Manifest is the result for the manifest's blob, but with the Cost of the whole. It is nil after a dry run.
	Manifest *client.StoreResult
	// Unchanged says that this is the version that was stored before.
	Unchanged bool
	// Uploaded are the sizes of the blobs that were sent, or would be: the new packs, and then the manifest.
	Uploaded []int64
	// Failed are the entries that could not be read, or changed meanwhile, and Skipped the sockets, devices and
	// named pipes. The version has neither.
	Failed, Skipped []Problem
	// Others are the account's versions of this name that have other recipients, or none, the oldest first. Whoever
	// could read them still can. They are not looked for if this machine's last version had the same recipients.
	Others []Summary
}

// errOvertaken means that something that a store relies on was deleted, or expired, before it ended.
var errOvertaken = errors.New("packs of the folder were deleted or expired while it was stored; store it again, for more epochs if it had few")

// Store stores the tree under dir as a new version. It reads every file, and uploads only the bytes that the last
// version of the folder lacks. If nothing has changed it returns that version, made to last as long as is asked.
// After an interruption the same call does not upload again the packs that were complete.
//
// If some entries fail, it stores the others, and returns the result with ErrIncomplete.
func (c *Client) Store(ctx context.Context, dir string, options StoreOptions) (*StoreResult, error) {
	filter := tree.Filter{Patterns: options.Exclude}
	if err := filter.Check(); err != nil {
		return nil, err
	}
	abs, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	j, err := c.openJournal(ctx, "store", abs)
	if options.DryRun && errors.Is(err, client.ErrNoWallet) {
		j, err, options.Force = new(journal.Journal), nil, true
	}
	if err != nil {
		return nil, err
	}
	defer j.Close()
	if options.DryRun {
		j = &journal.Journal{Records: j.Records} // which is in memory only
	}
	filter.Dir, _ = os.Stat(c.stateDir) // the journal changes during every store, so it is no part of any
	return c.storeTree(ctx, j, filepath.Base(abs), options, func(report tree.Report) (*tree.Source, error) {
		return tree.Scan(ctx, dir, filter, report)
	})
}

// scanner lists the tree that is to be stored, once for each attempt.
type scanner func(tree.Report) (*tree.Source, error)

func (c *Client) storeTree(ctx context.Context, j *journal.Journal, name string, options StoreOptions, scan scanner) (*StoreResult, error) {
	encryption, err := c.newEncryption(options)
	if err != nil {
		return nil, err
	}
	const attempts = 3
	for attempt := 1; ; attempt++ {
		s := &store{Client: c, options: options, encryption: encryption, journal: j}
		err := s.run(ctx, name, scan)
		if errors.Is(err, errOvertaken) && attempt < attempts {
			continue
		} else if err != nil {
			return nil, err
		}
		if len(s.result.Failed) > 0 {
			err = fmt.Errorf("the version is %w: %d of the folder's entries failed, and only those are left out", ErrIncomplete, len(s.result.Failed))
		}
		return &s.result, errors.Join(err, s.remark)
	}
}

// store is one attempt to store a folder.
type store struct {
	*Client
	options StoreOptions
	// encryption is nil for a plain folder.
	encryption *encryption
	journal    *journal.Journal
	result     StoreResult
	// remark is an error that leaves the version stored.
	remark error

	// base is the version whose packs are shared, or nil, and baseObject its object when the store began.
	base       *Folder
	baseObject chain.Blob
	packer     *packer
}

func (s *store) run(ctx context.Context, name string, scan scanner) error {
	state, err := s.blobs.Chain().State(ctx)
	if err != nil {
		return err
	}
	if s.options.Keep {
		if err := state.CanKeep(); err != nil {
			return err
		}
	}
	if len(s.options.Attributes) > 0 {
		if err := state.CanHaveAttributes(); err != nil {
			return err
		}
	}
	source, err := scan(s.report)
	if err != nil {
		return err
	}
	defer source.Close()
	m := source.Manifest
	m.Name, m.Recipients = name, s.encryption.names()
	if s.packer, err = newPacker(ctx, s.own, s.encryption, s.journal, s.options, state.Shards, m.Size); err != nil {
		return err
	}
	defer s.packer.stop()
	if err := s.recall(ctx, name); err != nil {
		return err
	}
	if s.options.RefusePlainAfterEncrypted && s.encryption == nil && len(s.result.Others) > 0 {
		return ErrWasEncrypted
	}
	failed, err := s.packer.addFiles(source)
	if err != nil {
		return err
	}
	if s.result.Unchanged = s.sameAsBase(m, failed); s.result.Unchanged {
		m = s.base.manifest
	} else {
		if err := s.packer.finish(source); err != nil {
			return err
		}
		m.Entries = without(m.Entries, failed)
		m.Index()
		m.Packs, m.Created = s.packer.renumber(m.Entries), time.Now()
		_, _ = rand.Read(m.Nonce[:]) // it never fails
	}
	plain := m.Encode()
	data, err := s.manifestBlob(ctx, plain)
	if err != nil {
		return err
	}
	if most := min(manifest.MaxSize, codec.MaxBlobSize(state.Shards)); int64(len(data)) > most {
		return fmt.Errorf("the list of its files takes %d bytes, and can have %d on this network; store its subfolders one by one, or exclude some", len(data), most)
	}
	if s.result.Summary = summarize(codec.BlobID{}, &m.Head); s.result.Unchanged {
		s.result.ID = s.base.ID
	} else {
		s.result.Uploaded = append(s.packer.uploaded, int64(len(data)))
	}
	if s.options.DryRun {
		if !s.result.Unchanged {
			s.result.Packs = nil
		}
		return nil
	}
	if _, err := manifest.Parse(plain); err != nil {
		return fmt.Errorf("the manifest would not be readable, so it was not stored: %w", err)
	}
	return s.commit(ctx, data)
}

// manifestBlob returns the blob for an encoded manifest. age never makes the same bytes twice, so that of an
// unchanged encrypted version is read back.
func (s *store) manifestBlob(ctx context.Context, encoded []byte) ([]byte, error) {
	switch {
	case s.encryption == nil:
		return encoded, nil
	case !s.result.Unchanged:
		return s.encryption.manifest(encoded)
	}
	var data bytes.Buffer
	err := s.blobs.Read(ctx, s.base.ID, &data)
	if errors.Is(err, client.ErrNotFound) {
		err = errOvertaken
	}
	return data.Bytes(), err
}

func (s *store) report(path string, err error) {
	if errors.Is(err, tree.ErrSpecial) {
		s.result.Skipped = append(s.result.Skipped, Problem{path, err})
	} else {
		s.result.Failed = append(s.result.Failed, Problem{path, err})
	}
}

// without returns a copy of entries that lacks the files with those indexes, which are in ascending order.
func without(entries []manifest.Entry, indexes []int) []manifest.Entry {
	if len(indexes) == 0 {
		return entries
	}
	rest, from := make([]manifest.Entry, 0, len(entries)), 0
	for _, i := range indexes {
		rest, from = append(rest, entries[from:i]...), i+1
	}
	return append(rest, entries[from:]...)
}

func (s *store) sameAsBase(m *manifest.Manifest, failed []int) bool {
	return s.base != nil && !s.packer.hasOwn() && !s.packer.lacksAny() && s.baseObject.Deletable != s.options.Permanent &&
		s.base.manifest.SameTree(&manifest.Manifest{Head: m.Head, Entries: without(m.Entries, failed)})
}

// commit stores the manifest, in the order that delete.go and lifetime.go explain.
func (s *store) commit(ctx context.Context, data []byte) error {
	state, err := s.blobs.Chain().State(ctx)
	if err != nil {
		return err
	}
	goal := chain.Blob{Kept: s.options.Keep, Deletable: !s.options.Permanent}
	goal.Storage.End = state.Epoch + chain.Epoch(max(s.options.Epochs, 1))
	before, err := s.coverAndCheck(ctx, goal)
	if err != nil {
		return err
	}
	stored, err := s.storeManifest(ctx, data)
	if err != nil {
		return err
	}
	after, err := s.coverAndCheck(ctx, stored.Object)
	if errors.Is(err, errOvertaken) {
		return s.withdraw(ctx, stored.Object)
	} else if err != nil {
		return fmt.Errorf("the version %s could not be checked, so store the folder again: %w", stored.ID, err)
	}
	stored.Cost += s.packer.cost + before + after
	s.result.ID, s.result.Manifest = stored.ID, stored
	s.dropStrays(ctx)
	return s.journal.Reset(journal.Record{Last: &stored.ID})
}

// coverAndCheck makes the packs last like the manifest's object, and returns the cost. It fails with errOvertaken
// unless they are all there, and the base too if any is its.
func (s *store) coverAndCheck(ctx context.Context, goal chain.Blob) (uint64, error) {
	covered, err := s.cover(ctx, s.result.Packs, goal)
	if err == nil && (covered.missing > 0 || (s.packer.shares || s.result.Unchanged) && !covered.has(s.baseObject)) {
		err = errOvertaken
	}
	return covered.cost, err
}

func (s *store) storeManifest(ctx context.Context, data []byte) (*client.StoreResult, error) {
	options := s.options.forBlob(func(id codec.BlobID) error {
		if s.result.Unchanged {
			return nil
		}
		return s.journal.Add(journal.Record{Sealed: &id})
	})
	options.ReuseStorage = false // a spare reservation could last longer than the packs
	var sent atomic.Bool
	options.Progress = func(phase client.Phase, _, _ int64) { sent.CompareAndSwap(false, phase == client.Uploading) }
	stored, err := s.blobs.Store(ctx, bytes.NewReader(data), int64(len(data)), options)
	if stored != nil {
		s.remark = err
		return stored, nil
	}
	if !sent.Load() && !s.result.Unchanged { // so it is not certified, and never will be
		err = errors.Join(err, s.journal.Add(journal.Record{Unsealed: true}))
	}
	return nil, fmt.Errorf("store the manifest: %w", err)
}

// withdraw deletes a manifest whose packs may be going. It returns errOvertaken if the store can start again.
func (s *store) withdraw(ctx context.Context, object chain.Blob) error {
	if object.ID == s.baseObject.ID {
		return errOvertaken // it is the earlier version, and its other packs' files may still be read
	}
	if _, err := s.blobs.Delete(ctx, client.Objects{object}); err != nil {
		return fmt.Errorf("the version %s may lack files, since packs of it were deleted or expired meanwhile; store the folder again (%w)", object.BlobID, err)
	}
	if err := s.journal.Add(journal.Record{Unsealed: true}); err != nil {
		return err
	}
	// A deletion that saw this manifest has left the shared packs to it.
	if s.base != nil {
		_, _ = s.release(ctx, s.base.Packs, true) // after a failure they stay, which costs only space
	}
	return errOvertaken
}

// dropStrays deletes the blobs that interrupted stores of this folder began, and that the version does not list.
func (s *store) dropStrays(ctx context.Context) {
	listed := map[codec.BlobID]bool{}
	for _, id := range s.result.Packs {
		listed[id] = true
	}
	var strays []codec.BlobID
	for _, record := range s.journal.Records {
		if record.Begun != nil && !listed[*record.Begun] && !slices.Contains(strays, *record.Begun) {
			strays = append(strays, *record.Begun)
		}
	}
	_, _ = s.release(ctx, strays, true) // after a failure they stay, which costs only space
}
