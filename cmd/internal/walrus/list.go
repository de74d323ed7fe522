package walrus

import (
	"context"
	"fmt"
	"slices"

	"github.com/walrusd/walrusd/chain"
)

// list prints the account's objects in the order of client.List, without holding them in memory.
func (a *app) list(ctx context.Context, s *session, withExpired bool) error {
	sorted := newSortedObjects(endOf, listBuffer())
	defer sorted.close()
	var manifests []chain.Blob // one is enough to make listFolders look
	for page, err := range s.ListPages(ctx, withExpired) {
		if err == nil {
			err = sorted.add(page)
		}
		if err != nil {
			return err
		}
		if i := slices.IndexFunc(page, mayBeManifest); i >= 0 {
			manifests = []chain.Blob{page[i]}
		}
	}
	if sorted.count == 0 {
		return a.show([]listedObject{}, func(p *page) { p.line("Account %s has no blobs.", s.account.Address()) })
	}
	folders, err := listFolders(ctx, s, manifests)
	if err != nil {
		return err
	}
	first := true
	for objects, err := range sorted.batches() {
		if err == nil {
			err = a.printObjects(ctx, s, objects, folders, first)
		}
		if first = false; err != nil {
			return err // the JSON stays open, so that no program takes it for the whole list
		}
	}
	if a.json {
		_, err = fmt.Println("\n]")
	}
	return err
}

func (a *app) printObjects(ctx context.Context, s *session, objects []chain.Blob, folders folderList, first bool) error {
	attributes, err := s.AttributesOf(ctx, objects)
	if err != nil {
		return err
	}
	if !a.json {
		return printPage(func(p *page) {
			if first {
				p.row("BLOB ID", "SIZE", "KIND", "END EPOCH", "EXPIRES", "OBJECT ID", "TYPE", "NAME")
			}
			describeObjects(p, s, objects, attributes, folders)
		})
	}
	for i, object := range folders.mark(listedObjects(objects, attributes)) {
		before := ",\n  "
		if first && i == 0 {
			before = "[\n  "
		}
		if err := printJSONBetween(before, object, "  ", ""); err != nil {
			return err
		}
	}
	return nil
}
