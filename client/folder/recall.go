package folder

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client/folder/internal/journal"
	"github.com/walrusd/walrusd/client/folder/internal/manifest"
	"github.com/walrusd/walrusd/codec"
)

// recall tells the packer what need not be uploaded: the packs of the last version, and of an interrupted store.
func (s *store) recall(ctx context.Context, name string) error {
	h := holdings{}
	if _, err := s.blobs.Account(); err == nil {
		if h, err = s.holdings(ctx); err != nil {
			return err
		}
	}
	if err := s.settleSeal(ctx, h); err != nil {
		return err
	}
	var last *codec.BlobID
	var salt []byte
	for _, record := range s.journal.Records {
		if record.Last != nil {
			last = record.Last
		} else if record.Salt != nil {
			salt = record.Salt
		}
	}
	if len(salt) != len(s.packer.salt) {
		salt = make([]byte, len(s.packer.salt))
		_, _ = rand.Read(salt) // it never fails
		if err := s.journal.Add(journal.Record{Salt: salt}); err != nil {
			return err
		}
	}
	copy(s.packer.salt[:], salt)

	// The user may delete the original on hearing that it is stored, so a pack that the members have lost does not count.
	stored := func(id codec.BlobID) bool {
		object, ok := h.stored(id, s.options.Permanent)
		if !ok {
			return false
		}
		damaged, err := s.blobs.Damaged(ctx, object)
		return err == nil && !damaged
	}
	if id, ours := s.chooseBase(ctx, h, last, name); id != nil {
		// A version that cannot be read is not built on: all is uploaded again.
		if base, err := s.own.folder(ctx, *id); err == nil {
			s.base = base
			s.baseObject, _ = h.stored(*id, false)
			s.packer.share(base.manifest, ours, stored)
		}
	}
	for _, record := range s.journal.Records {
		if record.Pack != nil && stored(*record.Pack) {
			s.packer.resume(record)
		}
	}
	return context.Cause(ctx)
}

// settleSeal finds out what became of the manifest of a store that was interrupted at its very end.
func (s *store) settleSeal(ctx context.Context, h holdings) error {
	var sealed *codec.BlobID
	var rest []journal.Record
	for _, record := range s.journal.Records {
		switch {
		case record.Last != nil:
			rest = append(rest, record)
		case record.Unsealed:
			sealed = nil
		case record.Sealed != nil:
			sealed = record.Sealed
			// A manifest that was never certified holds nothing, and nobody can have read which packs it lists.
			if objects := h[*sealed]; len(objects) > 0 && objects.Longest().CertifiedEpoch == 0 {
				if sealed = nil; s.options.DryRun {
					continue
				}
				if err := s.journal.Add(journal.Record{Unsealed: true}); err != nil {
					return err
				}
				if _, err := s.blobs.Delete(ctx, objects); err != nil && !errors.Is(err, chain.ErrNotDeletable) {
					return fmt.Errorf("delete the manifest of an interrupted store: %w", err)
				}
			}
		}
	}
	if sealed == nil {
		return nil
	}
	// It is a version like any other. Or it was one, and a deletion may be at work on its packs.
	if _, ok := h.stored(*sealed, false); ok {
		rest = []journal.Record{{Last: sealed}}
	}
	return s.journal.Reset(rest...)
}

// chooseBase returns the version that this machine stored last, or else the account's newest of that name. Only one
// with the same recipients counts, so that every key that opens a manifest opens its packs, and no other does. If it
// has to search, it sets the result's Others.
func (s *store) chooseBase(ctx context.Context, h holdings, last *codec.BlobID, name string) (id *codec.BlobID, ours bool) {
	fits := func(head *manifest.Head) bool { return slices.Equal(head.Recipients, s.encryption.names()) }
	if last != nil {
		if _, ok := h.stored(*last, false); ok {
			if head, err := s.head(ctx, *last); err == nil && fits(head) {
				id, ours = last, true
			}
		}
	}
	if !ours {
		versions := s.readHeads(ctx, h, h.candidates()).versions
		for other, head := range versions {
			switch {
			case head.Name != name:
			case !fits(head):
				s.result.Others = append(s.result.Others, summarize(other, head))
			case id == nil || head.Created.After(versions[*id].Created):
				id = &other
			}
		}
		slices.SortFunc(s.result.Others, func(a, b Summary) int { return a.Created.Compare(b.Created) })
	}
	if s.options.Force {
		return nil, false
	}
	return id, ours
}
