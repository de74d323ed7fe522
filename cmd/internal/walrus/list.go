package walrus

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"iter"
	"maps"
	"math"
	"slices"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client/folder"
	"github.com/walrusd/walrusd/internal/spill"
)

const (
	// listBatch is about how many objects are printed at once. Their columns line up.
	listBatch = 4096
	// listMemory is how much of a list is held before it goes to a temporary file.
	listMemory = 16 << 20
)

// list prints the account's objects in the order of client.List, without holding them in memory.
func (a *app) list(ctx context.Context, s *session, withExpired bool) error {
	sorted := newObjectsByEnd(listMemory)
	defer func() { _ = sorted.records.Close() }()
	var manifests []chain.Blob // one is enough to make listFolders look
	for page, err := range s.ListPages(ctx, withExpired) {
		if err == nil {
			err = sorted.add(page)
		}
		if err != nil {
			return err
		}
		if i := slices.IndexFunc(page, func(b chain.Blob) bool { return folder.MayBeManifest(b.Size) }); i >= 0 {
			manifests = []chain.Blob{page[i]}
		}
	}
	if len(sorted.runs) == 0 {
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

// objectsByEnd sorts objects by their end, kept ones last, and leaves those of one end in the order in which they came.
type objectsByEnd struct {
	records *spill.Buffer
	// runs has, for each end, where its objects of each page are.
	runs map[chain.Epoch][]objectRun
}

type objectRun struct {
	offset int64
	count  int
}

func newObjectsByEnd(memory int64) objectsByEnd {
	return objectsByEnd{spill.NewBuffer("", memory), map[chain.Epoch][]objectRun{}}
}

func (o objectsByEnd) add(page []chain.Blob) error {
	groups := map[chain.Epoch][]chain.Blob{}
	for _, object := range page {
		end := object.Storage.End
		if object.Kept {
			end = math.MaxUint32
		}
		groups[end] = append(groups[end], object)
	}
	for end, group := range groups {
		o.runs[end] = append(o.runs[end], objectRun{o.records.Size(), len(group)})
		if err := binary.Write(o.records, binary.LittleEndian, group); err != nil {
			return fmt.Errorf("cannot sort the list: %w", err)
		}
	}
	return nil
}

// batches yields the objects in order, and no empty batch.
func (o objectsByEnd) batches() iter.Seq2[[]chain.Blob, error] {
	return func(yield func([]chain.Blob, error) bool) {
		var batch []chain.Blob
		for _, end := range slices.Sorted(maps.Keys(o.runs)) {
			for _, run := range o.runs[end] {
				if len(batch) >= listBatch {
					if !yield(batch, nil) {
						return
					}
					batch = nil
				}
				objects := make([]chain.Blob, run.count)
				if err := binary.Read(io.NewSectionReader(o.records, run.offset, o.records.Size()-run.offset), binary.LittleEndian, objects); err != nil {
					yield(nil, fmt.Errorf("cannot sort the list: %w", err))
					return
				}
				batch = append(batch, objects...)
			}
		}
		if len(batch) > 0 {
			yield(batch, nil)
		}
	}
}
