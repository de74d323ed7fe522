package walrus

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/folder"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/units"
	"github.com/walrusd/walrusd/codec"
)

const recursiveUsage = "the ID is a folder's: act on all of it"

// reach says what a command may do with a manifest.
type reach int

const (
	oneBlob reach = iota
	// wholeFolder is --recursive.
	wholeFolder
	// everyBlob is --all, which changes the packs too, and so goes on if it cannot read a manifest.
	everyBlob
)

func reachOf(recursive, all bool) reach {
	if all {
		return everyBlob
	} else if recursive {
		return wholeFolder
	}
	return oneBlob
}

// asFolder reports whether a change goes to a whole folder. If it does not, the error says whether the blob may be
// changed alone.
func (s *session) asFolder(ctx context.Context, object chain.Blob, r reach, change folder.Change) (bool, error) {
	if r != oneBlob {
		if is, err := s.folders.Is(ctx, object); is || err != nil && r == wholeFolder {
			return is, err
		} else if err != nil {
			return false, nil
		}
	}
	return false, s.folders.CheckAlone(ctx, object, change)
}

// deleteFolder is deleteOne with --recursive. A folder whose deletion was interrupted has no object left.
func (f deleteFlags) deleteFolder(ctx context.Context, s *session, objects client.Objects, output *deleteOutput) error {
	id := *output.Target.BlobID
	if len(objects) > 0 && !f.yes {
		opened, err := s.folders.Open(ctx, id)
		if err != nil {
			return err
		}
		question := fmt.Sprintf("Delete the folder %q of %s (%s, %s)? Other versions stay whole. This cannot be undone.",
			opened.Name, opened.Created.Format(timeLayout), units.Count(opened.Files, "file"), units.FormatSize(opened.Size))
		if agreed, _ := cli.Confirm(ctx, question); !agreed {
			output.Aborted = true
			return fmt.Errorf("%s was not deleted; --yes deletes without asking", id)
		}
	}
	result, err := s.folders.Delete(ctx, id)
	output.Deleted, output.SharedPacks = blobObjects(result.Deleted), result.Shared
	return err
}

// folderList is what list-blobs knows of the account's folders.
type folderList struct {
	versions map[codec.BlobID]folder.Version
	// users gives the versions that list a pack.
	users map[codec.BlobID][]codec.BlobID
}

func listFolders(ctx context.Context, s *session, objects []chain.Blob) (folderList, error) {
	list := folderList{map[codec.BlobID]folder.Version{}, map[codec.BlobID][]codec.BlobID{}}
	if !slices.ContainsFunc(objects, func(b chain.Blob) bool { return folder.MayBeManifest(b.Size) }) {
		return list, nil
	}
	versions, err := s.folders.Versions(ctx)
	if errors.Is(err, folder.ErrIncomplete) && ctx.Err() == nil {
		cli.Warnf("%v\nIf it is one, its packs are listed as blobs.", err)
	} else if err != nil {
		return list, err
	}
	for _, v := range versions {
		list.versions[v.ID] = v
		for _, pack := range v.Packs {
			list.users[pack] = append(list.users[pack], v.ID)
		}
		if v.Missing > 0 {
			cli.Warnf("the folder %s lacks %d of its %d packs; storing it again makes a whole version", v.ID, v.Missing, len(v.Packs))
		}
		if mend := "extend --epochs 1"; v.Short > 0 {
			if v.Object.Kept {
				mend = "keep"
			} else if client.MaxExtension(s.state, v.Object) == 0 {
				mend = "extend --epochs max"
			}
			cli.Warnf("%s of the folder %s would expire before it; `walrus %[3]s --recursive %[2]s` mends that", units.Count(v.Short, "pack"), v.ID, mend)
		}
	}
	return list, nil
}

// mark adds what is known of folders to the JSON, which has every object.
func (l folderList) mark(objects []listedObject) []listedObject {
	for i, object := range objects {
		if v, ok := l.versions[object.BlobID]; ok {
			objects[i].Folder = new(newFolderOutput(v.Summary))
		}
		objects[i].PackOf = l.users[object.BlobID]
	}
	return objects
}

// folderName is the name of a version in a table.
func folderName(v folder.Version) string {
	encrypted := ""
	if len(v.Recipients) > 0 {
		encrypted = ", encrypted to " + units.Count(len(v.Recipients), "key")
	}
	return fmt.Sprintf("%s/ (%s, %s%s)", v.Name, units.Count(v.Files, "file"), v.Created.Format(timeLayout), encrypted)
}

// checkGivingUp refuses to have objects leave the account that one of its folders consists of. Once a manifest is
// gone from the account, nothing would keep its packs.
func (s *session) checkGivingUp(ctx context.Context, ids ...chain.ObjectID) error {
	for _, id := range ids {
		object, err := s.Chain().Blob(ctx, id)
		if errors.Is(err, chain.ErrNoObject) || err == nil && object.Storage.End <= s.state.Epoch {
			continue
		} else if err == nil {
			err = s.folders.CheckAlone(ctx, object, folder.Deleting)
		}
		if errors.Is(err, folder.ErrBelongsToFolder) {
			return fmt.Errorf("object %s is the manifest or a pack of a folder, which cannot be shared or burned; `walrus delete --recursive` removes a folder", id)
		} else if err != nil {
			return err
		}
	}
	return nil
}
